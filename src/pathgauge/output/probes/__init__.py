"""The views of a latency or DNS report."""
