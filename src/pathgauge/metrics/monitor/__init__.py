"""What a monitor decides: when to test, what to probe, what silence means, and what is recorded."""
