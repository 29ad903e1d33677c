"""TWAMP (RFC 5357): its control protocol and its test packets. No sockets, no clock."""
