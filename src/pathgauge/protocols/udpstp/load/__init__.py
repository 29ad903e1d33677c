"""The data phase: the load sender, the load receiver and their rate control."""
