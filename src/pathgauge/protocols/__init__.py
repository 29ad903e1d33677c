"""Wire formats and state machines. No sockets and no clock."""
