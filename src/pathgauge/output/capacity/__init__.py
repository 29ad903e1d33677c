"""The views of a capacity report."""
