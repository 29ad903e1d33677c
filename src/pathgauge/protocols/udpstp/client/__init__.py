"""The client's state machine, its attempts and its failures."""
