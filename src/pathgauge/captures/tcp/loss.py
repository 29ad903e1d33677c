"""One direction's sequence space: what was lost before the capture point, and after it.

RFC 8912 §10.3.1. Positions are sequence numbers that are extended past each wrap.
"""

from bisect import bisect_left, bisect_right
from math import gcd
from operator import attrgetter
from typing import NamedTuple

from pathgauge.captures.reader.rows import HAS_TIMESTAMPS, Segment, serial_step
from pathgauge.captures.tcp.ip_ids import IpIds
from pathgauge.captures.tcp.results import TcpDirection
from pathgauge.captures.tcp.segments import PSH

MAX_GAPS = MAX_REPEATS = 4096  # that are remembered; the oldest are settled first
_LEAST_SIGNS_OF_REORDERING = 3  # with fewer, an ACK without news is likelier a window update
_LEAST_MSS_BYTES = 536  # RFC 9293 §3.7.1
_MAX_WINDOW_BYTES = 1 << 30  # RFC 7323 §2.3: a segment further off is not of this connection


class _Gap(NamedTuple):
    start: int
    end: int
    opened_ns: int
    ts_value: int | None  # of the segment that showed it


class _Repeat(NamedTuple):
    """A segment that was counted as the retransmission of a loss."""

    start: int
    end: int
    ts_value: int
    filled_gap: bool


_START = attrgetter("start")


