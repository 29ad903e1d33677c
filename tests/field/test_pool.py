"""Several servers behind one name, and one server with many connections."""

import shlex
import socket
from collections import Counter
from contextlib import ExitStack

import pytest

from pathgauge.host.addresses import Address, shuffled
from tests.rigs.lab import SERVER
from tests.rigs.processes import KEY

OTHER = "198.18.2.3"


def test_clients_spread_evenly_and_keep_the_order_of_the_ip_versions():
    v6, v4 = socket.AF_INET6, socket.AF_INET
    addresses = [Address(family, (str(at), 1)) for at, family in enumerate([v6, v4, v6, v6])]
    orders = [shuffled(addresses) for _ in range(3000)]
    assert all([each.family for each in order] == [v6, v4, v6, v6] for order in orders)
    assert all(sorted(order) == sorted(addresses) for order in orders)
    firsts = Counter(order[0] for order in orders)
    assert (len(firsts), min(firsts.values()) > 800) == (3, True)  # 7 standard deviations


def test_a_client_moves_on_from_a_full_server(lab, with_files):
    lab.server.shell(f"ip addr add {OTHER}/24 dev eth0")
    lab.server.serve("--bind", SERVER, "--max-bandwidth", 1)
    roomy = lab.server.serve("--bind", OTHER)
    hosts = f"{SERVER} pool.test\n{OTHER} pool.test\n"
    flags = (
        "test",
        "pool.test",
        "--down",
        "--duration",
        1,
        "--max-bandwidth",
        2,
        "--no-wait",
        "--json",
    )
    for client in [with_files(*flags, hosts=hosts) for _ in range(6)]:
        assert client.wait().document["results"][0]["flows"][0]["server"].startswith(OTHER)
    roomy.end()
    assert with_files(*flags, hosts=hosts).wait().document["error"]["code"] == "bandwidth_exceeded"


@pytest.mark.timed
def test_a_busy_server_finds_the_same_figures_and_ends_with_nothing_held(lab, direction):
    lab.shape(100)
    lab.delay("down", 20)
    server = lab.server.serve("--max-connections", 48)
    held = server.descriptors()
    [result] = lab.client.measure(SERVER, f"--{direction}", "--connections", 48, "--duration", 4)
    assert result["capacity_mbps"] == pytest.approx(100, rel=0.02)
    assert server.wait_for_event("test")["result"]["idle_rtt_ms"] == pytest.approx(21, abs=3)
    assert server.descriptors() == held


def test_a_limit_of_one_connection_comes_with_a_command_that_runs(lab, tmp_path):
    (keys := tmp_path / "my keys.toml").write_text(f'[[keys]]\nid = 0\nkey = "{KEY}"\n')
    (limited := tmp_path / "server.toml").write_text(keys.read_text() + "max_bandwidth_mbps = 5\n")
    lab.server.serve("--key-file", limited, key=None)  # algorithm B is not told of this limit
    flags = ("--down", "--algorithm", "b", "--duration", 3, "--key-file", keys)
    [result] = lab.client.measure(SERVER, *flags, key=None)
    words = shlex.split(result["advice"].split("`")[1])
    assert (
        words
        == shlex.split(result["advised_command"])
        == [
            "pathgauge",
            "test",
            SERVER,
            "--down",
            "--key-file",
            str(keys),
            *("--duration", "3", "--algorithm", "b"),
            "--connections",
            "2",
        ]
    )
    assert f"  {shlex.join(words)}\n" in lab.client.pathgauge("test", SERVER, *flags).stdout
    [again] = lab.client.report(*words[1:], "--duration", 1)["results"]
    assert len(again["flows"]) == 2


def test_the_engine_reads_all_the_reports_of_a_stall_at_once():
    inbox = pytest.importorskip("pathgauge.engine.native", exc_type=ImportError).NativeInbox()
    near, far = socket.socketpair(type=socket.SOCK_DGRAM)
    with near, far:
        inbox.add(near)
        for number in range(10):
            far.send(bytes([number]))
        assert [each[:2] for each in inbox.take()] == [
            (near.fileno(), bytes([n])) for n in range(10)
        ]


def test_the_engine_reads_every_one_of_many_sockets():
    inbox = pytest.importorskip("pathgauge.engine.native", exc_type=ImportError).NativeInbox()
    with ExitStack() as stack:
        pairs = [socket.socketpair(type=socket.SOCK_DGRAM) for _ in range(300)]
        for near, far in pairs:
            inbox.add(stack.enter_context(near))
            stack.enter_context(far).send(b"report")
        inbox.remove(pairs.pop(7)[0])
        assert [each[0] for each in inbox.take()] == [near.fileno() for near, _ in pairs]
        assert inbox.take() == []


@pytest.mark.load
def test_a_selftest_advises_no_command_for_its_own_server(local):
    results = local.report("selftest", "--duration", 1)["results"]
    assert [("pathgauge test" in (each["advice"] or "")) for each in results] == [False, False]
