"""What the tracking search does with the bottleneck's queue."""

from typing import Protocol

from msgspec import Struct

from pathgauge.metrics.capacity.search import Feedback
from pathgauge.metrics.capacity.settings import Parameters

BUFFER_SHARE = 0.7  # to fill, of a buffer that has overflowed; the rest is room for error
# The more queue there is, the longer it feeds a link that has just become faster.
_TARGET_POSITION = 0.9  # from the lower delay threshold to the upper one
_CORRECTION_S = 0.04  # added to the time over which an error is corrected, to damp noise
_LEAST_FACTOR = 0.25  # of the link's rate, while a queue drains
_MOST_FACTOR = 2.0  # while it fills, which bounds the overshoot
_SWING_SHARE = 0.5  # the other half stays, so that the link does not fall idle
_HALF_SWING_S = 0.25  # short enough for a dozen swings in a test, long enough to measure each


class Observation(Struct, frozen=True, kw_only=True):
    """What the search knows of the path, after a report in which load arrived."""

    number: int  # of the report
    now_s: float
    round_trip_s: float  # without any queue
    offered_mbps: float  # what arrived, and what was lost at random
    link_mbps: float
    queue_s: float  # the report's mean delay
    has_queue: bool  # one stands, or has just begun
    overflows: bool
    buffer_megabits: float  # the share of it to fill; infinite until it has overflowed
    on_way_megabits: float  # sent, and not yet reported as arrived


class QueuePolicy(Protocol):
    target_s: float  # the queue that the search aims at
    has_backed_off: bool  # this ends the search's fast mode

    def on_report(
        self, report: Feedback, now_s: float, round_trip_s: float, random_loss_ratio: float
    ) -> None:
        """Called for every report, before the search has learnt from it."""

    def observe(self, seen: Observation) -> None: ...

    def mbps(self, seen: Observation) -> float:
        """The rate that gives the wanted queue. It changes nothing."""


def reports_per_half_swing(parameters: Parameters) -> int:
    """The queue is filled after this many reports, counted from number 0, and then drained."""
    return max(2, round(_HALF_SWING_S * 1000 / parameters.feedback_interval_ms))


class SmallQueue:
    """Fills a small queue and half drains it in turn, which shows whether the link is shared."""

    has_backed_off = False

    def __init__(self, parameters: Parameters, target_s: float | None = None) -> None:
        span_ms = parameters.upper_delay_ms - parameters.low_delay_ms
        self.target_s = target_s or (parameters.low_delay_ms + _TARGET_POSITION * span_ms) / 1000
        self._period_s = parameters.feedback_interval_ms / 1000
        self._half_swing = reports_per_half_swing(parameters)

    def on_report(
        self, report: Feedback, now_s: float, round_trip_s: float, random_loss_ratio: float
    ) -> None:
        """This policy remembers nothing."""

    def observe(self, seen: Observation) -> None:
        """This policy remembers nothing."""

    def mbps(self, seen: Observation) -> float:
        """The link's rate, corrected by what is on its way beyond the path and the wanted queue."""
        link_mbps, round_trip_s = seen.link_mbps, seen.round_trip_s
        top_megabits = min(link_mbps * self.target_s, seen.buffer_megabits)
        is_draining, step = divmod(seen.number % (2 * self._half_swing), self._half_swing)
        drained = step / self._half_swing if is_draining else 1 - step / self._half_swing
        queue_megabits = top_megabits * (1 - _SWING_SHARE * drained)
        swing_mbps = _SWING_SHARE * top_megabits / (self._half_swing * self._period_s)
        # What exceeds a known buffer is dropped, and needs no draining.
        most_megabits = seen.buffer_megabits / BUFFER_SHARE
        missing_megabits = queue_megabits - min(
            seen.on_way_megabits - link_mbps * round_trip_s, most_megabits
        )
        correction_s = self._period_s + round_trip_s / 2 + _CORRECTION_S
        mbps = link_mbps + missing_megabits / correction_s
        mbps += -swing_mbps if is_draining else swing_mbps
        return min(max(mbps, _LEAST_FACTOR * link_mbps), _MOST_FACTOR * link_mbps)
