"""A stream's latest packets in sequence order, packed into 22 bytes each."""

from array import array
from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

from pathgauge.rtp.packets import Packet


class Held(NamedTuple):
    sequence: int  # extended past each wrap
    arrival_ns: int
    timestamp: int
    payload_type: int
    payload_bytes: int  # 255 for more


class Window:
    def __init__(self) -> None:
        self._columns = [array(code) for code in "qqIBB"]

    def __len__(self) -> int:
        return len(self._columns[0])

    def rows(self, start: int = 0, stop: int | None = None) -> Iterator[Held]:
        columns = (column[start:stop] for column in self._columns)
        return map(Held._make, zip(*columns, strict=True))

    def timestamp_of(self, sequence: int) -> int | None:
        at = bisect_left(self._columns[0], sequence)
        is_held = at < len(self) and self._columns[0][at] == sequence
        return self._columns[2][at] if is_held else None

    def add(self, sequence: int, packet: Packet) -> None:
        at, size_bytes = bisect_left(self._columns[0], sequence), min(packet.payload_bytes, 255)
        row = (sequence, packet.arrival_ns, packet.timestamp, packet.payload_type, size_bytes)
        for column, value in zip(self._columns, row, strict=True):
            column.insert(at, value)

    def add_copy(self, sequence: int, arrival_ns: int) -> None:
        """The earliest copy counts, and a file of several interfaces need not list it first."""
        at, arrivals_ns = bisect_left(self._columns[0], sequence), self._columns[1]
        arrivals_ns[at] = min(arrivals_ns[at], arrival_ns)

    def drop(self, count: int) -> None:
        for column in self._columns:
            del column[:count]
