"""Burst/Gap Discard blocks (RFC 7003) in a compound RTCP packet."""

from collections.abc import Iterator
from struct import unpack_from
from typing import Literal

from pathgauge.base.units import to_datetime
from pathgauge.captures.reader.rows import Piece, endpoints_of
from pathgauge.captures.rtp.results import XrBlock

_XR, _MEASUREMENT_INFORMATION, _DISCARD = 207, 14, 21
_DISCARD_AS_PRINTED = 20  # RFC 7003's misprint; the true type 20 (RFC 6958) is longer
_INTERVAL, _CUMULATIVE = 2, 3


def _size_bytes(data: bytes, at: int = 0) -> int:
    return 4 + 4 * int.from_bytes(data[at + 2 : at + 4])


def _split(data: bytes) -> list[bytes]:
    """Packets, or blocks. None at all unless their lengths add up (RFC 3550 §A.2)."""
    parts, at = [], 0
    while at < len(data):
        parts.append(data[at : at + _size_bytes(data, at)])
        at += _size_bytes(data, at)
    return parts if at == len(data) else []


def _count(field: bytes) -> int | Literal["over_range", "unavailable"]:
    value = int.from_bytes(field)
    if value < 0xFFFFFE:
        return value
    return "over_range" if value == 0xFFFFFE else "unavailable"


def is_readable(datagram: Piece) -> bool:
    """Not if it is cut short, or encrypted: SRTCP's trailer and cipher break the lengths."""
    packets = _split(datagram.payload)
    is_whole = len(datagram.payload) == datagram.sent_bytes
    return is_whole and bool(packets) and all(packet[0] >> 6 == 2 for packet in packets)


def discard_blocks(datagram: Piece) -> Iterator[XrBlock | None]:
    """None stands for a block that RFC 7003 §3 has its receiver drop."""
    blocks = [
        (int.from_bytes(packet[4:8]), block)
        for packet in _split(datagram.payload)
        if packet[1] == _XR
        for block in _split(packet[8 : -packet[-1] if packet[0] & 0x20 else None])
    ]
    periods = {
        block[4:8]: block
        for _, block in blocks
        if block[0] == _MEASUREMENT_INFORMATION and len(block) == 32
    }
    for reporter_ssrc, block in blocks:
        if block[0] != _DISCARD and (block[0], len(block)) != (_DISCARD_AS_PRINTED, 16):
            continue
        span, period = block[1] >> 6, periods.get(block[4:8])
        if len(block) != 16 or span not in (_INTERVAL, _CUMULATIVE) or period is None:
            yield None
            continue
        first, interval_first, last, interval, cumulative = unpack_from("!HIIIQ", period, 10)
        source, destination = endpoints_of(datagram.key)
        yield XrBlock(
            time=to_datetime(datagram.time_ns),
            source=str(source),
            destination=str(destination),
            reporter_ssrc=reporter_ssrc,
            ssrc=int.from_bytes(block[4:8]),
            cumulative=span == _CUMULATIVE,
            gmin=block[8],
            discarded_in_bursts=_count(block[9:12]),
            expected_in_bursts=_count(block[12:15]),
            first_sequence=first,
            interval_first_sequence=interval_first,
            last_sequence=last,
            interval_s=round(interval / 2**16, 6),
            cumulative_s=round(cumulative / 2**32, 9),
        )
