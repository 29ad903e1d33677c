"""RTP packets as the capture's reader gives them: one at a time, or many as columns."""

from array import array
from collections.abc import Iterator
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

from pathgauge.captures.reader.rows import MAX_ROW_PAYLOAD_BYTES, RTP_ROW
from pathgauge.captures.reader.rows import Rows as Rows

if TYPE_CHECKING:
    from pathgauge.captures.reader import columns as columns
else:
    try:
        from pathgauge.captures.reader import _native as columns
    except ImportError:
        from pathgauge.captures.reader import columns  # noqa: F401

ROW_BYTES = RTP_ROW.size
MARKER = 0x80  # beside the payload type (RFC 3550 §5.1)
_WITHOUT_MARKER = bytes(value & ~MARKER for value in range(256))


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


def arrivals_ns(rows: Rows) -> "array[int]":
    return array("q", memoryview(rows).cast("q")[::2].tobytes())


def timestamps(rows: Rows) -> "array[int]":
    return array("I", memoryview(rows).cast("I")[2::4].tobytes())


def sequences(rows: Rows) -> "array[int]":
    return array("H", memoryview(rows).cast("H")[6::8].tobytes())


def markers_and_types(rows: Rows) -> bytes:
    return bytes(rows[14::ROW_BYTES])


def payload_types(rows: Rows) -> bytes:
    return markers_and_types(rows).translate(_WITHOUT_MARKER)


def has_fragments(rows: Rows) -> bool:
    return not rows[15::ROW_BYTES].isascii()


def only(rows: Rows, is_kept: bytes) -> Rows:
    if 0 not in is_kept:
        return rows
    kept = compress(range(0, len(rows), ROW_BYTES), is_kept)
    return b"".join([rows[at : at + ROW_BYTES] for at in kept])


def sequence_step(later: int, earlier: int) -> int:
    return (later - earlier + 0x8000) % 0x1_0000 - 0x8000
