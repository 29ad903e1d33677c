"""The Prometheus exporter: its configuration, its schedule and its HTTP."""
