"""From the record of a test to its figures, verdict and warnings."""
