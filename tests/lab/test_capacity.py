import signal
import time

import pytest

from tests.rigs.lab import SERVER, SERVER6


@pytest.mark.parametrize(("address", "name"), [(SERVER, "native"), (SERVER6, "portable")])
@pytest.mark.timed
def test_the_shapers_rate_both_ways(lab, address, name):
    lab.shape(20)
    lab.server.serve("--engine", name)
    results = lab.client.measure(address, "--duration", 3, "--engine", name)
    assert [(each["direction"], each["engine"]) for each in results] == [
        ("down", name),
        ("up", name),
    ]
    for result in results:
        assert result["capacity_mbps"] == pytest.approx(20, rel=0.02)
        assert result["valid"]


def test_a_blocked_data_port_is_named(lab):
    lab.filter("udp dport 30000 drop")
    lab.filter("udp dport 30001-30009 drop")
    lab.server.serve("--ports", "30000-30009")
    error = lab.client.fail(SERVER, "--setup-timeout", "1s")
    assert error["code"] == "data_port_blocked"
    assert "answered Setup, but its data port 3000" in error["message"]


def test_closed_port_no_route_silence_and_a_wrong_name_read_differently(lab):
    assert lab.client.fail(SERVER)["code"] == "port_closed"
    assert lab.client.fail(SERVER6)["code"] == "port_closed"
    assert lab.client.fail("198.18.9.9")["code"] == "unreachable"
    assert lab.client.fail("no-such-host.invalid")["code"] == "name_not_found"
    lab.filter("udp dport 24601 drop")
    error = lab.client.fail(SERVER, "--setup-timeout", "500ms")
    assert error["code"] == "no_answer"
    assert all(cause in error["message"] for cause in ("firewall", "version", "key"))


def test_when_the_server_vanishes_the_finished_sub_intervals_are_kept(lab, direction):
    lab.shape(10)
    server = lab.server.serve()
    client = lab.client.start_test(SERVER, f"--{direction}", "--json", "--sub-interval", "200ms")
    lab.server.wait_for_sockets(3)
    time.sleep(0.9)
    server.signal(signal.SIGKILL)
    document = client.wait(5).document
    assert (client.code, document["error"]["code"]) == (1, "peer_lost")
    [result] = document["results"]
    assert (result["valid"], result["warnings"][0]["code"]) == (False, "incomplete")
    assert result["sub_intervals"]
