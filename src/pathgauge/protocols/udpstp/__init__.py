"""RFC 9946: PDUs, authentication and the state machines. No sockets, no clock."""
