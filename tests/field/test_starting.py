"""A test starts although the path loses packets, or its own last attempt still holds room."""

import signal

import pytest

import pathgauge
from tests.rigs.lab import SERVER, inside
from tests.rigs.processes import KEY, wait_for

BRIEF = ("--duration", 1, "--max-bandwidth", 5)
ACTIVATION_RESPONSE = 'iifname "up" udp length 112'


@pytest.fixture(params=["tests per source", "key's bandwidth", "ports"])
def room_for_one(request, lab, tmp_path):
    keys = tmp_path / "keys.toml"
    keys.write_text(f'[[keys]]\nid = 0\nkey = "{KEY}"\nmax_bandwidth_mbps = 30\n')
    limits = {
        "tests per source": ("--max-tests-per-source", 1),
        "key's bandwidth": ("--key-file", keys),
        "ports": ("--ports", 30000),
    }
    return lab.server.serve(*limits[request.param])


def test_a_verify_phase_is_not_refused_for_its_own_search(lab, room_for_one):
    lab.shape(10)
    results = lab.client.measure(SERVER, "--up", "--quick", "--verify", "--duration", 2)
    assert [result["phase"] for result in results[:2]] == ["search", "verify"]
    assert [each["cause"] for each in room_for_one.events("refused")] == ["fixed_rate_refused"]


def test_one_measurement_may_follow_another_at_once(lab):
    lab.shape(10)
    lab.server.serve("--max-tests", 1)
    with inside(lab.client):
        for _ in range(3):
            assert pathgauge.measure_capacity(SERVER, key=KEY, direction="up", quick=True).ok


def test_a_lost_activation_response_does_not_fill_the_server(lab, direction):
    lab.filter(f"{ACTIVATION_RESPONSE} numgen inc mod 1000 0 drop")
    lab.server.serve("--max-tests", 1, "--timeout", "10s")
    assert lab.client.measure(SERVER, f"--{direction}", *BRIEF)[0]["valid"]


def test_a_killed_client_frees_its_room_for_the_next(lab):
    lab.server.serve("--max-tests", 1, "--timeout", "10s")
    first = lab.client.start_test(SERVER, "--down", "--jsonl", "--max-bandwidth", 5)
    first.wait_for_event("sub_interval")
    assert lab.client.fail(SERVER, *BRIEF)["code"] == "server_full"  # a running test keeps it
    first.signal(signal.SIGKILL)
    assert lab.client.measure(SERVER, "--down", *BRIEF)[0]["valid"]


@pytest.mark.parametrize("verdict", ["drop", "reject"])
def test_a_blocked_data_port_is_named_although_it_is_the_only_one(lab, verdict):
    lab.filter(f"udp dport 30000 {verdict}")
    server = lab.server.serve("--ports", 30000)
    assert lab.client.fail(SERVER)["code"] == "data_port_blocked"
    assert len(server.events("refused")) < 12


@pytest.mark.parametrize(
    "rules",
    [
        ['iifname "down" udp length 64 numgen inc mod 100 lt 4 drop'],
        [f"{ACTIVATION_RESPONSE} numgen inc mod 100 lt 3 drop"],
        ["udp length 64 numgen inc mod 5 0 drop", "udp length 112 numgen inc mod 100 lt 2 drop"],
    ],
    ids=["setups", "activations", "both"],
)
def test_several_lost_control_messages_in_a_row_are_no_failure(lab, rules):
    for rule in rules:
        lab.filter(rule)
    lab.server.serve()
    assert lab.client.measure(SERVER, "--down", *BRIEF)[0]["valid"]


def test_loss_that_stops_a_start_is_named(lab):
    lab.filter('iifname "down" udp length 64 numgen inc mod 1000 != 0 drop')
    lab.filter(f"{ACTIVATION_RESPONSE} drop")
    lab.server.serve()
    error = lab.client.fail(SERVER)
    assert (error["code"], "only 1 of" in error["message"]) == ("packet_loss", True)
    assert "key" not in error["message"] + error["hint"]


def test_a_round_trip_longer_than_the_first_wait_still_starts(lab):
    lab.delay("down", 600)
    lab.delay("up", 600)
    lab.server.serve("--timeout", "2s")
    assert lab.client.measure(SERVER, "--down", "--timeout", "2s", *BRIEF)[0]["valid"]


def test_two_connections_share_a_limit_that_one_field_cannot_hold(lab):
    lab.shape(10)
    server = lab.server.serve("--max-bandwidth", "65G")
    shape = ("--down", "--duration", 1, "--connections", 2, "--max-bandwidth", 65_000)
    assert lab.client.measure(SERVER, *shape)[0]["granted"]["max_bandwidth_mbps"] == 65_000
    wait_for(lambda: server.events("test"))
    assert server.events("test")[0]["result"]["granted"]["max_bandwidth_mbps"] == 65_000
