"""What a run shows of the line beside its added delay: queues, other traffic, loss and variation."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from math import sqrt
from statistics import StatisticsError, correlation, fmean, linear_regression, median
from typing import NamedTuple

from pathgauge.base.statistics import percentile
from pathgauge.base.units import to_ns
from pathgauge.metrics.capacity.analysis.timeline import Timeline, mean_mbps, noise_ratio
from pathgauge.metrics.capacity.settings import Direction
from pathgauge.metrics.quality.phases import (
    DelaySample,
    Load,
    loss_ratio,
    lost_probes,
    one_way_loss_ratio,
    one_way_ms,
    round_trips_ms,
)

# A queue in the idle phase.
LEAST_IDLE_QUEUE_MS = 25  # a route or a satellite's handover moves the round trip by less
_WINDOW_NS = to_ns(0.25)  # several slots of any link, so that one probe in it has not waited
_QUEUED_PERCENTILE = 75  # of the windows. A radio link's hiccup lasts for fewer than the rest.
_FLOOR_RANK = 3  # the third least round trip, since one or two can be a clock's step

# A buffer that is already full.
_FULL_LOSS_RATIO, _LEAST_LOST = 0.01, 6  # less, or fewer, is no proof of anything
_FULL_ROOM_MS = 4  # the delay that a load can still add to it, beyond the idle jitter
_OWN_RANGE_FACTOR = 2  # the load has more packets than the probes, so it meets deeper dips
_RESOLUTION_MS = 1
_SKEW = 1.5  # the delay dips this much further than it peaks, since the buffer's size caps it
_LOSS_CONTRAST = 2  # a buffer that counts bytes still has room for a probe, but not for load
_FLAT_SPREAD = 0.1  # a policer gives the same rate in each second, but for a link's slots

# Other traffic during the test.
_LEAST_UNLOADED_QUEUE_MS = 60  # more than a half-duplex link makes the other direction wait
_BLOCK_INTERVALS = 2  # so that slots and single packets even out
_LEAST_BLOCKS = 20
_LEAST_OTHER_SHARE = 0.2  # of the load's rate; less would hardly move a shaper's rate
_LEAST_T = 3.0  # Student's t. It is this high because neighbouring blocks are not independent.

_VARYING_SPREAD = 0.2  # between two seconds. Less is nearly within a shaper's usual margin.
# After a shaper's burst, all the later seconds agree with the worst one. They overlap.
_BURST_S, _LEAST_LATE, _STEADY_SPREAD = 3.0, 12, 0.05
_SECOND_STARTS = (0, 5, 10, 15)  # in reports: seconds overlap, so that no dip falls between two
_FULL_SHARE = 0.8  # of a second's reports had a queue, so its rate is the link's


def _windows(samples: Sequence[DelaySample]) -> list[list[DelaySample]]:
    return [list(group) for _, group in groupby(samples, lambda e: e.arrival_ns // _WINDOW_NS)]


def idle_queue_ms(
    idle: Sequence[DelaySample], every: Sequence[DelaySample], control_ms: Sequence[float]
) -> float:
    """How far the idle round trip stayed above the least of the run. Distance never shrinks."""
    least_ms = [min(delays_ms) for each in _windows(idle) if (delays_ms := round_trips_ms(each))]
    floor_ms = min([sorted(round_trips_ms(every))[_FLOOR_RANK - 1], *control_ms])
    return percentile(sorted(least_ms), _QUEUED_PERCENTILE) - floor_ms


def queues_unloaded(
    idle: Sequence[DelaySample], unloaded: Sequence[DelaySample], way: Direction
) -> bool:
    """A queue stood in this direction while only the other one was loaded."""
    least_ms = [min(delays_ms) for e in _windows(unloaded) if (delays_ms := one_way_ms(e, way))]
    return median(least_ms) > median(one_way_ms(idle, way)) + _LEAST_UNLOADED_QUEUE_MS


def base_loss_ratio(
    down_unloaded: Sequence[DelaySample], up_unloaded: Sequence[DelaySample]
) -> float:
    """There and back, while each direction had no load. It is 0 if too few were lost to say."""
    lost = lost_probes(down_unloaded, "down") + lost_probes(up_unloaded, "up")
    return loss_ratio(down_unloaded, up_unloaded) if lost >= _LEAST_LOST else 0


def _seconds(timeline: Timeline) -> list[Timeline]:
    """Whole seconds, counted from the first interval."""
    groups = (list(g) for _, g in groupby(timeline, lambda e: int(e.to_s - timeline[0].from_s)))
    return [each for each in groups if each[-1].to_s - each[0].from_s > _FULL_SHARE]


def _spread(seconds: Sequence[Timeline]) -> float:
    """From the best second to the worst, beyond what counting explains."""
    best, worst = max(seconds, key=mean_mbps), min(seconds, key=mean_mbps)
    noise = noise_ratio(sum(e.datagrams for e in best), 0)
    return 1 - mean_mbps(worst) / (mean_mbps(best) or 1) - noise


def meets_full_buffer(
    loads: Sequence[Load],
    idle: Sequence[DelaySample],
    loaded: Sequence[DelaySample],
    way: Direction,
) -> bool:
    """The load lost packets, and could not raise this direction's delay. `loaded` is of its phase."""
    whole = loads[0].whole
    lost, expected = sum(each.lost for each in whole), sum(each.expected for each in whole)
    if lost < max(_LEAST_LOST, _FULL_LOSS_RATIO * expected):
        return False
    idle_ms, loaded_ms = sorted(one_way_ms(idle, way)), sorted(one_way_ms(loaded, way))
    every_ms = sorted(idle_ms + loaded_ms)
    has_risen = percentile(loaded_ms, 95) > percentile(idle_ms, 95) + _FULL_ROOM_MS
    # With flow queueing, the load waits in a queue that the probes do not meet.
    own_ms = max(each.least_delay_ms or 0 for each in whole)
    range_ms = every_ms[-1] - every_ms[0] + _FULL_ROOM_MS
    lossy = [e for load in loads for e in _seconds(load.steady) if any(part.lost for part in e)]
    is_policed = not lossy or _spread(lossy) < _FLAT_SPREAD
    dip_ms, peak_ms = (abs(percentile(every_ms, each) - median(every_ms)) for each in (5, 95))
    if has_risen or own_ms > _OWN_RANGE_FACTOR * range_ms or peak_ms > dip_ms + _RESOLUTION_MS:
        return False
    # What is left may be a policer, or random loss on a line that the load did not fill.
    is_capped = dip_ms > _SKEW * max(peak_ms, _RESOLUTION_MS)
    spares_probes = lost / expected > _LOSS_CONTRAST * one_way_loss_ratio([*idle, *loaded], way)
    return is_capped or (spares_probes and not is_policed and own_ms <= range_ms)


