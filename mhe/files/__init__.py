"""Tables, logs and configurations on disk."""
