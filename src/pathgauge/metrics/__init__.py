"""What the figures are, and what they mean. No sockets and no clock."""
