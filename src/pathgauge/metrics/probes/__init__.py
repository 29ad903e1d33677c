"""Registered metrics (RFC 8912 and its draft): entries, streams, statistics. No sockets, no clock."""
