"""Watches the line between tests: from probes to minutes, outages, bad spells and uplinks."""
