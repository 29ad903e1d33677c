"""The commands that read results and captures."""
