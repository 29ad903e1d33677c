"""Causes are named in both directions, and a result's settings are those on the wire."""

import re
from itertools import product

import pytest

from tests.rigs.lab import SERVER, SERVER6
from tests.rigs.processes import KEY
from tests.rigs.udpst import serve_udpst

SAMPLE = {("ours", SERVER, 512), ("ours", SERVER6, 1400), ("udpst", SERVER, 1400)}


def codes(result):
    return [warning["code"] for warning in result["warnings"]]


def count_packets(lab, way, condition):
    """Returns a function that tells how many such packets the router has forwarded since."""
    name = f"{way} {condition}"
    lab.filter(f'oifname "{way}" meta l4proto udp meta length {condition} counter comment "{name}"')
    pattern = rf'packets (\d+) bytes \d+ comment "{name}"'
    return lambda: int(re.search(pattern, lab.router.shell("nft list ruleset"))[1])


@pytest.mark.parametrize(
    ("server", "address", "size"),
    [
        pytest.param(*case, marks=() if case in SAMPLE else pytest.mark.exhaustive)
        for case in product(("ours", "udpst"), (SERVER, SERVER6), (512, 1400))
    ],
)
def test_no_packet_is_larger_than_asked_or_else_the_result_says_so(
    lab, need, server, address, size
):
    if server == "ours":
        lab.server.serve()
    else:
        serve_udpst(lab.server, "-a", KEY, program=need("udpst"))
    true_bytes = {"down": 1250, "up": size if server == "ours" else min(size, 1250)}
    at_size = {way: count_packets(lab, way, f"eq {each}") for way, each in true_bytes.items()}
    larger = {way: count_packets(lab, way, f"gt {each}") for way, each in true_bytes.items()}
    shape = ("--duration", 2, "--max-bandwidth", 15, "--start-rate", 10, "--packet-size", size)
    for result in lab.client.measure(address, *shape):
        way = result["direction"]
        assert (at_size[way]() > 0, larger[way]()) == (True, 0)
        assert ("not_applied" in codes(result)) == (true_bytes[way] > size)
        assert result["granted"]["packet_bytes"] == true_bytes[way]
        assert result["largest_packet_bytes"] == true_bytes[way]


def test_a_server_that_exceeds_the_bandwidth_is_named(lab, need):
    lab.shape(20)
    serve_udpst(lab.server, "-a", KEY, program=need("udpst"))
    [result] = lab.client.measure(SERVER, "--down", "--duration", 3, "--max-bandwidth", 5)
    assert (result["capacity_mbps"] > 10, "not_applied" in codes(result)) == (True, True)
    assert result["limited_by"] != "cap"


@pytest.mark.timed
def test_a_policer_is_named(lab, direction):
    lab.filter(f'oifname "{direction}" limit rate over 2000/second burst 5 packets drop')
    lab.server.serve()
    [result] = lab.client.measure(SERVER, f"--{direction}", "--duration", 5)
    messages = {each["code"]: each["message"] for each in result["warnings"]}
    assert messages.get("no_queue", "").lower().startswith(f"{direction}stream"), result["advice"]


def test_a_rewritten_dscp_is_named_by_direction_or_is_not_checked(lab):
    lab.filter("ip dscp 46 ip dscp set 8")
    server = lab.server.serve()
    down, up = lab.client.measure(SERVER, "--duration", 1, "--max-bandwidth", 2, "--dscp", 46)
    assert ("dscp_not_checked" in codes(up), "dscp_rewritten" in codes(down)) == (True, True)
    assert "downstream load was sent with DSCP 46 and arrived with 8" in str(down["warnings"])
    logged = server.wait_for_event("test", 2)["result"]["warnings"]
    assert "upstream load was sent with DSCP 46 and arrived with 8" in str(logged)
