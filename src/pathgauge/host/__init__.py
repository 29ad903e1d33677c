"""What differs between systems: clocks, addresses, interfaces and socket options."""
