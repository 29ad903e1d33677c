"""The views of a trace report."""
