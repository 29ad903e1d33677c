import os
import shutil

import pytest
from hypothesis import settings

from tests.rigs.lab import Lab, why_no_lab
from tests.rigs.processes import Host

pytest_plugins = ["tests.rigs.pauses"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def lab():
    if reason := why_no_lab():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    with Lab() as built:
        yield built


@pytest.fixture
def local():
    """This host, for commands on loopback."""
    host = Host()
    yield host
    host.end_processes()


@pytest.fixture
def need():
    def check(program):
        if not shutil.which(program):
            pytest.skip(f"{program} is not on PATH")
        return program

    return check


@pytest.fixture(params=["down", "up"])
def direction(request):
    return request.param


@pytest.fixture(params=["native", "portable"])
def engine(request):
    if request.param == "native" and not os.environ.get("CI"):
        pytest.importorskip("pathgauge.engine._native", reason="the native engine was not built")
    return request.param
