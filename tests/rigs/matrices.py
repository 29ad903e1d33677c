import pytest


def exhaustive(*values):
    """Cases that `make test-all` runs, and `make test` leaves out."""
    return [pytest.param(value, marks=pytest.mark.exhaustive) for value in values]
