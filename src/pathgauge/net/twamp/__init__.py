"""The drivers of TWAMP's control connection, at both ends."""
