"""Saved results: reading them, and appending to them."""
