"""What the SIP messages in a capture say of its calls and their media."""
