"""Options as they appear on the wire and in the result; several connections and servers."""

import signal

import pytest

from tests.rigs.lab import SERVER, SERVER6

OPTIONS = {
    "duration_s": ("--duration", 1, 1),
    "sub_interval_ms": ("--sub-interval", "250ms", 250),
    "feedback_interval_ms": ("--feedback-interval", "25ms", 25),
    "algorithm": ("--algorithm", "c", "c"),
    "start_rate_mbps": ("--start-rate", 3, 3),
    "low_delay_ms": ("--low-delay", "20ms", 20),
    "upper_delay_ms": ("--upper-delay", "80ms", 80),
    "one_way_delay": ("--round-trip-delay", False),
    "sequence_errors": ("--sequence-errors", 0, 0),
    "count_reordering": ("--count-reordering", True),
    "bad_reports": ("--bad-reports", 2, 2),
    "fast_step_rows": ("--fast-step", 5, 5),
    "dscp": ("--dscp", 10, 10),
    "random_payload": ("--random-payload", True),
    "max_bandwidth_mbps": ("--max-bandwidth", 5, 5),
    "jumbo": ("--no-jumbo", False),
    "traditional_mtu": ("--traditional-mtu", True),
    "auth_mode": ("--auth-mode", 2, 2),
    "key_id": ("--key-id", 9, 9),
    "checksums": ("--checksums", True),
    "hop_limit": ("--hop-limit", 7, 7),
    "timeout_s": ("--timeout", "500ms", 0.5),
    "source_address": ("--source", "198.18.1.99", "198.18.1.99"),
    "interface": ("--interface", "eth0", "eth0"),
}


def test_every_option_reaches_the_wire_the_server_and_the_result(lab):
    lab.client.shell("ip addr add 198.18.1.99/24 dev eth0")
    marks = "ip saddr 198.18.1.99 ip ttl 6 ip dscp 10 ip ecn not-ect ip frag-off 0x4000"
    lab.filter(f"{marks} meta length 1500 udp checksum != 0 accept")
    lab.filter("meta length gt 400 drop")
    server = lab.server.serve("--checksums", "--auth-mode", 2)
    flags = [word for *words, _ in OPTIONS.values() for word in words]
    [result] = lab.client.measure(SERVER, "--up", *flags)
    wanted = {name: option[-1] for name, option in OPTIONS.items()}
    assert result["asked"] == result["granted"] == result["asked"] | wanted
    logged = server.wait_for_event("test")["result"]["granted"]
    differing = {name for name in wanted if logged[name] != wanted[name]}
    assert differing == {"hop_limit", "timeout_s", "source_address", "interface"}  # each end's own


def test_a_server_can_require_mode_2(local):
    error = local.fail(local.serve("--auth-mode", 2).address)
    assert (error["code"], "--auth-mode" in error["hint"]) == ("auth_mode_refused", True)


def test_a_client_follows_a_server_that_pins_the_size_bits(local):
    server = local.serve("--require-jumbo-bit", "off", "--require-traditional-mtu-bit", "on")
    [result] = local.measure(server.address, "--down", "--duration", 1, "--max-bandwidth", 2)
    assert (result["granted"]["jumbo"], result["granted"]["traditional_mtu"]) == (False, True)


@pytest.mark.load
@pytest.mark.timed
def test_connections_to_two_servers_sum_to_the_shapers_rate(lab, direction):
    lab.shape(20)
    for port in (24601, 24602):
        lab.server.serve("--port", port)
    hosts = (SERVER, f"{SERVER}:24602")
    [result] = lab.client.measure(*hosts, f"--{direction}", "--connections", 4, "--duration", 3)
    assert result["capacity_mbps"] == pytest.approx(20, rel=0.02)
    assert {each["connections"] for each in result["sub_intervals"]} == {4}


@pytest.mark.load
def test_servers_at_different_distances_start_together(lab):
    lab.delay("down", 150)  # IPv4 alone
    lab.server.serve()
    shape = ("--down", "--duration", 1, "--max-bandwidth", 4)
    [result] = lab.client.measure(SERVER, SERVER6, *shape)
    assert "misaligned" not in [warning["code"] for warning in result["warnings"]]


@pytest.mark.parametrize(
    ("least", "code", "warning"), [(1, 0, "connections_lost"), (2, 1, "incomplete")]
)
def test_the_stated_minimum_must_survive(local, least, code, warning):
    servers = [local.serve(), local.serve()]
    shape = ("--duration", 2, "--max-bandwidth", 4, "--timeout", "300ms", "--sub-interval", "200ms")
    addresses = [server.address for server in servers]
    client = local.start_test(*addresses, "--down", "--min-connections", least, *shape)
    client.wait_for_text("1/10")
    servers[1].signal(signal.SIGKILL)
    assert client.wait().code == code
    assert {"connections_lost": "Only 1 of 2", "incomplete": "ended early"}[
        warning
    ] in client.stdout
