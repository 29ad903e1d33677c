"""The drivers of a capacity test's client and server."""
