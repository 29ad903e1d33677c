"""The commands that measure a path."""
