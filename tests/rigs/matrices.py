import pytest


def exhaustive(*values):
    """Cases that `make test-all` runs, and the other targets and CI leave out."""
    return [pytest.param(value, marks=pytest.mark.exhaustive) for value in values]
