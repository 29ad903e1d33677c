"""The bytes of a Status PDU (RFC 9946 §8.2, Figure 10)."""

from operator import attrgetter
from struct import Struct
from struct import error as StructError
from typing import Any

from msgspec.structs import astuple, replace

from pathgauge.base.units import NS_PER_S
from pathgauge.protocols.udpstp.messages import SendingRate, Status, SubIntervalReport

_PDU_ID, _STOP2 = 0xFEED, 2
_NO_VALUE = 0xFFFFFFFF
_RATE = Struct("!7I")

# The format of each field between the PDU's id and its send time, in the order of the wire.
_FORMATS = {
    "stop": "B",
    "rx_stopped": "B",
    "number": "I",
    "rate": f"{_RATE.size}s",
    "sub_interval_number": "I",
    "sub_interval": "{report_bytes}s",  # its size depends on the wire version
    "lost": "I",
    "reordered": "I",
    "duplicates": "I",
    "least_transit_ms": "i",
    "delay_min_ms": "I",
    "delay_max_ms": "I",
    "delay_sum_ms": "I",
    "delay_count": "I",
    "least_round_trip_ms": "I",
    "round_trip_variation_ms": "I",
    "minimum_changed": "?3x",
    "duration_us": "I",
    "datagrams": "I",
    "payload_bytes": "I",
}
assert tuple(_FORMATS) == Status.__struct_fields__[: len(_FORMATS)], "unpack() relies on it"
_in_wire_order = attrgetter(*_FORMATS)
_COUNTS = [name for name, form in _FORMATS.items() if form == "I" and name != "number"]
_OPTIONAL_IN_REPORT = [
    SubIntervalReport.__struct_fields__.index(name)
    for name in ("delay_min_ms", "round_trip_variation_min_ms")
]


class MalformedError(ValueError):
    """A field holds a value that has no meaning."""


def _word(value: int | None) -> int:
    """A count too large for its 32 bits sticks just under "no value"."""
    if value is None:
        return _NO_VALUE
    return value if value < _NO_VALUE else _NO_VALUE - 1


def _optional(word: int) -> int | None:
    return None if word == _NO_VALUE else word


def _within_32_bits(status: Status) -> Status:
    counts = {name: getattr(status, name) for name in _COUNTS}
    limited = {name: _word(count) for name, count in counts.items() if count is not None}
    transit_ms = max(-(2**31), min(status.least_transit_ms, 2**31 - 1))
    return replace(status, **limited, least_transit_ms=transit_ms)


class StatusBody:
    """In both directions, `raw` is a Status whose fields hold the wire's own values."""

    pdu_id = _PDU_ID

    def __init__(self, report_format: str = "!IQ11I", padding_bytes: int = 3) -> None:
        self._report = Struct(report_format)
        fields = "".join(_FORMATS.values()).format(report_bytes=self._report.size)
        self.layout = Struct(f"!H{fields}II{padding_bytes}x")

    def pack(self, status: Any) -> bytes:
        try:
            return self._pack(status)
        except StructError:
            return self._pack(_within_32_bits(status))

    def _pack(self, status: Status) -> bytes:
        raw = replace(
            status,
            stop=_STOP2 if status.stop else 0,
            rate=_RATE.pack(*astuple(status.rate)),
            sub_interval=self._pack_report(status.sub_interval),
            delay_min_ms=_word(status.delay_min_ms),
            least_round_trip_ms=_word(status.least_round_trip_ms),
            round_trip_variation_ms=_word(status.round_trip_variation_ms),
        )
        return self.layout.pack(_PDU_ID, *_in_wire_order(raw), *divmod(status.sent_ns, NS_PER_S))

    def unpack(self, data: bytes) -> Status:
        pdu_id, *fields, sent_s, sent_ns = self.layout.unpack_from(data)
        status = Status(*fields)
        raw: Any = status  # converted in place
        if pdu_id != _PDU_ID or raw.stop > _STOP2 or sent_ns >= NS_PER_S:
            raise MalformedError
        status.stop = raw.stop == _STOP2
        status.rx_stopped = raw.rx_stopped != 0
        status.rate = SendingRate(*_RATE.unpack(raw.rate))
        status.sub_interval = self._unpack_report(raw.sub_interval)
        status.delay_min_ms = _optional(raw.delay_min_ms)
        status.least_round_trip_ms = _optional(raw.least_round_trip_ms)
        status.round_trip_variation_ms = _optional(raw.round_trip_variation_ms)
        status.sent_ns = sent_s * NS_PER_S + sent_ns
        return status

    def _pack_report(self, report: SubIntervalReport) -> bytes:
        datagrams, payload_bytes, *rest = astuple(report)  # only the bytes have 64 bits
        return self._report.pack(_word(datagrams), payload_bytes, *map(_word, rest))

    def _unpack_report(self, data: bytes) -> SubIntervalReport:
        fields: list[Any] = list(self._report.unpack(data))
        for at in _OPTIONAL_IN_REPORT:
            fields[at] = _optional(fields[at])
        return SubIntervalReport(*fields)
