"""A stream's latest packets in sequence order, packed into 24 bytes each."""

from array import array
from bisect import bisect_left
from collections.abc import Sequence

from pathgauge.captures.reader.rows import RTP_ROW
from pathgauge.captures.rtp.packets import ROW_BYTES, Packet, Rows, packet_at


class Window:
    def __init__(self) -> None:
        self._sequences = array("q")  # extended past each wrap
        self._rows = bytearray()

    def __len__(self) -> int:
        return len(self._sequences)

    def find(self, sequence: int) -> Packet | None:
        at = bisect_left(self._sequences, sequence)
        is_held = at < len(self._sequences) and self._sequences[at] == sequence
        return packet_at(self._rows, at) if is_held else None

    def insert(self, sequence: int, packet: Packet) -> None:
        at = bisect_left(self._sequences, sequence)
        self._sequences.insert(at, sequence)
        self._rows[at * ROW_BYTES : at * ROW_BYTES] = RTP_ROW.pack(*packet)

    def replace(self, sequence: int, packet: Packet) -> None:
        RTP_ROW.pack_into(self._rows, bisect_left(self._sequences, sequence) * ROW_BYTES, *packet)

    def extend(self, sequences: bytes, rows: Rows) -> None:
        self._sequences.frombytes(sequences)
        self._rows += rows

    def take(self, count: int) -> tuple[Sequence[int], Rows]:
        """Removes the oldest packets."""
        taken = self._sequences[:count], self._rows[: count * ROW_BYTES]
        del self._sequences[:count], self._rows[: count * ROW_BYTES]
        return taken
