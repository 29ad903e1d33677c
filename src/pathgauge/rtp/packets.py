"""RTP packets as the capture's reader gives them: one at a time, or many as columns."""

from collections.abc import Iterator, Sequence
from itertools import compress
from operator import sub
from typing import NamedTuple

from pathgauge.capture.rows import MAX_ROW_PAYLOAD_BYTES, RTP_ROW

ROW_BYTES = RTP_ROW.size
MARKER = 0x80  # beside the payload type (RFC 3550 §5.1)
_WITHOUT_MARKER = bytes(value & ~MARKER for value in range(256))
Rows = bytes | bytearray


class Packet(NamedTuple):
    arrival_ns: int
    timestamp: int
    sequence: int
    marker_and_type: int
    size_and_fragment: int

    @property
    def payload_type(self) -> int:
        return self.marker_and_type & ~MARKER

    @property
    def payload_bytes(self) -> int:
        return self.size_and_fragment & MAX_ROW_PAYLOAD_BYTES


def each_packet(rows: Rows) -> Iterator[Packet]:
    return map(Packet._make, RTP_ROW.iter_unpack(rows))


def packet_at(rows: Rows, index: int) -> Packet:
    return Packet._make(RTP_ROW.unpack_from(rows, index * ROW_BYTES))


def arrivals_ns(rows: Rows) -> list[int]:
    return memoryview(rows).cast("q")[::2].tolist()


def timestamps(rows: Rows) -> list[int]:
    return memoryview(rows).cast("I")[2::4].tolist()


def sequences(rows: Rows) -> list[int]:
    return memoryview(rows).cast("H")[6::8].tolist()


def markers_and_types(rows: Rows) -> bytes:
    return bytes(rows[14::ROW_BYTES])


def payload_types(rows: Rows) -> bytes:
    return markers_and_types(rows).translate(_WITHOUT_MARKER)


def has_fragments(rows: Rows) -> bool:
    return not rows[15::ROW_BYTES].isascii()


def only(rows: Rows, is_kept: bytes) -> bytes:
    kept = compress(range(0, len(rows), ROW_BYTES), is_kept)
    return b"".join([rows[at : at + ROW_BYTES] for at in kept])


def sequence_step(later: int, earlier: int) -> int:
    return (later - earlier + 0x8000) % 0x1_0000 - 0x8000


def timestamp_step(later: int, earlier: int) -> int:
    return (later - earlier + 0x8000_0000) % 0x1_0000_0000 - 0x8000_0000


def steps(values: Sequence[int], previous: int) -> list[int]:
    return list(map(sub, values, [previous, *values]))


def timestamp_steps(values: Sequence[int], previous: int) -> list[int]:
    found = steps(values, previous)
    distinct = set(found)
    if max(distinct) < 0x8000_0000 and min(distinct) >= -0x8000_0000:
        return found
    return [timestamp_step(step, 0) for step in found]
