"""The views of a TCP report."""
