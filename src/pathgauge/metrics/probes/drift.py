"""How fast the far clock runs against ours, from the trend of the delays in both directions.

Drift raises one direction's delay and lowers the other's by as much. A queue that grows, or a new
route, does not. So a trend counts as drift only as far as both directions show it.
"""

from collections.abc import Sequence
from itertools import pairwise
from math import hypot, sqrt
from statistics import fmean, linear_regression
from typing import NamedTuple

from pathgauge.metrics.probes.probing import Probe

_LEAST_PROBES = 4  # to fit a line, and judge the fit
_PARTS = 16  # of the run: enough points for a fit, and each with enough probes to see past jitter
_SIGMAS = 3  # a slope this many standard errors from zero is no chance
_MAX_DRIFT = 0.002  # NTP allows a crystal 500 ppm, and as much again to slew. More is a step.
_LEAST_EFFECT_NS = 20_000  # over the run: less is within a host's own timing noise
_LEAST_NOISE_NS = 100  # so that a perfect fit still has a weight

_Point = tuple[float, float]  # a probe's time and delay


class _Slope(NamedTuple):
    error: float  # the standard error
    value: float


def _fit(points: Sequence[_Point]) -> _Slope:
    times, delays = zip(*points, strict=True)
    slope, start = linear_regression(times, delays)
    residual = sqrt(sum((y - start - slope * t) ** 2 for t, y in points) / (len(points) - 2))
    middle = fmean(times)
    return _Slope(max(residual, _LEAST_NOISE_NS) / hypot(*(t - middle for t in times)), slope)


def _trend(points: Sequence[_Point]) -> _Slope:
    """Each part's least delay sees past queueing. Its mean does better with noise on both sides."""
    count = min(_PARTS, len(points))
    edges = [len(points) * part // count for part in range(count + 1)]
    parts = [points[low:high] for low, high in pairwise(edges)]
    rough = _fit([min(part, key=lambda each: each[1]) for part in parts]).value
    floors = [min(part, key=lambda each: each[1] - rough * each[0]) for part in parts]
    means = [(fmean(t for t, _ in part), fmean(y for _, y in part)) for part in parts]
    return min(_fit(floors), _fit(means))


def clock_drift(probes: Sequence[Probe]) -> float | None:
    """In seconds a second, or None if the probes show none."""
    timed = [probe for probe in probes if probe.reflection]
    if len({probe.sent_ns for probe in timed}) < max(_LEAST_PROBES, len(timed)):
        return None
    from_ns, offset_ns = timed[0].sent_ns, timed[0].one_way_ns or 0
    there = [(e.sent_ns - from_ns, (e.one_way_ns or 0) - offset_ns) for e in timed]
    back = [(t, (e.round_trip_ns or 0) - y) for e, (t, y) in zip(timed, there, strict=True)]
    forward, backward = _trend(there), _trend(back)
    slopes = forward, backward._replace(value=-backward.value)
    if abs(forward.value + backward.value) <= _SIGMAS * hypot(forward.error, backward.error):
        weight = sum(each.error**-2 for each in slopes)
        found = _Slope(weight**-0.5, sum(each.value * each.error**-2 for each in slopes) / weight)
    else:  # the path's own delay has a trend, most likely in the direction that changes more
        found = min(slopes, key=lambda each: abs(each.value))
    least = max(_SIGMAS * found.error, _LEAST_EFFECT_NS / there[-1][0])
    return found.value if least < abs(found.value) <= _MAX_DRIFT else None
