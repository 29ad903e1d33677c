"""The native reflector against the portable one, on real sockets."""

import hmac
import socket
from collections import Counter
from contextlib import suppress
from random import Random

import pytest

from pathgauge import Reflector
from pathgauge.host.clock import read_clocks
from pathgauge.host.envelope import ask_for_envelopes, receive
from pathgauge.host.sockets import mark
from pathgauge.metrics.probes.ntp import to_ntp
from tests.rigs.processes import wait_for


def probes(chance):
    ours = to_ntp(read_clocks().wall_ns).to_bytes(8)
    for _ in range(400):
        head = (
            chance.choice([0, 0, 1, 7]).to_bytes(4)
            + chance.randbytes(10)
            + bytes([0, chance.randrange(3)])
        )
        middle = chance.choice(
            [bytes(28)] * 3 + [chance.randbytes(28), ours + bytes(20), bytes(12) + ours + bytes(8)]
        )
        tlvs = b"".join(
            bytes([128, chance.choice([0, 1, 3]), 0, size]) + chance.randbytes(size)
            for size in (0, 3, 9)
        )
        yield (head + middle + tlvs)[
            : chance.choice([0, 13, 14, 16, 41, 44, 47, 50, 60, 68, 68, 68])
        ]


def exchange(engine, datagrams, **options):
    """The replies without their two times, and the count of drops by cause."""
    events, replies = [], []
    with (
        Reflector(
            bind="127.0.0.1", port=0, engine=engine, on_event=events.append, **options
        ) as reflector,
        socket.socket(type=socket.SOCK_DGRAM) as sock,
        socket.socket(type=socket.SOCK_DGRAM) as other,
    ):
        assert reflector.engine == engine
        other.bind(("127.0.0.2", 0))
        other.settimeout(10)
        for datagram in datagrams:
            sock.sendto(datagram, ("127.0.0.1", reflector.port))
            other.sendto(bytes(44), ("127.0.0.1", reflector.port))
            if not options:
                other.recv(100)  # so the one before has been handled
                replies += [reply[:4] + reply[12:16] + reply[24:] for reply in waiting(sock)]
        if options:
            sock.sendto(b"", ("127.0.0.1", reflector.port))
            wait_for(lambda: any(event.cause == "too_short" for event in events))
    drops = Counter()
    for event in events:
        drops[event.cause] += event.count
    return replies, drops


def waiting(sock):
    with suppress(BlockingIOError):
        while True:
            yield sock.recv(200, socket.MSG_DONTWAIT)


def test_both_engines_give_the_same_replies():
    pytest.importorskip("pathgauge.engine._native", reason="the native engine was not built")
    datagrams = list(probes(Random(8762)))
    replies, drops = exchange("native", datagrams)
    assert (replies, drops) == exchange("portable", datagrams)
    assert (len(replies) > 200, set(drops)) == (True, {"too_short", "loop"})


def keyed_replies(engine, datagrams):
    """The last datagram is one that is answered. Replies are without their times and their HMAC."""
    with (
        Reflector(bind="127.0.0.1", port=0, engine=engine, key="secret") as reflector,
        socket.socket(type=socket.SOCK_DGRAM) as sock,
    ):
        assert reflector.engine == engine
        sock.settimeout(10)
        for datagram in datagrams:
            sock.sendto(datagram, ("127.0.0.1", reflector.port))
        replies = [sock.recv(300)]
        while replies[-1][64:72] != datagrams[-1][16:24]:
            replies.append(sock.recv(300))
    assert all(each[96:112] == hmac.digest(b"secret", each[:96], "sha256")[:16] for each in replies)
    return [each[:16] + each[24:32] + each[40:96] + each[112:] for each in replies]


def test_both_engines_give_the_same_keyed_replies():
    pytest.importorskip("pathgauge.engine._native", reason="the native engine was not built")
    chance, datagrams, good = Random(8972), [], 0
    ours = to_ntp(read_clocks().wall_ns).to_bytes(8)
    for fault in [*chance.choices([None, None, "key", "loop", "short", "open"], k=100), None]:
        body = chance.choice([0, 7]).to_bytes(4) + bytes(12) + chance.randbytes(11) + bytes(5)
        body = (body + ours * (fault == "loop")).ljust(96, b"\0")
        digest = hmac.digest(b"wrong" if fault == "key" else b"secret", body, "sha256")[:16]
        datagram = body + digest + bytes([128, chance.randrange(3), 0, 2, 9, 9])
        datagrams.append({"short": datagram[:111], "open": bytes(44)}.get(fault, datagram))
        good += fault is None
    replies = keyed_replies("native", datagrams)
    assert (len(replies), replies) == (good, keyed_replies("portable", datagrams))


def test_each_source_has_its_own_rate(engine, timed):
    _, drops = exchange(engine, [bytes(44)] * 30, max_probes_per_s=1)
    assert 0 < drops["rate_limit"] <= 58  # two sources get one each
    if timed:
        assert drops["rate_limit"] >= 50  # and one more each second


def random_tlvs(chance):
    def tlv(kind, value):
        length = len(value) + chance.choice([0] * 20 + [1, 300])
        return bytes([chance.choice([0, 128]), kind]) + length.to_bytes(2) + value

    def one():
        inner = [(1, 8), (4, 16), (7, 16), (7, 16), (7, 4), (9, 2)]
        location = b"".join(tlv(kind, bytes(size)) for kind, size in chance.choices(inner, k=2))
        return chance.choice(
            [
                tlv(1, bytes(3)),
                tlv(2, (bytes(4) + location)[: chance.choice([3, 99, 99, 99])]),
                tlv(4, chance.randbytes(chance.choice([4, 4, 4, 2]))),
                tlv(245, chance.choice([b"ECN", b"ECN", b"own"]) + chance.randbytes(1)),
                tlv(chance.choice([3, 3, 8]), bytes(16)),
            ]
        )

    return b"".join(one() for _ in range(chance.choice([1, 2, 3, 18])))


@pytest.mark.parametrize("key", [None, "secret"])
@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_both_engines_answer_tlvs_alike_and_never_with_more_bytes(host, key):
    pytest.importorskip("pathgauge.engine._native", reason="the native engine was not built")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    answers, port = {"native": [], "portable": []}, 0
    with socket.socket(family, socket.SOCK_DGRAM) as sock:
        try:
            sock.bind((host, 0))
        except OSError:
            pytest.skip("this host has no IPv6")
        sock.settimeout(10)
        ask_for_envelopes(sock)
        for engine, found in answers.items():
            chance = Random(4)
            with Reflector(bind=host, port=port, engine=engine, key=key, max_dscp=40) as reflector:
                port = reflector.port
                for sequence in range(1, 300):
                    probe, tail = (
                        sequence.to_bytes(4).ljust(96 if key else 44, b"\0"),
                        random_tlvs(chance),
                    )
                    if key:
                        probe += hmac.digest(b"secret", probe, "sha256")[:16]
                        signed = hmac.digest(b"secret", probe[:4] + tail, "sha256")[:16]
                        tail += b"\x80\x08\x00\x10" + chance.choice([signed] * 5 + [bytes(16)])
                    mark(sock, chance.randrange(1, 256))
                    sock.sendto(probe + tail, (host, port))
                    reply = receive(sock)
                    assert len(reply.datagram) == len(probe + tail)
                    found.append((reply.datagram[len(probe) :], reply.traffic_class))
    assert answers["native"] == answers["portable"]
    assert {traffic_class & 3 for _, traffic_class in answers["native"]} == {0, 1, 2, 3}
