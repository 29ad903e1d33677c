"""Whether a line meets its contract: outages, rules and schedules. No sockets, no clock."""
