"""The window problem: its objective, its data and its stored state."""