class Loss:
    def __init__(self, first: int) -> None:
        self.first = self.next = self._acknowledged = first
        self._gaps: list[_Gap] = []
        self._repeats: list[_Repeat] = []
        self._common_bytes = self._largest_bytes = 0
        self._ip_ids, self._newest_ts_value = IpIds(), 0
        self.mss_bytes: int | None = None  # as the handshake allows
        self.packets = self._bytes = self._before = self._after = 0
        self._reordered = self._needless = self._uncaptured = self._refused = 0

    @property
    def has_gaps(self) -> bool:
        return bool(self._gaps)

    @property
    def is_all_acknowledged(self) -> bool:
        return self._acknowledged >= self.next

    def position(self, sequence: int) -> int | None:
        step = serial_step(sequence, self.next)
        return self.next + step if abs(step) <= _MAX_WINDOW_BYTES else None

    def _count(self, size_bytes: int) -> int:
        """Offloads merge segments before the capture sees them, and each counts."""
        common_bytes = self._common_bytes if self._common_bytes >= _LEAST_MSS_BYTES else 0
        return -(-size_bytes // (self.mss_bytes or common_bytes or self._largest_bytes or 1460))

    def add(self, segment: Segment, start: int, round_trip_ns: int) -> bool:
        """A segment with payload. Returns whether all of it is beyond what was seen before."""
        size_bytes = segment.payload_bytes
        if self.mss_bytes is None:
            self._largest_bytes = max(self._largest_bytes, size_bytes)
            if size_bytes >= _LEAST_MSS_BYTES and not segment.traits & PSH:
                self._common_bytes = gcd(self._common_bytes, size_bytes)
        count = 1 if size_bytes <= (self.mss_bytes or 0) else self._count(size_bytes)
        self.packets += count
        self._ip_ids.add(segment, count, bool(self._gaps) or start != self.next)
        end, is_new = start + size_bytes, start >= self.next
        if not is_new:
            self._add_old(segment, start, min(end, self.next), round_trip_ns)
        if end > self.next:
            self.reach(segment, start)
            self._bytes += end - self.next
            self.next, self._newest_ts_value = end, segment.ts_value
        return is_new

    def add_empty(self, segment: Segment) -> None:
        self._ip_ids.add(segment, 1, bool(self._gaps))

    def reach(self, segment: Segment, position: int) -> None:
        """A segment shows that everything before a position has been sent."""
        if position > self.next:
            ts_value = segment.ts_value if segment.traits & HAS_TIMESTAMPS else None
            self._gaps.append(_Gap(self.next, position, segment.time_ns, ts_value))
            self._bytes += position - self.next
            self.next = position
            self._limit_gaps()

    def _limit_gaps(self) -> None:
        if len(self._gaps) > MAX_GAPS:
            oldest = self._gaps.pop(0)
            self._before += self._count(oldest.end - oldest.start)

    def _add_old(self, segment: Segment, start: int, end: int, round_trip_ns: int) -> None:
        low = max(0, bisect_right(self._gaps, start, key=_START) - 1)
        high = bisect_left(self._gaps, end, key=_START)
        touched = [gap for gap in self._gaps[low:high] if gap.end > start]
        for gap in touched:
            filled = _Repeat(max(start, gap.start), min(end, gap.end), segment.ts_value, True)
            if self._is_reordered(segment, gap, round_trip_ns):
                self._reordered += self._count(filled.end - filled.start)
            else:
                self._before += self._count(filled.end - filled.start)
                self._remember(filled)
        if not touched:
            self._add_duplicate(segment, start, end)
            return
        edges = touched[0]._replace(end=start), touched[-1]._replace(start=end)
        self._gaps[high - len(touched) : high] = [gap for gap in edges if gap.start < gap.end]
        self._limit_gaps()

    def _is_reordered(self, segment: Segment, gap: _Gap, round_trip_ns: int) -> bool:
        """RFC 8912 §10.3.1 allows one round trip. Timestamps show better which was sent first."""
        late_ns = segment.time_ns - gap.opened_ns
        if gap.ts_value is None:
            return late_ns < round_trip_ns
        if (step := serial_step(segment.ts_value, gap.ts_value)) > 0:
            return late_ns < round_trip_ns / 2  # too soon for a retransmission
        is_overtaken = serial_step(segment.ts_value, self._newest_ts_value) < 0
        return step < 0 or is_overtaken or late_ns < round_trip_ns

    def _add_duplicate(self, segment: Segment, start: int, end: int) -> None:
        if end <= self.first:  # of something that was sent before the capture began
            return
        at = bisect_right(self._repeats, start, key=_START) - 1
        earlier = self._repeats[at] if at >= 0 and self._repeats[at].end > start else None
        if earlier and earlier.filled_gap and serial_step(segment.ts_value, earlier.ts_value) < 0:
            # The original, which was so late that its own retransmission overtook it.
            count = self._count(earlier.end - earlier.start)
            self._before, self._reordered = self._before - count, self._reordered + count
            del self._repeats[at]
        elif end <= self._acknowledged:
            self._needless += self._count(end - start)
        else:
            start = max(start, self._acknowledged)
            self._after += self._count(end - start)
            self._remember(_Repeat(start, end, segment.ts_value, False))

    def _remember(self, repeat: _Repeat) -> None:
        self._repeats.insert(bisect_right(self._repeats, repeat.start, key=_START), repeat)
        if len(self._repeats) > MAX_REPEATS:
            del self._repeats[0]

    def acknowledge(self, position: int) -> bool:
        """Returns whether the acknowledgment moves the window's left edge (RFC 7323 §4.1)."""
        if position <= self._acknowledged:
            return False
        self._acknowledged = position
        if position > self.next:
            missed_bytes = position - self.next - 1  # the last number may be that of a FIN
            self._uncaptured += self._count(missed_bytes)
            self._bytes += missed_bytes
            self.next = position
        while self._gaps and (gap := self._gaps[0]).start < position:
            self._uncaptured += self._count(min(gap.end, position) - gap.start)
            self._gaps[:1] = [gap._replace(start=position)] if gap.end > position else []
        return True

    def arrived_twice(self, start: int, end: int) -> None:
        """A D-SACK (RFC 2883): the retransmission of these bytes was needless."""
        at = bisect_left(self._repeats, end, key=_START)
        while at and (repeat := self._repeats[at - 1]).end > start and end > start:
            at -= 1
            if not repeat.filled_gap and repeat.start < end:
                low, high = max(start, repeat.start), min(end, repeat.end)
                count = min(self._after, self._count(high - low))
                self._after, self._needless = self._after - count, self._needless + count
                edges = repeat._replace(end=low), repeat._replace(start=high)
                self._repeats[at : at + 1] = [each for each in edges if each.start < each.end]
                end = low

    def arrived_in_vain(self) -> None:
        """An ACK with no news. A receiver refuses a segment that a later one with a newer timestamp
        has overtaken (RFC 7323 §5.3). It is sent again, but the path has only reordered it.
        """
        self._refused += 1

    def finish(self, overdue_ns: int, hop_limit: int | None) -> TcpDirection:
        """A gap that opened before `overdue_ns`, and was never filled, is a loss."""
        unfilled = [gap.end - gap.start for gap in self._gaps if gap.opened_ns <= overdue_ns]
        in_gaps = self._before + sum(map(self._count, unfilled))
        reorders = self._reordered + self._needless >= _LEAST_SIGNS_OF_REORDERING
        refused = min(self._refused, self._after) if reorders else 0
        return TcpDirection(
            packets=self.packets,
            payload_bytes=self._bytes,
            lost_before=in_gaps + self._ip_ids.further_losses(in_gaps, self._uncaptured),
            lost_after=self._after - refused,
            reordered=self._reordered,
            needless_retransmissions=self._needless + refused,
            uncaptured=self._uncaptured,
            hop_limit=hop_limit,
        )
