"""The load of a quality test: it fills the bottleneck's buffer, as a bulk TCP transfer would.

It is a queue policy for the tracking search. While a queue stands, it sends a little more than
arrives, so that the queue grows. At each loss it drains part of the queue, and then grows it again.
"""

from math import inf

from pathgauge.metrics.capacity.queue_policy import Observation, SmallQueue
from pathgauge.metrics.capacity.search import Feedback
from pathgauge.metrics.capacity.settings import Parameters

# The longest queue that the load builds. A queue that the link then drains at three quarters of its
# rate still passes within the 1 s timeout (RFC 9946 §5.1).
BOUND_MS = 750
_TARGET_SHARE = 0.97  # of the bound, so that noise does not pass it

_STANDING_QUEUE_S = 0.006  # the tracking search handles a smaller buffer, or none, by itself
_RAMP_QUEUE_S = 0.03  # what the ramp aims at, so that it overshoots no more than in a capacity test
# Growth is the share by which the load exceeds what arrives: seconds of queue in each second.
_FIRST_GROWTH = 0.5  # reaches the bound in 1.5 s
_LEAST_GROWTH = 0.005  # more than the error of the delivered rate
_REFILL_S = 1.5  # after a loss. A faster refill would lose more load at the next one.
# Of the queue. Several TCP flows seldom back off together, so their queue stays nearly full.
_DRAIN_SHARE = 0.1
_AQM_DRAIN_SHARE = 0.5  # if loss went on after a drain: an AQM wants a much shorter queue
_DRAIN_FACTOR = 0.8  # of the delivered rate, while draining
_NEGLIGIBLE_LOSS_RATIO = 0.0005  # on a path with less random loss, every loss is congestion


def asks_to_fill(parameters: Parameters) -> bool:
    """A request for the tracking search asks for this load with both thresholds at the bound."""
    return parameters.low_delay_ms == parameters.upper_delay_ms == BOUND_MS


class FullQueue:
    """Grows the queue until the buffer overflows, or up to the bound."""

    target_s = _RAMP_QUEUE_S

    def __init__(self, parameters: Parameters, round_trip_s: float) -> None:
        self.has_backed_off = False
        self._until_queue_stands = SmallQueue(parameters, _RAMP_QUEUE_S)
        self._period_s = parameters.feedback_interval_ms / 1000
        self._growth = _FIRST_GROWTH
        self._loop_s = round_trip_s  # from a change of rate to the report of its effect
        self._queue_s = 0.0
        self._drain_now_s = self._drain_left_s = 0.0  # before the next report, and after it
        self._heeds_loss_from_s = -inf

    def on_report(
        self, report: Feedback, now_s: float, round_trip_s: float, random_loss_ratio: float
    ) -> None:
        # The round trip includes the queue on the way back, which a load in that direction fills.
        if report.round_trip_variation_ms is not None:
            queues_s = max(report.round_trip_variation_ms / 1000, self._queue_s)
            self._loop_s = round_trip_s + queues_s + 2 * self._period_s
        if report.lost and random_loss_ratio < _NEGLIGIBLE_LOSS_RATIO:
            self._back_off(now_s)

    def observe(self, seen: Observation) -> None:
        self._queue_s = seen.queue_s
        if seen.overflows:
            self._back_off(seen.now_s)
        if seen.queue_s < _STANDING_QUEUE_S:
            self._drain_now_s = self._drain_left_s = 0
            return
        self._drain_now_s = min(self._drain_left_s, (1 - _DRAIN_FACTOR) * self._period_s)
        self._drain_left_s -= self._drain_now_s
        was_no_overflow = seen.now_s > self._heeds_loss_from_s + _REFILL_S + self._loop_s
        if was_no_overflow and not self._drain_now_s:
            self._growth = min(self._growth * 2 ** (self._period_s / self._loop_s), _FIRST_GROWTH)

    def mbps(self, seen: Observation) -> float:
        if seen.queue_s < _STANDING_QUEUE_S:
            return self._until_queue_stands.mbps(seen)
        if self._drain_now_s:
            return seen.link_mbps * (1 - self._drain_now_s / self._period_s)
        # What is on its way beyond the path is the queue that the newest load will meet.
        on_way_s = seen.on_way_megabits / seen.link_mbps
        room_s = _TARGET_SHARE * BOUND_MS / 1000 - max(seen.queue_s, on_way_s - seen.round_trip_s)
        growth = min(self._growth, 2 * room_s / self._loop_s)
        return seen.link_mbps * max(1 + growth, _DRAIN_FACTOR)

    def _back_off(self, now_s: float) -> None:
        """Once in each loop at most, as TCP does."""
        if self._queue_s < _STANDING_QUEUE_S or now_s < self._heeds_loss_from_s:
            return
        goes_on = now_s < self._heeds_loss_from_s + 2 * self._period_s
        self._drain_left_s = self._queue_s * (_AQM_DRAIN_SHARE if goes_on else _DRAIN_SHARE)
        self._growth = max(_LEAST_GROWTH, self._queue_s * _DRAIN_SHARE / _REFILL_S)
        self._heeds_loss_from_s = now_s + self._loop_s + self._period_s
        self.has_backed_off = True
