"""The load of a quality test: it fills the bottleneck's buffer, as a bulk TCP transfer would.

It is the tracking search, but for one rule. While a queue stands, it sends a little more than
arrives, so that the queue grows. At each loss it drains part of the queue, and then grows it again.
"""

from math import inf

from pathgauge.metrics.capacity.search import Feedback, Signal
from pathgauge.metrics.capacity.settings import Parameters
from pathgauge.metrics.capacity.tracking import Tracker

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


class Filler(Tracker):
    def __init__(self, parameters: Parameters, cap_mbps: float | None, round_trip_s: float) -> None:
        super().__init__(parameters, cap_mbps, round_trip_s)
        self._target_s = _RAMP_QUEUE_S
        self._growth = _FIRST_GROWTH
        self._loop_s = round_trip_s  # from a change of rate to the report of its effect
        self._drain_left_s = 0.0
        self._heeds_loss_from_s = -inf

    def on_feedback(self, report: Feedback, number: int, now_s: float, is_flood: bool) -> Signal:
        # The round trip includes the queue on the way back, which a load in that direction fills.
        if report.round_trip_variation_ms is not None:
            queues_s = max(report.round_trip_variation_ms / 1000, self._mean_delay_s)
            self._loop_s = self._round_trip_s + queues_s + 2 * self._period_s
        if report.lost and self._random_loss.ratio < _NEGLIGIBLE_LOSS_RATIO:
            self._back_off(now_s)
        return super().on_feedback(report, number, now_s, is_flood)

    def _learn_buffer(self, now_s: float) -> None:
        super()._learn_buffer(now_s)
        self._back_off(now_s)

    def _back_off(self, now_s: float) -> None:
        """Once in each loop at most, as TCP does."""
        if self._mean_delay_s < _STANDING_QUEUE_S or now_s < self._heeds_loss_from_s:
            return
        goes_on = now_s < self._heeds_loss_from_s + 2 * self._period_s
        self._drain_left_s = self._mean_delay_s * (_AQM_DRAIN_SHARE if goes_on else _DRAIN_SHARE)
        self._growth = max(_LEAST_GROWTH, self._mean_delay_s * _DRAIN_SHARE / _REFILL_S)
        self._heeds_loss_from_s = now_s + self._loop_s + self._period_s
        self._is_fast = False

    def _rate_to_hold_queue(self, number: int, now_s: float) -> float:
        queue_s = self._mean_delay_s
        if queue_s < _STANDING_QUEUE_S:
            self._drain_left_s = 0
            return super()._rate_to_hold_queue(number, now_s)
        if self._drain_left_s > 0:
            drained_s = min(self._drain_left_s, (1 - _DRAIN_FACTOR) * self._period_s)
            self._drain_left_s -= drained_s
            return self._link_mbps * (1 - drained_s / self._period_s)
        if now_s > self._heeds_loss_from_s + _REFILL_S + self._loop_s:  # that loss was no overflow
            self._growth = min(self._growth * 2 ** (self._period_s / self._loop_s), _FIRST_GROWTH)
        # What is on its way beyond the path is the queue that the newest load will meet.
        on_way_s = self._sent.megabits(self._arrived_until_s, now_s) / self._link_mbps
        room_s = _TARGET_SHARE * BOUND_MS / 1000 - max(queue_s, on_way_s - self._round_trip_s)
        growth = min(self._growth, 2 * room_s / self._loop_s)
        return self._link_mbps * max(1 + growth, _DRAIN_FACTOR)
