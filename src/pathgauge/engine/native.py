"""The native engine: the C extension's plain tuples, as the engine interface."""

import os
from array import array
from collections.abc import Callable
from ipaddress import ip_address
from socket import socket

from msgspec.structs import astuple

from pathgauge.base.statistics import Spread
from pathgauge.engine import _native
from pathgauge.engine.interface import Engine
from pathgauge.engine.rows import Rows
from pathgauge.metrics.capacity.counts import (
    Counts,
    Interval,
    ReceiverConfig,
    ReceiverReading,
    Totals,
)
from pathgauge.metrics.capacity.load import SenderConfig, SenderReading, Steering


class NativeSender:
    def __init__(self, sock: socket, config: SenderConfig) -> None:
        self._flow = _native.open_sender(
            sock.fileno(),
            config.header_bytes,
            config.wall_offset_ns,
            config.first_sequence,
            config.checksum,
            config.random_payload,
        )

    def steer(self, steering: Steering) -> None:
        _native.steer(self._flow, *astuple(steering))  # it takes the fields in their order

    def read(self, first_slot: int) -> SenderReading:
        return SenderReading(*_native.read_sender(self._flow, first_slot))

    def close(self) -> None:
        _native.close(self._flow)


def _counts(raw: "_native._Counts") -> Counts:
    numbers, delay_variation, round_trip = raw
    return Counts(*numbers, Spread(*delay_variation), Spread(*round_trip))


class NativeReceiver:
    def __init__(self, sock: socket, config: ReceiverConfig) -> None:
        self._flow = _native.open_receiver(
            sock.fileno(),
            config.interval_ns,
            config.wall_offset_ns,
            config.first_sequence,
            config.checksum,
            config.rows != "none",
            config.rows == "all",
        )
        self._may_skip = False
        self._finished: list[Interval] = []

    def read(self, first_interval: int) -> ReceiverReading:
        totals, trial, intervals, drained_ns = _native.read_receiver(
            self._flow, first_interval, self._may_skip
        )
        if intervals is not None:  # most readings repeat the newest sub-interval
            self._finished = [Interval(at, length_ns, _counts(e)) for at, length_ns, e in intervals]
            # The caller corrects the local drops in place, so those are made anew each time.
            self._may_skip = not any(each.counts.local_drops for each in self._finished)
        return ReceiverReading(Totals(*totals), _counts(trial), self._finished, drained_ns)

    def take_rows(self) -> Rows:
        return Rows(*_native.take_rows(self._flow))

    def close(self) -> None:
        _native.close(self._flow)


class NativeInbox:
    def __init__(self) -> None:
        self._descriptors = array("i")

    def add(self, sock: socket) -> None:
        self._descriptors.append(sock.fileno())

    def remove(self, sock: socket) -> None:
        self._descriptors.remove(sock.fileno())

    def take(self) -> list[tuple[int, bytes, int]]:
        return _native.read_inbox(self._descriptors)


NATIVE = Engine("native", NativeSender, NativeReceiver, NativeInbox)


# From a probe, its sender's address, and the wall and monotonic times, to the secret that signed
# it. And from that secret and a reply, to the reply's HMAC, and to that of its TLVs.
_Digest = Callable[[bytes, bytes], bytes]
Signer = tuple[Callable[[bytes, bytes, int, int], bytes | None], _Digest, _Digest]


class NativeReflection:
    """Answers STAMP probes, on the caller's thread."""

    _CAUSES = (
        *("", "bad_source", "bad_destination", "too_short", "rate_limit", "loop", "not_authentic"),
    )

    def __init__(
        self, max_per_s: float, port: int, max_dscp: int, is_open: bool, signer: Signer | None
    ) -> None:
        seed = int.from_bytes(os.urandom(8))
        self._state, self._signer = (
            _native.open_reflection(max_per_s, seed, not is_open, port, max_dscp),
            signer or (),
        )

    def answer(self, sock: socket, error_estimate: int) -> list[tuple[tuple[str, int], str, int]]:
        """Returns the drops: the latest sender, the cause and the count."""
        drops = _native.reflect_waiting(self._state, sock.fileno(), error_estimate, *self._signer)
        return [
            ((str(ip_address(host)), port), self._CAUSES[cause], count)
            for cause, count, host, port in drops
        ]
