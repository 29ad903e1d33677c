"""A bounded log of single datagrams, for export. c/rows.h is the same log in C."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

MAX_ROWS = 16_384  # between two readings
_ROW = struct.Struct("8q")


class Row(NamedTuple):
    sequence: int
    payload_bytes: int
    traffic_class: int  # -1 if unknown
    sent_ns: int  # by the sender's wall clock
    arrival_ns: int  # by ours
    echo_ns: int  # the echoed Status PDU's send time if this is a round-trip sample, else 0
    held_ms: int
    status_gaps: int


class Rows(NamedTuple):
    """Still packed, so that taking them costs the test next to nothing."""

    packed: bytes = b""
    dropped: int = 0

    @property
    def kept(self) -> int:
        return len(self.packed) // _ROW.size

    @property
    def has_status_gaps(self) -> bool:
        fields = len(Row._fields)
        return any(memoryview(self.packed).cast("q")[fields - 1 :: fields])

    def unpack(self) -> Iterator[Row]:
        return map(Row._make, _ROW.iter_unpack(self.packed))


class RowLog:
    def __init__(self, every_datagram: bool) -> None:
        self._every_datagram = every_datagram
        self._rows: list[bytes] = []
        self._dropped = 0

    def add(self, row: Row) -> None:
        if not row.echo_ns and not self._every_datagram:
            return
        if len(self._rows) < MAX_ROWS:
            self._rows.append(_ROW.pack(*row))
        else:
            self._dropped += 1

    def take(self) -> Rows:
        taken = Rows(b"".join(self._rows), self._dropped)
        self._rows, self._dropped = [], 0
        return taken
