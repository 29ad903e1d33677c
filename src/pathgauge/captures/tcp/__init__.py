"""Passive TCP delay and loss: the entries 22 to 26 of RFC 8912 §10."""
