"""Tells RTP streams from other UDP, within fixed bounds."""

from collections import OrderedDict
from itertools import pairwise

from pathgauge.base.units import NS_PER_S
from pathgauge.captures.reader.rows import endpoints_of
from pathgauge.captures.rtp import packets
from pathgauge.captures.rtp.ordering import NEAR_PACKETS
from pathgauge.captures.rtp.packets import ROW_BYTES, Rows, sequence_step
from pathgauge.captures.rtp.settings import Settings
from pathgauge.captures.rtp.stream import StreamMeter
from pathgauge.captures.sip.calls import Calls

# These three limits bound the memory that a capture can take.
MAX_STREAMS = 2000
MAX_CANDIDATES = 10_000
_HELD_PACKETS = 16
_STEPS_NEEDED = 3  # other UDP seldom imitates this many consecutive sequence numbers


def _find_start(rows: Rows) -> int | None:
    """Where a stream starts. Stricter than RFC 3550 §A.1, whose receiver knows that RTP comes."""
    numbers, kinds = packets.sequences(rows), packets.payload_types(rows)
    in_step: list[int] = []
    for at, (earlier, later) in enumerate(pairwise(numbers), 1):
        if 0 < sequence_step(later, earlier) <= NEAR_PACKETS and kinds[at] == kinds[at - 1]:
            in_step.append(at)
            start = max(0, at + 1 - _HELD_PACKETS)
            is_often = len(in_step) >= _STEPS_NEEDED and in_step[-_STEPS_NEEDED] > start
            if is_often and len(set(numbers[start : at + 1])) > _STEPS_NEEDED:
                return start
    return None


class Finder:
    def __init__(self, settings: Settings, calls: Calls) -> None:
        self._settings, self._calls = settings, calls
        self._candidates: OrderedDict[bytes, Rows] = OrderedDict()
        self.streams: dict[bytes, StreamMeter] = {}
        self.host_pairs: set[frozenset[bytes]] = set()
        self.has_too_many_streams = self.has_too_many_candidates = False

    def add_candidate(self, key: bytes, rows: Rows) -> None:
        rows = self._candidates.pop(key, b"") + rows
        if len(rows) > _STEPS_NEEDED * ROW_BYTES and (start := _find_start(rows)) is not None:
            self._add_stream(key, rows[start * ROW_BYTES :])
            return
        self._candidates[key] = rows[-(_HELD_PACKETS - 1) * ROW_BYTES :]
        if len(self._candidates) > MAX_CANDIDATES:
            _, oldest = self._candidates.popitem(last=False)
            # A candidate that has been quiet for a second was probably not an RTP stream.
            quiet_ns = packets.arrivals_ns(rows)[-1] - packets.arrivals_ns(oldest)[-1]
            self.has_too_many_candidates |= quiet_ns < NS_PER_S

    def add_announced(self) -> None:
        """At the end: a few packets to a port that SDP announced are a stream too."""
        for key, rows in self._candidates.items():
            if any(map(self._calls.announces, endpoints_of(key))):
                self._add_stream(key, rows)

    def _add_stream(self, key: bytes, rows: Rows) -> None:
        if len(self.streams) == MAX_STREAMS:
            self.has_too_many_streams = True
            return
        self.streams[key] = StreamMeter(key, self._settings, self._calls, rows)
        self.host_pairs.add(frozenset(each.address for each in endpoints_of(key)))
