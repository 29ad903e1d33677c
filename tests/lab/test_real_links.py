"""Real sockets on links that vary, are slow, are shared or go down."""

import time

import pytest

from tests.rigs.emulator import EmulatedLink, one_way
from tests.rigs.lab import SERVER
from tests.rigs.links import figure_error, varying_link, write_recording
from tests.rigs.matrices import exhaustive
from tests.rigs.processes import KEY
from tests.rigs.udpst import run_udpst, serve_udpst, udpst_maximum_mbps


def codes(result):
    return [warning["code"] for warning in result["warnings"]]


@pytest.fixture
def mobile(lab, tmp_path):
    """The spec of a link that varies, and what it offers in each second."""
    link = varying_link(4, most_mbps=12)
    write_recording(tmp_path / "link.txt", link.mbps)
    return f"trace={tmp_path / 'link.txt'},rate=10,delay=20,queue=300", link.offered_mbps(5)


@pytest.mark.load
@pytest.mark.timed
def test_a_varying_link(mobile):
    spec, offered = mobile
    with EmulatedLink(*one_way("up", spec)) as link:
        link.server.serve()
        [result] = link.client.measure(SERVER, "--up", "--duration", 5)
    assert (result["granted"]["algorithm"], result["limited_by"]) == ("tracking", "path")
    assert codes(result) == ["varying"]
    assert abs(figure_error(result["capacity_mbps"], offered)) < 0.05


@pytest.mark.load
@pytest.mark.timed
def test_udpsts_client_follows_a_tracking_server(mobile, need):
    need("udpst")
    spec, offered = mobile
    with EmulatedLink(*one_way("down", spec)) as link:
        server = link.server.serve("--algorithm", "tracking")
        document = run_udpst(link.client, "down", "-t", 5, "-a", KEY, SERVER)
        assert server.wait_for_event("test")["result"]["granted"]["algorithm"] == "tracking"
    assert abs(figure_error(udpst_maximum_mbps(document), offered)) < 0.05


@pytest.mark.parametrize("flags", [[], ["--start-rate", 2], ["--sequence-errors", 10]], ids=str)
def test_against_udpst_the_default_request_runs_b(lab, need, flags):
    need("udpst")
    serve_udpst(lab.server, "-a", KEY)
    [result] = lab.client.measure(SERVER, "--down", "--duration", 1, "--max-bandwidth", 3, *flags)
    assert (result["granted"]["algorithm"], result["granted"]["fast_step_rows"]) == ("b", 10)


@pytest.mark.timed
def test_a_slow_uplink_with_a_deep_buffer_is_left_empty(lab):
    lab.shape(0.512, 1540, "limit 384k", directions=["up"])
    lab.server.serve()
    for duration_s in (4, 2):
        [result] = lab.client.measure(SERVER, "--up", "--duration", duration_s)
        assert result["capacity_mbps"] == pytest.approx(0.512, rel=0.05)


def two_tests(lab, *flags):
    lab.shape(10)
    lab.server.serve()
    shape = (SERVER, "--down", "--json", "--duration", 3, *flags)
    clients = [lab.client.start_test(*shape) for _ in range(2)]
    return [client.wait().document["results"][0] for client in clients]


@pytest.mark.load
@pytest.mark.timed
def test_a_second_test_from_this_host_waits_its_turn(lab):
    for result in two_tests(lab):
        assert (result["capacity_mbps"], codes(result)) == (pytest.approx(10, rel=0.02), [])


@pytest.mark.load
def test_two_tests_that_do_not_wait_are_told_that_they_shared(lab):
    assert [codes(result) for result in two_tests(lab, "--no-wait")] == [["shared"]] * 2


@pytest.mark.load
@pytest.mark.timed
def test_connections_of_one_test_do_not_count_as_other_traffic(lab):
    lab.shape(20)
    lab.server.serve()
    for result in lab.client.measure(SERVER, "--connections", 3, "--duration", 3):
        assert result["capacity_mbps"] == pytest.approx(20, rel=0.02)
        assert (result["limited_by"], codes(result)) == ("path", [])


@pytest.mark.timed
def test_a_link_that_goes_down_blames_no_host(lab, direction):
    lab.shape(5)
    lab.server.serve()
    client = lab.client.start_test(SERVER, f"--{direction}", "--json")
    lab.server.wait_for_sockets(3)
    time.sleep(3.5)
    lab.client.shell("ip link set eth0 down")
    [result] = client.wait().document["results"]
    assert (result["limited_by"], result["valid"]) == ("path", False)


@pytest.mark.load
@pytest.mark.timed
@pytest.mark.parametrize("flags", [[], *exhaustive(["--low-delay", "30ms"])], ids=str)
def test_a_link_that_stalls_and_rushes_restarts_unless_a_threshold_is_set(lab, tmp_path, flags):
    write_recording(tmp_path / "link.txt", ([4] * 450 + [0.4] * 350 + [12] * 200) * 12)
    spec = f"trace={tmp_path / 'link.txt'},rate=4,delay=20,queue=600"
    with EmulatedLink(*one_way("down", spec)) as link:
        link.server.serve()
        [result] = link.client.measure(
            SERVER, "--down", "--duration", 7, "--connections", 2, *flags
        )
    assert ("restarted" in codes(result)) == (not flags)
    assert result["granted"]["upper_delay_ms"] == (90 if flags else 300)
    assert (result["sub_intervals"][-1]["number"], "shared" in codes(result)) == (7, False)
