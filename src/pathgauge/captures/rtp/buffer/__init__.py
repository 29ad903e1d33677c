"""The model of a jitter buffer, and what it shows over time."""
