"""Places a standing queue: the hops before it keep their idle delay, and those behind it gain its."""

from collections.abc import Mapping, Sequence
from math import inf
from statistics import median
from typing import NamedTuple

from pathgauge.metrics.trace.findings import tunnel_hops
from pathgauge.metrics.trace.places import Place, place
from pathgauge.metrics.trace.samples import HopSamples

LEAST_QUEUE_MS = 4.0  # a shorter queue is lost in the hops' own jitter
_LEAST_AT_TARGET_MS = 20.0  # more than CoDel or a busy host holds
_LEAST_ROUNDS = 2  # one can meet a stall
# Shares of the queue's delay. A hop between the two may be behind a second, smaller queue.
_CLEAN_SHARE, _SHOWING_SHARE = 0.25, 0.65
_MOST_SHARE = 1.6  # a hop that gains more has a delay of its own
_MAX_JITTER_SHARE = 0.3  # a hop whose idle delay varies more can look like either
_QUEUE_PER_RANGE = 4  # so that jitter moves a share by a quarter at most
_SLOW_MS = 2.0  # above a later hop
_AGREEING_SHARE = 0.7  # of a hop's rounds


class IdleHop(NamedTuple):
    address: str
    least_ms: float
    jitter_ms: float  # from the least delay to the median
    range_ms: float
    is_witness: (
        bool  # not if it is in a tunnel, or slow to answer: its delay is then not the path's
    )


class LoadedRound(NamedTuple):
    queue_ms: float  # from end to end
    round_trips_ms: Mapping[int, float]  # by hop


def idle_hops(hops: Sequence[HopSamples]) -> dict[int, IdleHop]:
    tunnel, found, path_ms = tunnel_hops(hops), {}, inf
    for each in reversed(hops):
        if (delays_ms := each.round_trips_ms) and len(each.addresses) == 1:
            least_ms = min(delays_ms)
            is_witness = each.hop not in tunnel and least_ms < path_ms + _SLOW_MS
            jitter_ms, path_ms = median(delays_ms) - least_ms, min(path_ms, least_ms)
            range_ms = max(delays_ms) - least_ms
            found[each.hop] = IdleHop(each.addresses[0], least_ms, jitter_ms, range_ms, is_witness)
    return dict(sorted(found.items()))


def _mostly(shares: Sequence[float], least: float, most: float) -> bool:
    return sum(least <= each <= most for each in shares) >= _AGREEING_SHARE * len(shares)


def place_queue(
    idle: Mapping[int, IdleHop],
    rounds: Sequence[LoadedRound],
    home_hops: int,
    unprobed_end: int | None = None,
) -> Place | None:
    """`unprobed_end` is the target's hop, if the probes took the load's own flow and stopped short.

    Otherwise a hop must show the queue, since probes in another flow may pass it by.
    """
    # Three probes say little of one hop's jitter, but all the hops together tell the path's.
    ranges_ms = [each.range_ms for each in idle.values() if each.is_witness]
    least_ms = max(LEAST_QUEUE_MS, _QUEUE_PER_RANGE * median(ranges_ms or [0]))
    rounds = [each for each in rounds if each.queue_ms >= least_ms]
    if len(rounds) < _LEAST_ROUNDS:
        return None
    most_jitter_ms = _MAX_JITTER_SHARE * median(each.queue_ms for each in rounds)
    clean, showing = [0], [unprobed_end] if unprobed_end else []
    for hop, base in idle.items():
        shares = [
            (each.round_trips_ms[hop] - base.least_ms) / each.queue_ms
            for each in rounds
            if hop in each.round_trips_ms
        ]
        if len(shares) < _LEAST_ROUNDS or base.jitter_ms > most_jitter_ms:
            continue
        if _mostly(shares, -_CLEAN_SHARE, _CLEAN_SHARE):
            clean.append(hop)
        elif _mostly(shares, _SHOWING_SHARE, _MOST_SHARE) and base.is_witness:
            showing.append(hop)
    by_hop = min((each for each in showing if each > max(clean)), default=None)
    # The whole of a longer path is no place.
    if by_hop is None or (by_hop > 1 and max(clean) == 0 and by_hop >= max(idle)):
        return None
    # The target is busy with the load, and flow queueing may put its answers into the load's queue.
    is_target_alone = not unprobed_end and by_hop == max(idle) > 1
    if is_target_alone and median(each.queue_ms for each in rounds) < _LEAST_AT_TARGET_MS:
        return None
    return place(max(clean), by_hop, home_hops)
