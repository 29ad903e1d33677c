"""The native engine: the C extension's plain tuples, as the engine interface."""

from socket import socket

from pathgauge.capacity.counts import (
    Counts,
    Interval,
    ReceiverConfig,
    ReceiverReading,
    Spread,
    Totals,
)
from pathgauge.capacity.load import SenderConfig, SenderReading, Steering
from pathgauge.engine import _native
from pathgauge.engine.interface import Engine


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
        _native.steer(
            self._flow,
            steering.streams,
            steering.until_ns,
            steering.echo_ns,
            steering.echo_arrival_ns,
            steering.status_gaps,
            steering.stop,
            steering.rx_stopped,
        )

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
        )

    def read(self, first_interval: int) -> ReceiverReading:
        totals, trial, intervals, drained_ns = _native.read_receiver(self._flow, first_interval)
        finished = [Interval(index, length_ns, _counts(raw)) for index, length_ns, raw in intervals]
        return ReceiverReading(Totals(*totals), _counts(trial), finished, drained_ns)

    def close(self) -> None:
        _native.close(self._flow)


NATIVE = Engine("native", NativeSender, NativeReceiver)
