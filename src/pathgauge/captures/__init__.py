"""Reading capture files, and measuring what they hold. No sockets and no clock."""
