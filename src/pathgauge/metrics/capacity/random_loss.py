"""Tells random loss from the loss of a full path, for the tracking search.

Random loss is what the load suffers while the path is not full. Only loss beyond it is a sign that
a buffer overflows, or that a policer or an AQM is dropping.
"""

from math import sqrt

from pathgauge.base.units import to_mbps
from pathgauge.metrics.capacity.search import Feedback

MAX_RANDOM_LOSS_RATIO = 0.1  # loss beyond this is congestion, whatever its cause
_MARGIN_RATIO = 0.01  # loss this far above the random loss is tolerated
_SIGMAS = 3  # of the count of random losses, before a count is too high for chance
_LEAST_EXCESS = 2  # datagrams: a single loss proves nothing
_MEMORY_DATAGRAMS = 5000  # enough to know a loss of 3 % to within a tenth
_PRIOR_DATAGRAMS = 30  # taken to have arrived, so that one early loss is not a high ratio
_BELOW_PEAK = 0.97  # a load this far under a rate that the path has just carried did not fill it
_PEAK_MEMORY_S = 3.0  # the half-life of that rate, in addition to some round trips
_PEAK_MEMORY_ROUND_TRIPS = 6  # the search reacts more slowly on a long path


class RandomLoss:
    def __init__(self, period_s: float, round_trip_s: float) -> None:
        self.ratio = 0.0
        half_life_s = _PEAK_MEMORY_S + _PEAK_MEMORY_ROUND_TRIPS * round_trip_s
        self._fading: float = 0.5 ** (period_s / half_life_s)
        self._peak_mbps = 0.0
        self._previous: tuple[float, int, int] | None = None  # offered rate, errors, expected
        self._errors = self._expected = self._excess = 0.0

    @property
    def has_excess(self) -> bool:
        """Whether more has lately been lost than chance explains, if not yet clearly more."""
        return self._excess > self.ratio / _MARGIN_RATIO

    def tolerated(self, expected: int) -> float:
        """The error threshold for a report of this many datagrams."""
        by_chance = _SIGMAS * sqrt(self.ratio * expected)
        return min(
            (self.ratio + 2 * _MARGIN_RATIO) * expected + by_chance,
            MAX_RANDOM_LOSS_RATIO * expected,
        )

    def add(
        self, report: Feedback, errors: int, delivered_mbps: float, has_queue: bool, is_ramp: bool
    ) -> bool:
        """Take in a report that has datagrams. Returns whether loss now exceeds the random loss."""
        expected = report.datagrams + report.lost
        self._peak_mbps = max(delivered_mbps / (1 - self.ratio), self._peak_mbps * self._fading)
        # Each report is judged when the next arrives, which shows whether the path carries more.
        if self._previous and self._previous[0] < _BELOW_PEAK * self._peak_mbps:
            self._learn(*self._previous[1:])
        offered_mbps = to_mbps(report.ip_bytes, report.duration_ns) * expected / report.datagrams
        is_heavy = errors > 1 + 2 * MAX_RANDOM_LOSS_RATIO * expected
        self._previous = None if has_queue or is_heavy else (offered_mbps, errors, expected)
        # On the ramp too few datagrams have passed to know the random loss, so the most is assumed.
        return self._exceeds(errors, expected, MAX_RANDOM_LOSS_RATIO if is_ramp else self.ratio)

    def _learn(self, errors: int, expected: int) -> None:
        kept = _MEMORY_DATAGRAMS / (_MEMORY_DATAGRAMS + expected)
        self._errors = kept * self._errors + errors
        self._expected = kept * self._expected + expected
        self.ratio = min(self._errors / (self._expected + _PRIOR_DATAGRAMS), MAX_RANDOM_LOSS_RATIO)

    def _exceeds(self, errors: int, expected: int, ratio: float) -> bool:
        """The excess is summed over reports, since a slow link has only a few losses in each."""
        self._excess = max(0.0, self._excess + errors - (ratio + _MARGIN_RATIO) * expected)
        # Random loss makes the sum wander, and the margin pulls it back: this is its usual height.
        wander = min(ratio / _MARGIN_RATIO, sqrt(ratio * expected))
        if self._excess <= _LEAST_EXCESS + _SIGMAS * wander:
            return False
        self._excess = 0.0
        return True
