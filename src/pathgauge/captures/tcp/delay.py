"""The two halves of a round trip, on either side of the capture point (RFC 8912 §10.2.1)."""

from pathgauge.base.statistics import Spread
from pathgauge.base.units import NS_PER_MS, NS_PER_S
from pathgauge.captures.tcp.results import TcpDelay

_NEAR_NS = NS_PER_MS  # a half under this is that of the capturing host, or of its LAN
_DELAYED_ACK_NS = 20 * NS_PER_MS  # half of the shortest common timer, which is Linux's
_MAX_WAIT_SHARE = 0.25  # of a sample, that may be time in which the sender had nothing to send


def _to_delay(spread: Spread, added_ns: int = 0) -> TcpDelay | None:
    """With `added_ns` added to each sample."""
    if not spread.count:
        return None
    return TcpDelay(
        samples=spread.count,
        min_s=(spread.min_ns + added_ns) / NS_PER_S,
        mean_s=round((spread.sum_ns + spread.count * added_ns) / spread.count) / NS_PER_S,
        max_s=(spread.max_ns + added_ns) / NS_PER_S,
    )


class Half:
    """From the capture point to one host, and back."""

    __slots__ = ("handshake_ns", "is_unpaired", "latest_ns", "summary")

    def __init__(self) -> None:
        self.summary = Spread()
        self.handshake_ns: int | None = None
        self.latest_ns: int | None = None
        self.is_unpaired = False

    @property
    def least_ns(self) -> int | None:
        if not self.summary.count:
            return self.handshake_ns
        least_ns = self.summary.min_ns
        return least_ns if self.handshake_ns is None else min(least_ns, self.handshake_ns)

    def finish(self) -> TcpDelay | None:
        return _to_delay(self.summary)

    def is_delayed_ack(self, value_ns: int) -> bool:
        """For a lone segment. Only beside the host can its timer be told from a queue."""
        least_ns = self.least_ns
        return value_ns >= _DELAYED_ACK_NS and least_ns is not None and least_ns < _NEAR_NS

    def may_include_a_wait(self, value_ns: int, quiet_ns: int) -> bool:
        """For an echo from a sender that had been quiet for `quiet_ns` before it.

        RFC 8912 §10.3.1 drops every such half that is longer than earlier ones, which would hide a
        growing queue. A sender cannot have waited for longer than it was quiet, so we keep more.
        """
        if quiet_ns <= _MAX_WAIT_SHARE * value_ns:
            return False
        return value_ns > (self.least_ns or 0) * (1 + _MAX_WAIT_SHARE) + _NEAR_NS


class RoundTrips:
    def __init__(self) -> None:
        self.halves = Half(), Half()
        self._summary = Spread()

    @property
    def least_ns(self) -> int | None:
        first_ns, second_ns = (half.least_ns for half in self.halves)
        return None if first_ns is None or second_ns is None else first_ns + second_ns

    @property
    def uses_handshake(self) -> bool:
        """Without timestamps, nothing but the handshake may show the half on the sender's side."""
        measured = [half for half in self.halves if half.summary.count]
        return len(measured) == 1 and all(
            h.summary.count or h.handshake_ns is not None for h in self.halves
        )

    def add(self, side: int, value_ns: int) -> None:
        """Each sample of the longer half makes one round trip, with the latest of the shorter."""
        if value_ns < 0:  # the capture is out of order
            return
        half, other = self.halves[side], self.halves[1 - side]
        half.summary.add(value_ns)
        half.latest_ns, half.is_unpaired = value_ns, True
        if other.latest_ns is None:
            return
        if other.is_unpaired or value_ns >= other.latest_ns:
            self._summary.add(value_ns + other.latest_ns)
            half.is_unpaired = other.is_unpaired = False

    def finish(self) -> TcpDelay | None:
        if not self.uses_handshake:
            return _to_delay(self._summary)
        measured, other = sorted(self.halves, key=lambda half: -half.summary.count)
        return _to_delay(measured.summary, other.handshake_ns or 0)
