"""The driver of a test of delay under load."""
