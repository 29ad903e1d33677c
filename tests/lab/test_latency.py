"""Probes on a real path, as a capture and the kernel's filters see them."""

import json
import signal
import subprocess
import sys
from itertools import pairwise

import pytest

from tests.rigs.lab import CLIENT, SERVER, SERVER6
from tests.rigs.processes import KEY, wait_for

BRIEF = ("--metric", 18, "--count", 3, "--interval", "10ms")
# An entry that starts at once: a periodic one may wait a second.
POISSON = ("--metric", "draft-7-mean", "--interval", "10ms", "--duration", 0.3)


def metrics(*keys):
    return [word for key in keys for word in ("--metric", key)]


def fields(capture, *names, only):
    decode = ["-d", "udp.port==862,twamp.test", "-Y", only, "-T", "fields"]
    command = ["tshark", "-n", "-r", capture, *decode, *(f"-e{name}" for name in names)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [tuple(line.split("\t")) for line in lines]


def test_a_capture_shows_each_entrys_packets(lab, need, tmp_path):
    need("tshark")
    capture = tmp_path / "probes.pcap"
    dump = lab.router.spawn(
        need("tcpdump"), "-i", "down", "--immediate-mode", "-Z", "root", "-w", capture
    )
    lab.server.reflect("--echo")
    dump.wait_for_text("listening")
    fixed = lab.client.start(
        "latency", SERVER6, "--json", "--duration", 0.3, *metrics(1, 3, 12, 18)
    )
    fast = lab.client.report(
        "latency", SERVER, *POISSON, *metrics("draft-4", "draft-8-p95", 21), "--raw"
    )
    documents = [fixed.wait().document, fast]
    dump.signal(signal.SIGINT)
    dump.wait()
    assert not any(
        metric["custom"] or metric["value"] is None
        for each in documents
        for metric in each["metrics"]
    )
    names = "ipv6.plen", "ipv6.hlim", "ipv6.tclass", "ipv6.flow"
    seen = fields(capture, *names, only=f"ipv6.dst=={SERVER6}")
    assert {tuple(int(each, 0) for each in row) for row in seen} == {
        (size + 8, 255, 0, 0) for size in (100, 200, 142, 32)
    }
    seen = fields(capture, "ip.len", "ip.ttl", "ip.dsfield.dscp", only=f"ip.dst=={SERVER}")
    assert set(seen) == {(str(size + 28), "255", "0") for size in (250, 16, 142, 32)}
    names = [
        "seq_number",
        "sender_seq_number",
        "sender_ttl",
        "error_estimate.z",
        "sender_timestamp",
    ]
    names = [
        "ip.ttl",
        *(f"twamp.test.{name}" for name in [*names, "receive_timestamp", "timestamp"]),
    ]
    replies = fields(capture, *names, only=f"ip.dst=={CLIENT} && udp.length==258")
    assert len(replies) == fast["streams"][0]["sent"]
    for number, (*numbers, t1, t2, t3) in enumerate(replies):
        assert numbers == ["254", str(number), str(number), "254", "0,0"]
        assert t1 < t2 < t3


@pytest.mark.timed
def test_known_delays_and_losses(lab):
    lab.delay("up", 20)
    lab.delay("down", 10)
    lab.filter('iifname "down" udp dport 862 numgen inc mod 10 3 drop')
    lab.filter('iifname "up" udp sport 862 numgen inc mod 20 5 drop')
    lab.server.reflect()
    document = lab.client.report("latency", SERVER, "--duration", 1, *metrics(14, 17))
    (least, loss), [stream] = document["metrics"], document["streams"]
    assert (stream["sent"], stream["lost_forward"], stream["lost_return"], loss["value"]) == (
        50,
        5,
        2,
        10,
    )
    assert 0.020 <= least["value"] < 0.025
    assert 0.030 <= stream["round_trip"]["min_s"] < 0.040
    assert (stream["timing"]["timestamps"], stream["reflected_hop_limit"]) == ("kernel", 253)


def test_return_loss_alone_is_told_by_asking_the_reflector_once_more(lab):
    lab.filter("udp sport 862 numgen inc mod 1000 2 drop")
    lab.server.reflect()
    [stream] = lab.client.report("latency", SERVER, *POISSON, "--timeout", "300ms")["streams"]
    assert (stream["lost_forward"], stream["lost_return"]) == (0, 1)


@pytest.mark.parametrize("key", [KEY, None])  # with one it answers in Python, and without in C
@pytest.mark.parametrize(
    ("address", "suffix"), [("198.18.2.77", "/24"), ("2001:db8:2::77", "/64 nodad preferred_lft 0")]
)
def test_through_a_nat_to_a_second_address_with_a_marking(lab, address, suffix, key):
    lab.masquerade()
    lab.server.shell(f"ip addr add {address}{suffix} dev eth0")
    lab.filter("meta l4proto udp ip dscp != 46 drop")
    lab.filter("meta l4proto udp ip6 dscp != 46 drop")
    lab.server.serve("--reflect", *([] if key else ["--no-auth"]), key=key)
    clients = [
        lab.client.start("latency", address, "--json", *POISSON, "--dscp", 46, key=key)
        for _ in "ab"
    ]
    for client in clients:
        [stream] = client.wait().document["streams"]
        assert (stream["authenticated"], stream["lost"], stream["received"] > 5) == (
            bool(key),
            0,
            True,
        )


def test_the_reflector_is_off_unless_asked_for(lab):
    lab.server.serve()
    error = lab.client.report("latency", SERVER, code=1)["error"]
    assert (error["code"], "pathgauge reflect" in error["hint"]) == ("port_closed", True)


def test_silence_is_a_failure_with_its_loss(lab):
    lab.server.reflect(key=KEY)
    shape = (
        "--metric",
        11,
        "--metric",
        7,
        "--interval",
        "10ms",
        "--duration",
        0.2,
        "--timeout",
        0.1,
    )
    document = lab.client.report("latency", SERVER, *shape, code=1)
    assert (document["error"]["code"], "same key" in document["error"]["hint"]) == (
        "no_answer",
        True,
    )
    assert [metric["value"] for metric in document["metrics"]] == [None, None]


def test_icmp_without_root_needs_ping_sockets(lab):
    def as_user():
        drop = ["setpriv", "--bounding-set=-net_raw", "--inh-caps=-net_raw"]
        return lab.client.run(
            *drop, sys.executable, "-m", "pathgauge", "latency", SERVER, "--json", *BRIEF
        )

    error = as_user().document["error"]
    assert (error["code"], "ping_group_range" in error["hint"]) == ("icmp_not_permitted", True)
    lab.client.shell("echo 0 0 > /proc/sys/net/ipv4/ping_group_range")
    assert as_user().document["streams"][0]["received"] == 3


def test_watching_gives_summaries_without_gaps_until_a_signal(local):
    watcher = local.start("latency", local.reflect().address, *POISSON, "--watch", "--json")
    wait_for(lambda: watcher.stdout.count("\n") >= 3)
    watcher.signal(signal.SIGINT)
    assert watcher.wait().code == 130
    streams = [json.loads(line)["streams"][0] for line in watcher.stdout.splitlines()]
    for before, after in pairwise(streams):
        assert before["ended_at"] == after["started_at"]
        assert (
            before["first_sequence"] + before["sent"] + before["unresolved"]
            == after["first_sequence"]
        )


def test_calibration_is_marked_and_gives_the_timing_error(local):
    document = local.report("latency", "--calibrate", "--metric", "draft-4", *POISSON[2:])
    found = document["streams"][0]["calibration"]
    assert (document["is_calibration"], found["discards"]) == (True, 0)
    assert found["random_low_s"] <= 0 <= found["random_high_s"]
    error_s = found["systematic_s"] + found["random_high_s"]
    assert document["metrics"][0]["timing_error_s"] == pytest.approx(error_s)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["latency"], "HOST is missing"),
        (["latency", "127.0.0.1", "--metric", 99], "pathgauge registry"),
        (["latency", "127.0.0.1", "--metric", 4], "pathgauge dns"),
        (["latency", "127.0.0.1", "--size", 20], "from 44"),
        (["latency", "127.0.0.1", "--duration", "100h"], "--watch"),
        (["dns", "a..b", "--server", "127.0.0.1"], "domain name"),
        (["dns", "example.org", "--server", "127.0.0.1", "--type", "B"], "record type"),
        (["registry", "27"], "lists the ids"),
    ],
)
def test_wrong_commands(local, arguments, words):
    error = local.report(*arguments, code=2)["error"]
    assert words in error["message"] + error["hint"]


@pytest.mark.parametrize("address", ["127.0.0.1", "::1"])
def test_a_raw_socket_does_not_count_our_own_requests(lab, address):
    [stream] = lab.client.report("latency", address, *BRIEF)["streams"]
    assert (stream["received"], stream["unmatched"]) == (3, 0)
