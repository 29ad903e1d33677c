"""Both engines on real loopback sockets."""

import socket
import time
import zlib
from contextlib import closing, suppress

import pytest

from pathgauge.base.checksum import internet_checksum
from pathgauge.engine.choice import choose_engine
from pathgauge.engine.load_header import pack_header
from pathgauge.host.sockets import buffer_bytes, open_socket
from pathgauge.metrics.capacity.counts import ReceiverConfig
from pathgauge.metrics.capacity.load import SenderConfig, Steering, Stream
from tests.rigs.processes import wait_for

MS = 1_000_000


@pytest.fixture
def pair():
    with open_socket(socket.AF_INET, 64) as near, open_socket(socket.AF_INET, 64) as far:
        far.bind(("127.0.0.1", 0))
        near.connect(far.getsockname())
        far.connect(near.getsockname())
        yield near, far


def send_for_a_moment(engine, sock, *streams, **config):
    with closing(choose_engine(engine).sender(sock, SenderConfig(28, 0, **config))) as sender:

        def keep_going():
            sender.steer(Steering(streams, time.monotonic_ns() + 5000 * MS))
            return sender.read(0).datagrams >= 100

        wait_for(keep_going)
        sender.steer(Steering(streams, 0))
        wait_for(lambda: sender.read(0).expired)
        return sender.read(0)


def queued(sock):
    datagrams = []
    with suppress(BlockingIOError):
        while True:
            datagrams.append(sock.recv(9000))
    return datagrams


def test_each_datagram_has_its_own_number_length_and_checksum(engine, pair, timed):
    streams = Stream(300, 4000), Stream(77, 1000)
    reading = send_for_a_moment(engine, pair[0], *streams, checksum=True, first_sequence=2**32 - 9)
    datagrams = queued(pair[1])
    numbers = [(int.from_bytes(each[4:8]) + 9) % 2**32 for each in datagrams]
    assert len(set(numbers)) == len(numbers) >= 100
    assert max(numbers) < reading.datagrams
    if timed:  # a sender that is stopped late overflows the socket
        assert sorted(numbers) == list(range(reading.datagrams))
        assert sum(len(each) + 28 for each in datagrams) == reading.ip_bytes
    for each in datagrams:
        assert int.from_bytes(each[8:10]) == len(each) in (300, 77)
        assert (internet_checksum(each[:32]), any(each[32:])) == (0, False)


def test_random_payload_cannot_be_compressed(engine, pair):
    send_for_a_moment(engine, pair[0], Stream(301, 5000), random_payload=True)
    filler = b"".join(each[32:] for each in queued(pair[1]))
    assert len(zlib.compress(filler, 9)) >= len(filler) > 26_000


def test_an_expired_sender_stays_stopped(engine, pair):
    with closing(choose_engine(engine).sender(pair[0], SenderConfig(28, 0))) as sender:
        sender.steer(Steering((Stream(100, 1000),), 0))
        wait_for(lambda: sender.read(0).expired)
        sender.steer(Steering((Stream(100, 2000),), time.monotonic_ns() + 1000 * MS))
        time.sleep(0.05)
    assert queued(pair[1]) == []


def test_a_closed_port_does_not_stop_the_sender(engine, pair):
    pair[1].close()
    assert send_for_a_moment(engine, pair[0], Stream(100, 3000)).datagrams >= 100


@pytest.mark.parametrize("sender_engine", ["auto", "portable"])
@pytest.mark.timed
def test_a_late_reader_still_cuts_by_arrival_time(engine, sender_engine, pair):
    time.sleep(0.05)  # the kernel switches timestamps on a moment after it is first asked
    began_ns = time.monotonic_ns()
    sent = send_for_a_moment(sender_engine, pair[0], Stream(100, 1000))
    ended_ns = time.monotonic_ns()
    with closing(choose_engine(engine).receiver(pair[1], ReceiverConfig(10 * MS, 0))) as receiver:
        wait_for(lambda: receiver.read(0).totals.datagrams == sent.datagrams)
        totals = receiver.read(0).totals
    assert began_ns < totals.first_arrival_ns < totals.last_arrival_ns - 80 * MS
    assert totals.last_arrival_ns < ended_ns


@pytest.mark.lab  # the kernel decides what fits
def test_an_overflow_of_our_own_socket_is_counted_as_local(engine, pair):
    pair[1].setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8000)
    sent = send_for_a_moment(engine, pair[0], Stream(100, 900)).datagrams
    config = ReceiverConfig(1000_000 * MS, 0)
    with closing(choose_engine(engine).receiver(pair[1], config)) as receiver:
        wait_for(lambda: receiver.read(0).drained_ns)
        kept = receiver.read(0).totals.datagrams
        pair[1].setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 200_000)
        more = send_for_a_moment(engine, pair[0], Stream(100, 900), first_sequence=sent + 1)
        trials = []
        wait_for(
            lambda: (
                trials.append(receiver.read(0))
                or trials[-1].totals.datagrams == kept + more.datagrams
            )
        )
    assert sum(each.trial.local_drops for each in trials) == sent - kept > 0


@pytest.mark.load
def test_a_fast_load_of_single_datagrams_is_counted_from_its_headers_alone(pair):
    """Plain sends never coalesce, so a backlog of them switches the native receiver over."""
    pytest.importorskip("pathgauge.engine._native", reason="the native engine was not built")
    config, steering = SenderConfig(28, 0), Steering((), 0)
    udp_gro, sent = 104, 0

    def send(count):
        nonlocal sent
        for sent in range(sent + 1, sent + 1 + count):  # noqa: B020
            pair[0].send(pack_header(config, steering, sent, 100, 0) + bytes(68))

    if buffer_bytes(pair[1], True) < 8_000_000:
        pytest.skip("net.core.rmem_max is too small for the backlog")
    send(12_000)
    with closing(choose_engine("native").receiver(pair[1], ReceiverConfig(MS, 0))) as receiver:
        wait_for(lambda: not pair[1].getsockopt(socket.IPPROTO_UDP, udp_gro))
        for _ in range(10):
            time.sleep(0.01)
            send(100)
        wait_for(lambda: receiver.read(0).totals.datagrams == sent)
        totals = receiver.read(0).totals
    assert (totals.payload_bytes, totals.strays) == (sent * 100, 0)
