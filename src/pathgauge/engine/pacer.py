"""Sends Load PDUs when they are due, without a socket or a clock. c/pacer.c keeps the same rules.

Each stream earns credit with time and spends it in batches of at most 1 ms of its rate, so
that bursts do not overflow a small buffer. After a stall it catches up at twice the rate, by
at most 15 ms; the rest is shortfall.
"""

import errno
from collections import deque
from collections.abc import Callable
from random import randbytes

from msgspec import Struct

from pathgauge.base.units import NS_PER_S
from pathgauge.engine.load_header import pack_header
from pathgauge.metrics.capacity.load import (
    LOAD_HEADER_BYTES,
    SLOT_NS,
    SenderConfig,
    SenderReading,
    Steering,
    Stream,
)

_MAX_BACKLOG_S = 0.015  # catching up on a longer stall would overflow a small buffer
_MAX_BATCH = 52  # as many datagrams of the default size as fit into 64 KB
_KEPT_SLOTS = 256  # 12.8 s, far longer than the time between two readings


class _Transmitter(Struct):
    """The token bucket of one stream."""

    stream: Stream
    credit: float  # datagrams owed
    not_before_ns: int = 0

    @property
    def batch(self) -> int:
        return max(1, min(int(self.stream.datagrams_per_s / 1000), _MAX_BATCH))


class Pacer:
    def __init__(self, config: SenderConfig, now_ns: int) -> None:
        self._config = config
        self._steering = Steering((), 0)
        self._transmitters: list[_Transmitter] = []
        self._started_ns = self._accrued_ns = now_ns
        self._slots = deque([[0, 0]], maxlen=_KEPT_SLOTS)
        self._open_slot = 0
        self._datagrams = self._ip_bytes = self._stop_datagrams = 0
        self._refused_sends = self._oversize_sends = 0
        self._expired = False

    def steer(self, steering: Steering, now_ns: int) -> None:
        self._accrue(now_ns)
        if steering.stop != self._steering.stop or not self._transmitters:
            self._transmitters = list(map(_Transmitter, steering.streams, (1.0, 0.0, 0.0)))
        elif steering.streams != self._steering.streams:
            credits = [tx.credit for tx in self._transmitters] + [0.0, 0.0]
            self._transmitters = list(map(_Transmitter, steering.streams, credits))
        self._steering = steering

    def send_due(self, send: Callable[[bytes], object], now_ns: int) -> int | None:
        """Send at most one batch of each stream. Returns when to be called again, if ever."""
        if self._transmitters and now_ns >= self._steering.until_ns:
            self._expired = True
        if self._expired:
            return None
        self._accrue(now_ns)
        for tx in self._transmitters:
            if now_ns >= tx.not_before_ns and tx.credit >= tx.batch:
                self._send_batch(tx, send, now_ns)
        return min((self._due_ns(tx) for tx in self._transmitters), default=None)

    def read(self, first_slot: int) -> SenderReading:
        oldest = self._open_slot - len(self._slots) + 1
        first_slot = max(first_slot, oldest)
        return SenderReading(
            first_slot,
            [(sent, missed) for sent, missed in list(self._slots)[first_slot - oldest : -1]],
            self._datagrams,
            self._ip_bytes,
            self._stop_datagrams,
            self._refused_sends,
            self._oversize_sends,
            self._expired,
        )

    def _due_ns(self, tx: _Transmitter) -> int:
        wait_ns = (tx.batch - tx.credit) * NS_PER_S / tx.stream.datagrams_per_s
        return max(self._accrued_ns + int(wait_ns) + 1, tx.not_before_ns)

    def _accrue(self, now_ns: int) -> None:
        elapsed_s = max(0, now_ns - self._accrued_ns) / NS_PER_S
        self._accrued_ns = max(now_ns, self._accrued_ns)
        while self._open_slot < (now_ns - self._started_ns) // SLOT_NS:
            self._slots.append([0, 0])
            self._open_slot += 1
        for tx in self._transmitters:
            most = tx.batch + tx.stream.datagrams_per_s * _MAX_BACKLOG_S
            tx.credit += elapsed_s * tx.stream.datagrams_per_s
            if tx.credit > most:
                packet_bytes = tx.stream.payload_bytes + self._config.header_bytes
                self._slots[-1][1] += int((tx.credit - most) * packet_bytes)
                tx.credit = most

    def _send_batch(self, tx: _Transmitter, send: Callable[[bytes], object], now_ns: int) -> None:
        config, length = self._config, tx.stream.payload_bytes
        filler = randbytes if config.random_payload else bytes
        sent = 0
        try:
            for _ in range(tx.batch):
                sequence = config.first_sequence + self._datagrams + sent
                header = pack_header(config, self._steering, sequence, length, now_ns)
                send(header + filler(length - LOAD_HEADER_BYTES))
                sent += 1
        except OSError as error:
            # What the kernel refused uses no sequence number: it is back-pressure, not loss.
            # Other errors are pending ICMP messages; the timeouts judge those.
            self._oversize_sends += error.errno == errno.EMSGSIZE
            self._refused_sends += error.errno in (errno.EWOULDBLOCK, errno.ENOBUFS)
        ip_bytes = sent * (length + config.header_bytes)
        self._datagrams += sent
        self._stop_datagrams += sent if self._steering.stop else 0
        self._ip_bytes += ip_bytes
        self._slots[-1][0] += ip_bytes
        tx.credit -= sent
        tx.not_before_ns = now_ns + int(tx.batch * NS_PER_S / 2 / tx.stream.datagrams_per_s)