def _responses(timeline: Timeline) -> Iterator[tuple[float, float]]:
    """For each block with a queue: the share by which the link was overloaded, and the rate."""
    for is_queued, group in groupby(timeline, lambda each: each.queued):
        parts = list(group) if is_queued else []
        for first, last in pairwise(range(0, len(parts), _BLOCK_INTERVALS)):
            block = parts[first + 1 : last + 1]
            grown_ms = (parts[last].least_delay_ms or 0) - (parts[first].least_delay_ms or 0)
            length_ms = 1000 * (parts[last].to_s - parts[first].to_s)
            passed = sum(e.datagrams for e in block) / sum(e.expected for e in block)
            yield 1 - passed * (1 - grown_ms / length_ms), mean_mbps(block)


def gains_by_pushing(loads: Sequence[Load]) -> bool:
    """Whether more arrived whenever the load overfilled the link, and less when it held back.

    A load that has a full link to itself gets the same rate whatever it sends. Beside other
    traffic it takes a share of that traffic's rate, which is the slope here. A link that varies
    slopes the other way, since it is overloaded when it is slow.
    """
    # The rate is that of the next block, since chance moves a block's own two figures together.
    pairs = (pair for load in loads for pair in pairwise(_responses(load.whole)))
    points = [(overload, mbps) for (overload, _), (_, mbps) in pairs]
    if len(points) < _LEAST_BLOCKS:
        return False
    overloads, rates_mbps = zip(*points, strict=True)
    try:
        fit = correlation(overloads, rates_mbps)
        other_mbps = linear_regression(overloads, rates_mbps).slope
    except StatisticsError:  # one of the two never changed
        return False
    is_clear = fit * sqrt(len(points) - 2) > _LEAST_T * sqrt(max(0, 1 - fit**2))
    return is_clear and other_mbps > _LEAST_OTHER_SHARE * fmean(rates_mbps)


class RateRange(NamedTuple):
    worst_mbps: float
    best_mbps: float
    varies: bool


def rate_range(loads: Sequence[Load]) -> RateRange | None:
    """The worst second in which the link was full, and the best second."""
    seconds = [
        second
        for load in loads
        for skipped in _SECOND_STARTS
        for second in _seconds(load.whole[skipped:])
    ]
    full = [e for e in seconds if fmean(p.queued or not p.datagrams for p in e) >= _FULL_SHARE]
    if not full:
        return None
    # A link carried what arrived, full or not. In the first second that may be a shaper's burst.
    best = max([*full, *(each for each in seconds if each[0].from_s > 1)], key=mean_mbps)
    worst = min(full, key=mean_mbps)
    late = [each for each in full if each[0].from_s > _BURST_S]
    is_burst = len(late) >= _LEAST_LATE and _spread(late) < _STEADY_SPREAD
    if is_burst:  # the first second has the ramp
        lowest = min((each for each in full if each[0].from_s > 1), key=mean_mbps)
        is_burst = _spread([lowest, *late]) < _STEADY_SPREAD
    varies = _spread([worst, best]) > _VARYING_SPREAD and not is_burst
    return RateRange(mean_mbps(worst), mean_mbps(best), varies)
