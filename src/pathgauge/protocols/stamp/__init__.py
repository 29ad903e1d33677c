"""STAMP (RFC 8762) and TWAMP-Light: packets, sender and reflector. No sockets, no clock."""
