"""The server's state machine, its policy and its admission control."""
