"""Against udpst 9.0 on its default flags, through a shaper."""

from itertools import product

import pytest

from tests.rigs.lab import SERVER, SERVER6
from tests.rigs.processes import KEY
from tests.rigs.udpst import run_udpst, serve_udpst, udpst_maximum_mbps

MBPS = 50
QUICK = {("down", SERVER6, KEY), ("up", SERVER, None)}
MATRIX = pytest.mark.parametrize(
    ("way", "address", "key"),
    [
        pytest.param(*case, marks=() if case in QUICK else pytest.mark.exhaustive)
        for case in product(("down", "up"), (SERVER, SERVER6), (KEY, None))
    ],
)


@MATRIX
@pytest.mark.timed
def test_our_client_with_its_server(lab, need, way, address, key):
    need("udpst")
    lab.shape(MBPS)
    server = serve_udpst(lab.server, "-1", *(["-a", key] if key else []))
    [result] = lab.client.measure(address, f"--{way}", "--duration", 5, key=key)
    assert result["capacity_mbps"] == pytest.approx(MBPS, rel=0.02)
    assert (result["warnings"], len(result["sub_intervals"])) == ([], 5)
    assert server.wait().code == 0
    assert "WARNING" not in server.stdout
    assert "ALERT" not in server.stdout


@MATRIX
@pytest.mark.timed
def test_its_client_with_our_server(lab, need, way, address, key):
    need("udpst")
    lab.shape(MBPS)
    server = lab.server.serve(*([] if key else ["--no-auth"]), key=key)
    document = run_udpst(lab.client, way, "-t", 5, *(["-a", key] if key else []), address)
    assert udpst_maximum_mbps(document) == pytest.approx(MBPS, rel=0.02)
    assert len(document["Output"]["IncrementalResult"]) == 5
    logged = server.wait_for_event("test")
    assert (logged["cause"], logged["result"]["warnings"]) == (None, [])
    assert server.events("dropped") == []


@pytest.mark.parametrize("role", ["client", "server"])
@pytest.mark.load
@pytest.mark.timed
def test_past_1_gbit_on_a_1500_byte_path_although_it_sets_the_jumbo_bit(lab, need, role):
    """Algorithm C gets there in the 5 s that udpst runs at least."""
    need("udpst")
    lab.offload(True)
    if role == "server":
        serve_udpst(lab.server, "-1")
        shape = ("--up", "--algorithm", "c", "--duration", 5, "--max-bandwidth", 1500)
        assert lab.client.measure(SERVER, *shape, key=None)[0]["capacity_mbps"] > 1100
    else:
        lab.server.serve("--no-auth", key=None)
        document = run_udpst(lab.client, "down", "-A", "C", "-t", 5, "-B", 1500, SERVER)
        assert udpst_maximum_mbps(document) > 1100


@pytest.mark.exhaustive
@pytest.mark.load
@pytest.mark.timed
def test_its_client_sends_us_more_than_1_gbit(lab, need):
    need("udpst")
    lab.offload(True)
    lab.server.serve("--no-auth", key=None)
    assert udpst_maximum_mbps(run_udpst(lab.client, "up", SERVER)) > 1100


def test_an_older_server_is_named_with_both_versions(lab, need):
    serve_udpst(lab.server, program=need("udpst8"))
    error = lab.client.fail(SERVER, "--setup-timeout", "500ms", key=None)
    assert error["code"] == "version_mismatch"
    assert "version 11 (udpst 8.2); we speak RFC 9946 (version 20)" in error["message"]
    assert "--wire 11" in error["hint"]
