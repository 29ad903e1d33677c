"""Where on a path a fault lies: the probing of hops, and what their answers prove."""
