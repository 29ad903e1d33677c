"""The verdict, verification, quick tests and the report, on a real path."""

import signal
import time

import pytest

from tests.rigs.lab import SERVER, SERVER6
from tests.rigs.processes import KEY
from tests.rigs.udpst import serve_udpst


def codes(result):
    return [warning["code"] for warning in result["warnings"]]


@pytest.mark.load
@pytest.mark.timed
def test_quick(lab):
    lab.shape(30)
    lab.server.serve()
    for result in lab.client.measure(SERVER, "--quick"):
        assert (result["method"], result["limited_by"]) == ("plateau", "path")
        assert result["capacity_mbps"] == pytest.approx(30, rel=0.02)
        assert len(result["sub_intervals"]) < 100


@pytest.mark.load
@pytest.mark.timed
def test_quick_against_udpst(lab, need):
    need("udpst")
    lab.shape(30)
    serve_udpst(lab.server, "-a", KEY)
    for result in lab.client.measure(SERVER, "--quick"):
        assert result["method"] == "plateau"
        assert result["capacity_mbps"] == pytest.approx(30, rel=0.02)


@pytest.mark.parametrize(
    ("way", "consent", "method"),
    [("--up", ["--allow-fixed-rate"], "fixed_rate"), ("--down", [], "capped_search")],
)
@pytest.mark.load
@pytest.mark.timed
def test_verify_passes_on_a_steady_shaper(lab, way, consent, method):
    lab.shape(10.5)
    lab.server.serve(*consent)
    search, check = lab.client.measure(SERVER, way, "--quick", "--verify", "--duration", 2)
    assert (search["phase"], check["phase"]) == ("search", "verify")
    found = check["verification"]
    assert (found["outcome"], found["rate_mbps"], found["method"]) == ("passed", 10, method)


@pytest.mark.load
@pytest.mark.timed
def test_verify_steps_down_from_a_burst_allowance(lab):
    lab.shape(10.5, burst_bytes=1_000_000, queue="limit 65000")
    lab.server.serve("--allow-fixed-rate")
    search, *checks = lab.client.measure(SERVER, "--down", "--verify", "--duration", 3)
    assert "burst" in codes(search)
    assert [each["verification"]["outcome"] for each in checks] == ["failed", "passed"]
    assert checks[1]["verification"]["rate_mbps"] == 10


@pytest.mark.load
@pytest.mark.timed
def test_a_stepped_shaper_gives_two_modes(lab):
    lab.shape(25)
    lab.server.serve()
    client = lab.client.start_test(SERVER, "--down", "--json", "--duration", 6)
    lab.server.wait_for_sockets(3)
    time.sleep(3.2)
    lab.shape(10)
    [result] = client.wait().document["results"]
    assert [mode["capacity_mbps"] for mode in result["modes"]] == pytest.approx([25, 10], rel=0.02)


@pytest.mark.parametrize(("way", "verdict"), [("--up", "sender"), ("--down", "receiver")])
@pytest.mark.timed
def test_a_starved_client_is_not_the_path(lab, way, verdict):
    lab.server.serve()
    client = lab.client.start_test(SERVER, way, "--json", "--duration", 2)
    lab.server.wait_for_sockets(3)
    while client.popen.poll() is None:
        client.signal(signal.SIGSTOP)
        time.sleep(0.3)
        client.signal(signal.SIGCONT)
        time.sleep(0.1)
    assert client.document["results"][0]["limited_by"] == verdict


@pytest.mark.timed
def test_a_preamble_wakes_the_link_and_is_left_out(local):
    server = local.serve()
    shape = ("--down", "--duration", 1, "--max-bandwidth", 4, "--preamble", 1)
    document = local.start_test(server.address, "--json", *shape).wait().document
    [result] = document["results"]
    server.wait_for_event("test", 2)
    preamble, test = (event["result"] for event in server.events("test"))
    assert (preamble["capacity_mbps"] < 1.1, len(result["sub_intervals"])) == (True, 1)
    assert document["ip_bytes"] - result["ip_bytes"] == pytest.approx(
        preamble["ip_bytes"], rel=0.05
    )
    assert sum(test["sender_mbps"]) * 6250 == pytest.approx(test["ip_bytes"], rel=0.15)


@pytest.mark.parametrize(("address", "arrives"), [(SERVER, 46), (SERVER6, 8)])
def test_the_marking_that_arrives_is_reported(lab, address, arrives):
    lab.filter("ip6 dscp 46 ip6 dscp set 8")
    lab.server.serve()
    shape = ("--down", "--duration", 1, "--max-bandwidth", 2, "--dscp", 46)
    [result] = lab.client.measure(address, *shape)
    assert (result["flows"][0]["dscp_received"], result["flows"][0]["ecn_received"]) == (arrives, 0)
    assert ("dscp_rewritten" in codes(result)) == (arrives != 46)


def test_the_report_and_a_missed_minimum(local):
    shape = ("--up", "--duration", 2, "--max-bandwidth", 4, "--connections", 2, "-v")
    extras = ("--min-capacity", 10, "--note", "in motion\x1b[2J", "--mask")
    client = local.start_test(local.serve().address, *shape, *extras).wait()
    assert client.code == 3
    wanted = ["at least", "Limited by", "under the minimum", r"in motion\x1b[2J", "masked"]
    wanted += ["Maximum IP-Layer Capacity", "Sender Mbit/s", "Agg", "+00:00", "hop_limit=64"]
    assert [words for words in wanted if words not in client.stdout] == []
    assert max(map(len, client.stdout.splitlines())) <= 80
