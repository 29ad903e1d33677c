"""A result in udpst's own text and JSON."""
