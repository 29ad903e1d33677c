"""The drivers that probe the hops of a path."""
