"""The bytes of a Status PDU (RFC 9946 §8.2, Figure 10).

A server handles thousands a second. Its rate and its sub-interval report are the same in most of
them, so each of those is converted only when it changes.
"""

from functools import cache
from struct import Struct
from struct import error as StructError
from typing import Any

from msgspec.structs import astuple, replace

from pathgauge.base.units import NS_PER_S
from pathgauge.protocols.udpstp.messages import SendingRate, Status, SubIntervalReport

_PDU_ID, _STOP2 = 0xFEED, 2
_NO_VALUE = 0xFFFFFFFF
_RATE = Struct("!7I")
_layout = cache(Struct)  # one copy for all connections stays in the processor's cache
_WORDS = (
    *("sub_interval_number", "lost", "reordered", "duplicates", "delay_min_ms", "delay_max_ms"),
    *("delay_sum_ms", "delay_count", "least_round_trip_ms", "round_trip_variation_ms"),
    *("duration_us", "datagrams", "payload_bytes"),
)


class MalformedError(ValueError):
    """A field holds a value that has no meaning."""


def _word(value: int | None) -> int:
    """A count too large for its 32 bits sticks just under "no value"."""
    return _NO_VALUE if value is None else min(value, _NO_VALUE - 1)


def _pack_report(layout: Struct, report: SubIntervalReport) -> bytes:
    datagrams, payload_bytes, *rest = astuple(report)
    return layout.pack(_word(datagrams), payload_bytes, *map(_word, rest))


def _unpack_report(layout: Struct, data: bytes) -> SubIntervalReport:
    fields: list[Any] = list(layout.unpack(data))
    for least in (6, 10):  # of the delay, and of the round trip's variation
        fields[least] = None if fields[least] == _NO_VALUE else fields[least]
    return SubIntervalReport(*fields)


class StatusBody:
    """It remembers its last conversions, so each connection is best served by one of its own."""

    pdu_id = _PDU_ID

    def __init__(self, report_format: str = "!IQ11I", padding_bytes: int = 3) -> None:
        self._report = _layout(report_format)
        parts = f"{_RATE.size}sI{self._report.size}s"
        self.layout = _layout(f"!HBBI{parts}3Ii4I2IB3x5I{padding_bytes}x")
        # Each is replaced whole, so threads may share one body.
        self._packed_rate: tuple[SendingRate | None, bytes] = None, b""
        self._packed_report: tuple[SubIntervalReport | None, bytes] = None, b""
        self._unpacked_rate = b"", SendingRate()
        self._unpacked_report = b"", SubIntervalReport()

    def pack(self, status: Any) -> bytes:
        try:
            return self._pack(status)
        except StructError:
            limited = {e: _word(value) for e in _WORDS if (value := getattr(status, e)) is not None}
            transit_ms = max(-(2**31), min(status.least_transit_ms, 2**31 - 1))
            return self._pack(replace(status, **limited, least_transit_ms=transit_ms))

    def _pack(self, status: Status) -> bytes:
        min_ms, least_ms = status.delay_min_ms, status.least_round_trip_ms
        variation_ms = status.round_trip_variation_ms
        rate, report = self._packed_rate, self._packed_report
        if status.rate is not rate[0]:
            rate = self._packed_rate = status.rate, _RATE.pack(*astuple(status.rate))
        if (latest := status.sub_interval) is not report[0]:
            report = self._packed_report = latest, _pack_report(self._report, latest)
        return self.layout.pack(
            _PDU_ID,
            _STOP2 if status.stop else 0,
            status.rx_stopped,
            status.number,
            rate[1],
            status.sub_interval_number,
            report[1],
            status.lost,
            status.reordered,
            status.duplicates,
            status.least_transit_ms,
            _NO_VALUE if min_ms is None else min_ms,
            status.delay_max_ms,
            status.delay_sum_ms,
            status.delay_count,
            _NO_VALUE if least_ms is None else least_ms,
            _NO_VALUE if variation_ms is None else variation_ms,
            status.minimum_changed,
            status.duration_us,
            status.datagrams,
            status.payload_bytes,
            status.sent_ns // NS_PER_S,
            status.sent_ns % NS_PER_S,
        )

    def unpack(self, data: bytes) -> Status:
        # fmt: off
        (
            pdu_id, action, rx_stopped, number, rate_bytes, report_number, report_bytes,
            lost, reordered, duplicates, transit_ms, min_ms, max_ms, sum_ms, count,
            least_ms, variation_ms, changed, duration_us, datagrams, payload_bytes, sent_s, sent_ns,
        ) = self.layout.unpack_from(data)
        # fmt: on
        if pdu_id != _PDU_ID or action > _STOP2 or sent_ns >= NS_PER_S:
            raise MalformedError
        rate, report = self._unpacked_rate, self._unpacked_report
        if rate_bytes != rate[0]:
            rate = self._unpacked_rate = rate_bytes, SendingRate(*_RATE.unpack(rate_bytes))
        if report_bytes != report[0]:
            report = self._unpacked_report = (
                report_bytes,
                _unpack_report(self._report, report_bytes),
            )
        return Status(
            action == _STOP2,
            rx_stopped != 0,
            number,
            rate[1],
            report_number,
            report[1],
            lost,
            reordered,
            duplicates,
            transit_ms,
            None if min_ms == _NO_VALUE else min_ms,
            max_ms,
            sum_ms,
            count,
            None if least_ms == _NO_VALUE else least_ms,
            None if variation_ms == _NO_VALUE else variation_ms,
            changed != 0,
            duration_us,
            datagrams,
            payload_bytes,
            sent_s * NS_PER_S + sent_ns,
        )
