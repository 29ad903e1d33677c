"""What to do about a line. The advice follows the cause, and its place."""

from collections.abc import Iterator, Mapping, Sequence
from math import floor, log10
from typing import NamedTuple

from pathgauge.metrics.capacity.settings import Direction
from pathgauge.metrics.quality.results import QualityPhase
from pathgauge.metrics.quality.scores import GRADES
from pathgauge.metrics.trace.places import Segment

WAYS: dict[Direction, str] = {"down": "download", "up": "upload"}
_SHAPER_SHARE = 0.9  # of the measured rate: the queue then stands in the shaper, not in the line
_VARYING_SHARE = 0.7  # of the worst second, since the link dips further within it and later
_LONG_IDLE_MS = 100  # from here, the idle round trip alone spoils games and meetings
_LEAST_MBPS = 0.01  # for a second in which nothing arrived

_BUSY = (
    "Other traffic uses the line, so this test shows neither its rate nor all of its delay. "
    "Stop that traffic, or wait until it ends, and test again before you set a shaper."
)
_LOSSY = (
    "The path loses packets even without load, and a shaper will not cure that. Test again over "
    "a cable. `pathgauge trace` finds the link that loses them."
)
_STALLS = (
    "A shaper will not cure a stall. Check the radio signal and the modem's log. "
    "`pathgauge monitor` records when stalls happen, and where."
)
_HOME = (
    "The queue of the {} is in your own network, so a shaper on the line is the wrong remedy. Use a "
    "cable, move closer to the access point, or turn on fq_codel there."
)
_BEYOND = (
    "The queue of the {} is beyond the provider's first hop, so the rate may not be your line's. Test "
    "against another server before you set a shaper."
)
_MAYBE_HOME = (
    "The queue of the {} may be on a wireless or unsteady link in your own network. Test again "
    "over a cable before you set a shaper."
)
_NOT_LOCATED = (
    "The test could not tell whether the bottleneck is on your line. If the line is known to be much "
    "faster, look in your own network first."
)
_NO_RATE = "The load did not fill the {} for long enough to give a shaper's rate. Test again."
_SHAPER = "Set a shaper with fq_codel or CAKE on your router to {}."


class Way(NamedTuple):
    """What is known of one direction."""

    mbps: float | None  # None if the load did not show the link's rate
    varying_mbps: tuple[float, float] | None = None  # the worst second and the best
    segment: Segment | None = None  # of its bottleneck
    drops_probes: bool = False  # under load


class Findings(NamedTuple):
    ways: Mapping[Direction, Way]
    is_busy: bool = False
    is_lossy: bool = False
    has_stalled: bool = False
    is_unfilled: bool = False
    is_home_suspect: bool = False


def _rate(mbps: float) -> str:
    """Rounded down to three digits."""
    mbps = max(mbps, _LEAST_MBPS)
    step = 10.0 ** (floor(log10(mbps)) - 2)
    return f"{floor(round(mbps / step, 6)) * step:g} Mbit/s"


def _remedies(guilty: Sequence[Direction], found: Findings) -> Iterator[str]:
    names: dict[str, list[str]] = {}  # of the directions, by the sentence that they share
    for direction in guilty:
        way, name = found.ways[direction], WAYS[direction]
        if way.segment in ("home", "beyond"):
            names.setdefault(_HOME if way.segment == "home" else _BEYOND, []).append(name)
        elif way.segment is None and found.is_lossy:
            continue  # the lossy link may be the bottleneck too, and it may be in the home
        elif way.segment is None and found.is_home_suspect:
            names.setdefault(_MAYBE_HOME, []).append(name)
        elif way.varying_mbps:
            low_mbps, high_mbps = way.varying_mbps
            yield (
                f"The {name}'s rate varies, from {_rate(low_mbps)} to {_rate(high_mbps)}. Use a "
                "shaper that follows the rate, such as cake-autorate. A fixed one must stay under "
                f"the worst seconds: at most {_rate(_VARYING_SHARE * low_mbps)} {direction}."
            )
        elif way.mbps:
            names.setdefault(_SHAPER, []).append(f"{_rate(_SHAPER_SHARE * way.mbps)} {direction}")
        else:
            names.setdefault(_NO_RATE, []).append(name)
    for sentence, parts in names.items():
        yield sentence.format(" and ".join(parts))
    is_placed = all(found.ways[each].segment for each in guilty)
    if _SHAPER in names and not (is_placed or found.is_lossy or found.is_home_suspect):
        yield _NOT_LOCATED


def _about_load(phases: Sequence[QualityPhase], found: Findings) -> Iterator[str]:
    worst_ms, idle = max(phase.added_ms for phase in phases), phases[0]
    dropping = [direction for direction, way in found.ways.items() if way.drops_probes]
    if worst_ms >= GRADES["A"] and 2 * idle.added_ms > worst_ms:
        yield (
            f"The delay varies by {idle.added_ms:.0f} ms even without the test's load, so a shaper "
            "will not cure it. Look for other traffic, or a weak radio signal."
        )
    elif worst_ms >= GRADES["A"]:
        added_ms = {way: max(getattr(each, f"added_{way}_ms") for each in phases) for way in WAYS}
        # Two parts that are each harmless can add up to a poor grade.
        least_ms = min(GRADES["A"], max(added_ms.values()) / 2)
        slow = [way for way in WAYS if added_ms[way] >= least_ms]
        causes = " and ".join(f"the {WAYS[way]} adds {added_ms[way]:.0f} ms" for way in slow)
        yield f"Under load, {causes}."
        yield from _remedies([way for way in WAYS if way in slow or way in dropping], found)
    elif dropping:
        causes = " or ".join(WAYS[way] for way in dropping)
        yield f"A full {causes} makes other traffic lose packets, as a policer does."
        yield from _remedies(dropping, found)
    elif found.is_unfilled:
        yield "The load added little delay, but it did not fill the line: see the warning."
    elif not (found.is_lossy or found.has_stalled):
        if idle.round_trip_ms.p50 >= _LONG_IDLE_MS:
            yield (
                f"The idle round trip is long, at {idle.round_trip_ms.p50:.0f} ms. The test cannot "
                "tell distance from a queue that never changes. `pathgauge trace` shows the link "
                "that adds it. The load adds little to it."
            )
        else:
            yield "The delay stays low under load, so the line needs no shaper."


def advise(phases: Sequence[QualityPhase], found: Findings) -> str:
    if found.is_busy:
        return _BUSY
    sentences = [_LOSSY] * found.is_lossy + [*_about_load(phases, found)]
    return " ".join(sentences + [_STALLS] * found.has_stalled)
