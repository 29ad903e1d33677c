"""Counts the packets that never reached the capture point, by their IPv4 identification.

Sequence numbers cannot show a retransmission that was lost in turn. Many senders, Linux among them,
number the packets of each connection, and those numbers can.
"""

from pathgauge.base.units import NS_PER_MS
from pathgauge.captures.reader.rows import Segment

_TIMER_NS = 10 * NS_PER_MS  # a longer silence may be the wait for a retransmission timer
_MAX_SKIPPED_SHARE = 0.01  # outside loss recovery; with more, the counter serves other traffic too


class IpIds:
    __slots__ = ("_calm_packets", "_calm_skips", "_last_ns", "_missing", "_next")

    def __init__(self) -> None:
        self._next: int | None = None
        self._last_ns = self._missing = self._calm_packets = self._calm_skips = 0

    def add(self, segment: Segment, packets: int, has_gaps: bool) -> None:
        ip_id, quiet_ns, self._last_ns = (
            segment.ip_id,
            segment.time_ns - self._last_ns,
            segment.time_ns,
        )
        step = 0 if self._next is None else (ip_id - self._next + 0x8000) % 0x1_0000 - 0x8000
        if step >= 0:
            self._next = ip_id + packets
        if has_gaps or (quiet_ns > _TIMER_NS and segment.payload_bytes):
            self._missing += step if step >= 0 else -packets
        else:
            self._calm_packets += packets
            self._calm_skips += step != 0

    def further_losses(self, in_gaps: int, uncaptured: int) -> int:
        """Beyond those that gaps in the sequence numbers showed. 0 unless the ids make sense."""
        further = self._missing - in_gaps - uncaptured
        is_sound = self._calm_skips <= max(1, _MAX_SKIPPED_SHARE * self._calm_packets)
        return further if is_sound and 0 < further <= in_gaps else 0
