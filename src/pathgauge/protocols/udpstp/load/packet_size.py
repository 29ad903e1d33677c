"""Finds a packet size that passes, where the path drops large packets without an ICMP error.

A receiver sends no Status before its first Load PDU. So if none comes, the server sends its own
size and smaller ones side by side, at under the table's lowest rate, and reads from the reports'
counts which of them arrive. A link that only stalled delivers the full size too.
"""

from pathgauge.metrics.capacity.load import FALLBACK_PACKET_BYTES, Stream
from pathgauge.protocols.udpstp.messages import Status

_DATAGRAMS_PER_S = 18  # of each size, so that all sizes together stay near the lowest rate
_ENOUGH_DATAGRAMS = 8  # random loss seldom explains this many without one of the full size
_MOST_HELD_REPORTS = 20  # one second at the default interval; a lossy path may never report clean


class SizeSearch:
    def __init__(self, packet_bytes: int, header_bytes: int) -> None:
        self.found_bytes: int | None = None  # a smaller size that passes
        self.is_over = False
        self._header_bytes = header_bytes
        self._smaller = [size for size in FALLBACK_PACKET_BYTES if size < packet_bytes]
        self.streams = tuple(
            Stream(size - header_bytes, _DATAGRAMS_PER_S) for size in (packet_bytes, *self._smaller)
        )
        self._datagrams = self._ip_bytes = self._held_reports = 0

    def on_status(self, status: Status) -> None:
        if self.found_bytes:
            # The large packets' loss is still being reported, and must not steer the rate.
            self._held_reports += 1
            is_clean = status.datagrams and not status.lost
            self.is_over = bool(is_clean) or self._held_reports >= _MOST_HELD_REPORTS
            return
        self._datagrams += status.datagrams
        self._ip_bytes += status.payload_bytes + status.datagrams * self._header_bytes
        largest_bytes = self._largest_smaller_size()
        self.is_over = largest_bytes is None
        if self._datagrams >= _ENOUGH_DATAGRAMS:
            self.found_bytes = largest_bytes

    def _largest_smaller_size(self) -> int | None:
        """None unless the smaller sizes alone add up to what has arrived."""
        for larger in reversed(self._smaller):
            least = self._smaller[-1]
            excess_bytes, step_bytes = self._ip_bytes - self._datagrams * least, larger - least
            is_whole_steps = excess_bytes % (step_bytes or 1) == 0
            if is_whole_steps and 0 <= excess_bytes <= self._datagrams * step_bytes:
                return larger
        return None
