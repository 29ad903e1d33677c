"""What clients learn from `serve` about ECN, and about a test that it cuts short."""

import signal

import pytest

from tests.rigs.lab import SERVER
from tests.rigs.processes import KEY, wait_for
from tests.rigs.udpst import serve_udpst

BRIEF = ("--duration", 1, "--max-bandwidth", 5)
LOAD = "meta length gt 400"


def ecn_codes(result):
    return [each["code"] for each in result["warnings"] if each["code"].startswith("ecn")]


@pytest.mark.parametrize(
    ("down", "up"), [("not-ect", "ect0"), ("ect0", "not-ect"), ("ect1", "ect1")]
)
def test_a_path_that_changes_ecn_gets_a_warning(lab, engine, down, up):
    lab.filter(f'oifname "down" {LOAD} ip ecn set {down}')
    lab.filter(f'oifname "up" {LOAD} ip ecn set {up}')
    lab.server.serve("--allow-ecn", "--engine", engine)
    results = lab.client.measure(SERVER, *BRIEF, "--ecn", "ect1", "--engine", engine)
    expected = {"not-ect": ["ecn_bleached"], "ect0": ["ecn_changed"], "ect1": []}
    assert list(map(ecn_codes, results)) == [expected[down], expected[up]]


@pytest.mark.timed
def test_the_tracking_search_takes_ce_marks_as_congestion(lab, direction):
    lab.shape(40)
    lab.filter(f"{LOAD} limit rate over 1000/second burst 10 packets ip ecn set ce")
    lab.server.serve("--allow-ecn")
    [result] = lab.client.measure(SERVER, f"--{direction}", "--duration", 3, "--ecn", "ect0")
    assert sum(each["ce_marks"] for each in result["sub_intervals"]) > 0
    assert 7 < result["capacity_mbps"] < 20
    assert "CE marks" in result["advice"]


def test_a_udpst_server_leaves_a_changed_ect_unchecked_upstream(lab, need):
    need("udpst")
    serve_udpst(lab.server)
    results = lab.client.measure(SERVER, "--duration", 5, "--ecn", "ect1", "--rate", 2, key=None)
    assert list(map(ecn_codes, results)) == [[], ["ecn_not_checked"]]


@pytest.mark.parametrize("flags", [[], ["--allow-ecn"]], ids=["default", "allowed"])
def test_udpst_gets_no_all_clear_on_a_path_that_clears_ecn(lab, need, direction, flags):
    lab.filter(f"{LOAD} ip ecn set not-ect")
    lab.server.serve(*flags)
    asked = f"-{direction[0]}", "-t", 5, "-B", 5, "-Z", 10, "-m", 1, "-a", KEY, SERVER
    client = lab.client.run(need("udpst"), *asked)
    assert client.code != 0
    assert ("bleaching" in client.stdout + client.stderr) == bool(flags)


@pytest.mark.parametrize("program", ["udpst", "udpst8"])
def test_udpst_fails_if_the_server_stops_during_its_test(lab, need, direction, program):
    lab.filter(f"{LOAD} counter")
    server = lab.server.serve("--wire", "rfc9946", "--wire", 11)
    asked = f"-{direction[0]}", "-B", 5, "-p", 24601, "-a", KEY, SERVER
    client = lab.client.spawn(need(program), *asked)
    wait_for(lambda: "packets 0 " not in lab.router.shell("nft list ruleset"), what="load")
    server.signal(signal.SIGTERM)
    assert (server.wait(5).code, client.wait(15).code != 0) == (0, True)


@pytest.mark.parametrize("flags", [[], ["--allow-ecn"]], ids=["default", "allowed"])
def test_a_verify_phase_runs_whether_or_not_ecn_is_allowed(lab, flags):
    lab.server.serve(*flags)
    search, verify, *_ = lab.client.measure(SERVER, *BRIEF, "--down", "--ecn", "ect0", "--verify")
    assert ecn_codes(search) == ([] if flags else ["ecn_not_checked"])
    assert (verify["phase"], verify["granted"]["ecn"]) == ("verify", 2 if flags else 0)
