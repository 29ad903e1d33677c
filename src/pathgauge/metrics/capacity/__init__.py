"""RFC 9097: the rate table, the search, sub-intervals and results. No sockets, no clock."""
