"""Where a receiver's jitter buffer would put its schedule, and when it would move it.

A packet's transit is its arrival less its timestamp. The anchor is the transit of a packet that
waits for exactly the buffer's delay. A real receiver finds it by trial. We can look ahead instead.
"""

from array import array
from statistics import median_low
from typing import NamedTuple

from pathgauge.base.units import NS_PER_S

LOOKAHEAD_PACKETS = 512  # ten seconds of speech
_LEAST_PACKETS = 3  # with fewer, one odd packet would set the schedule
_OPENING_NS = NS_PER_S  # a receiver settles within this time
_LASTING_NS = 10 * NS_PER_S  # a delay that ends sooner is a queue, and costs its discards
_LEAST_LASTING_NS = NS_PER_S // 2  # where the stream ends before it shows more
_MAX_CLOCK_ERROR = 0.001  # ten times that of a poor crystal


class Move(NamedTuple):
    anchor_ns: float
    is_explained: bool  # by a pause, a new route or an ordinary clock error


class Upcoming:
    """The media packets that have not been judged yet, in sequence order."""

    def __init__(self) -> None:
        self.sequences, self.arrivals_ns, self.transits_ns = array("q"), array("q"), array("d")

    def drop(self, count: int) -> None:
        del self.sequences[:count], self.arrivals_ns[:count], self.transits_ns[:count]

    def _following(self, start: int, span_ns: int, end: int | None = None) -> list[float]:
        """The transits of the packets from `start` that arrive within a span of it."""
        end = min(
            start + LOOKAHEAD_PACKETS, max(end or len(self.sequences), start + _LEAST_PACKETS)
        )
        until_ns = self.arrivals_ns[start] + span_ns
        pairs = zip(self.arrivals_ns[start:end], self.transits_ns[start:end], strict=True)
        return [transit_ns for arrival_ns, transit_ns in pairs if arrival_ns <= until_ns]

    def opening_anchor_ns(self, start: int, end: int | None, buffer_ns: int) -> float:
        """For a talkspurt: the first packet to arrive, unless it was late itself."""
        transits_ns = self._following(start, _OPENING_NS, end)
        near = slice(start, start + len(transits_ns))
        _, first_ns = min(zip(self.arrivals_ns[near], self.transits_ns[near], strict=True))
        prompt_ns = sorted(transits_ns)[len(transits_ns) // 4]
        return prompt_ns if first_ns - prompt_ns > buffer_ns / 2 else first_ns

    def lasting_move(
        self, at: int, anchor_ns: float, anchored_ns: int, before_ns: float, buffer_ns: int
    ) -> Move | None:
        """For a packet outside the buffer: where the delay has gone, if it stays there.

        `before_ns` is the transit of the last packet that was played.
        """
        if self.transits_ns[at] < anchor_ns:
            soon_ns = self._following(at, _OPENING_NS)
            if len(soon_ns) < _LEAST_PACKETS or anchor_ns - median_low(soon_ns) <= buffer_ns / 2:
                return None
        else:
            limit_ns, end = anchor_ns + buffer_ns / 2, at + LOOKAHEAD_PACKETS
            if not self._stays_above(at, min(end, len(self.sequences)), limit_ns):
                return None
        new_ns = self.opening_anchor_ns(at, None, buffer_ns)
        if self.transits_ns[at] > anchor_ns:  # the packet itself is at the top of the jitter
            new_ns = min(new_ns, median_low(self._following(at, _OPENING_NS)))
        is_abrupt = abs(new_ns - before_ns) > buffer_ns / 2
        drift_ns = _MAX_CLOCK_ERROR * (self.arrivals_ns[at] - anchored_ns)
        return Move(new_ns, is_abrupt or abs(new_ns - anchor_ns) <= drift_ns)

    def _stays_above(self, start: int, end: int, limit_ns: float) -> bool:
        from_ns = self.arrivals_ns[start]
        for at in range(start, end):
            if self.arrivals_ns[at] - from_ns > _LASTING_NS:
                return at - start >= _LEAST_PACKETS
            if self.transits_ns[at] <= limit_ns:
                return False
        return (
            end - start >= _LEAST_PACKETS
            and self.arrivals_ns[end - 1] - from_ns >= _LEAST_LASTING_NS
        )
