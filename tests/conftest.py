import gc
import os
import shutil
import socket
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from tests.rigs.lab import Lab, why_no_lab
from tests.rigs.monitored import Home
from tests.rigs.processes import Host
from tests.rigs.router_row import RouterRow

pytest_plugins = ["tests.rigs.suites", "tests.rigs.pauses"]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# Under the range from which Linux picks ports, so that no socket gets one by chance.
_SPARE_PORTS = range(25_111, 26_000)


def pytest_collection_finish():
    """A full collection of all that is imported would stall the servers in this process."""
    gc.freeze()


def _require_lab():
    if reason := why_no_lab():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture
def lab():
    _require_lab()
    with Lab() as built:
        yield built


@pytest.fixture
def new_row():
    """Builds rows of routers, for a test that needs several or another length."""
    _require_lab()
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(RouterRow(**options))


@pytest.fixture
def row(new_row):
    """Five routers, so six links, with a NAT at hop 1."""
    return new_row()


@pytest.fixture
def new_home():
    _require_lab()
    with ExitStack() as stack:

        def build(**options):
            built = stack.enter_context(Home(**options))
            stack.callback(lambda: print(built.log))  # pytest shows it if the test has failed
            return built

        yield build


@pytest.fixture
def home(new_home):
    """A row with four routers and a shaped access link, for a real monitor."""
    return new_home()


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


@pytest.fixture
def free_port():
    """A UDP port on loopback. Holding the TCP port of that number keeps other tests from it."""
    for port in _SPARE_PORTS:
        with ExitStack() as stack:
            try:
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
                with socket.socket(type=socket.SOCK_DGRAM) as trial:
                    trial.bind(("127.0.0.1", port))
            except OSError:
                continue
            yield port
            return
    pytest.fail("no spare port is free")


@pytest.fixture(
    params=[False, pytest.param(True, marks=pytest.mark.timed)], ids=["untimed", "timed"]
)
def timed(request):
    """Runs a test twice. What it asserts under `if timed:` is left to the lab."""
    return request.param


@pytest.fixture(params=["down", "up"])
def direction(request):
    return request.param


@pytest.fixture(params=["native", "portable"])
def engine(request):
    if request.param == "native" and not os.environ.get("CI"):
        pytest.importorskip("pathgauge.engine._native", reason="the native engine was not built")
    return request.param
