"""Pages in Prometheus's text format. They are imported late, since they need an extra."""
