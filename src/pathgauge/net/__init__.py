"""asyncio drivers: they carry out what the state machines decide."""
