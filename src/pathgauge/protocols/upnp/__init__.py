"""Reading a router's counters by UPnP IGD, versions 1 and 2."""
