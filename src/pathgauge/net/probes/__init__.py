"""The drivers of latency and DNS probes, and of the reflector."""
