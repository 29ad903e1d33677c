"""A stream's loss, discards and delay variation over time, in a bounded number of slices."""

from array import array
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf

from pathgauge.base.units import NS_PER_S
from pathgauge.captures.rtp import packets
from pathgauge.captures.rtp.results import RtpSlice

MAX_SLICES = 60
_FIRST_WIDTH_PACKETS = 50  # a second of speech; it doubles whenever there are too many slices


@dataclass(slots=True)
class _Slice:
    from_ns: int
    packets: int = 0
    lost: int = 0
    discarded: int = 0
    latest_ns: float = -inf  # against the buffer's schedule


class Timeline:
    """A slice is a range of positions, which count the expected packets across restarts."""

    def __init__(self) -> None:
        self._slices: dict[int, _Slice] = {}
        self._width = _FIRST_WIDTH_PACKETS
        self._offset: int | None = None  # from a sequence number to its position
        self._next_position = 0
        self._earliest_ns = inf

    def add_packets(self, sequences: Sequence[int], arrivals_ns: Sequence[int]) -> None:
        if self._offset is None:
            self._offset = self._next_position - sequences[0]
        while sequences[-1] + self._offset >= self._width * MAX_SLICES:
            self._widen()
        for index, start, end in self._parts(sequences):
            found = self._slices.setdefault(index, _Slice(arrivals_ns[start]))
            next_position = sequences[end - 1] + self._offset + 1
            found.packets += end - start
            found.lost += next_position - self._next_position - (end - start)
            self._next_position = next_position

    def add_lateness(
        self, sequences: Sequence[int], transits_ns: "array[float]", anchor_ns: float
    ) -> None:
        for index, start, end in self._parts(sequences):
            least_ns, most_ns = packets.columns.extremes(transits_ns[start:end])
            found = self._slices[index]
            found.latest_ns = max(found.latest_ns, most_ns - anchor_ns)
            self._earliest_ns = min(self._earliest_ns, least_ns - anchor_ns)

    def add_discard(self, sequence: int) -> None:
        self._slices[(sequence + (self._offset or 0)) // self._width].discarded += 1

    def restart(self) -> None:
        self._offset = None

    def finish(self, started_ns: int) -> list[RtpSlice]:
        return [
            RtpSlice(
                from_s=round((each.from_ns - started_ns) / NS_PER_S, 3),
                packets=each.packets,
                lost=each.lost,
                discarded=each.discarded,
                variation_s=None
                if each.latest_ns == -inf
                else round((each.latest_ns - self._earliest_ns) / NS_PER_S, 6),
            )
            for each in self._slices.values()
        ]

    def _parts(self, sequences: Sequence[int]) -> Iterator[tuple[int, int, int]]:
        """Each slice's index, with the range of the packets that fall in it."""
        start, offset = 0, self._offset or 0
        while start < len(sequences):
            index = (sequences[start] + offset) // self._width
            end = bisect_left(sequences, (index + 1) * self._width - offset, start)
            yield index, start, end
            start = end

    def _widen(self) -> None:
        narrow, self._slices, self._width = self._slices, {}, 2 * self._width
        for index, each in narrow.items():
            if (wide := self._slices.setdefault(index // 2, each)) is not each:
                wide.packets += each.packets
                wide.lost += each.lost
                wide.discarded += each.discarded
                wide.latest_ns = max(wide.latest_ns, each.latest_ns)
