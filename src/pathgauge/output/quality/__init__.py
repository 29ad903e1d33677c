"""The views of a quality report."""
