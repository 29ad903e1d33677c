"""Capture files, and the link layers and tunnels in their frames."""
