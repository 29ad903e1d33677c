"""Burst/gap discard metrics (RFC 7003) of the RTP in a capture. No sockets, no clock."""
