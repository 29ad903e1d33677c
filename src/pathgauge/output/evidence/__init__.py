"""The views of a verdict on a line, and of a monitor's log."""
