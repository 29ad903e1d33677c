"""`pathgauge monitor`: tests on a schedule, probes between them, and their history."""
