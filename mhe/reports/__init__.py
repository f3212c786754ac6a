"""What the commands and the case studies write for people to read."""
