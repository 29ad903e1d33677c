"""From the phases to the grade, the Quality of Outcome scores and the advice."""

from collections.abc import Iterator, Sequence
from math import floor, inf, log10
from typing import Literal

from pathgauge.metrics.quality.requirements import Levels, Requirement
from pathgauge.metrics.quality.results import Grade, PhaseName, QualityPhase, Score

# The added delay, in ms, under which each grade is given. The steps are DSLReports'.
GRADES: dict[Grade, float] = {"A+": 5, "A": 30, "B": 60, "C": 200, "D": 400, "F": inf}
_SHAPER_SHARE = 0.9  # of the measured rate: the queue then stands in the shaper, not in the line
_HARMFUL_LOSS_RATIO = 0.02  # calls and games suffer from about here
_WAYS = {"down": "download", "up": "upload"}


def grade_of(phases: Sequence[QualityPhase]) -> Grade:
    worst_ms = max(phase.added_ms for phase in phases)
    return next(grade for grade, under_ms in GRADES.items() if worst_ms < under_ms)


def _part(measured: float, levels: Levels) -> float:
    """draft-ietf-ippm-qoo-11 §3.3."""
    share = (levels.unusable - measured) / (levels.unusable - levels.perfect)
    return max(0, min(100 * share, 100))


def parts(
    needs: Requirement, phase: QualityPhase
) -> Iterator[tuple[float, Literal["latency", "loss", "throughput"]]]:
    for percentile, levels in needs.round_trip_ms.items():
        yield _part(getattr(phase.round_trip_ms, percentile), levels), "latency"
    if needs.loss_percent:
        yield _part(100 * phase.loss_ratio, needs.loss_percent), "loss"
    for mbps, least in ((phase.down_mbps, needs.min_down_mbps), (phase.up_mbps, needs.min_up_mbps)):
        if mbps is not None:
            yield (100 if mbps >= least else 0), "throughput"


def score(application: str, needs: Requirement, phases: Sequence[QualityPhase]) -> Score:
    """The least over all the phases: the application must work while somebody else loads the line."""
    every = ((*part, phase.name) for phase in phases for part in parts(needs, phase))
    least, cause, name = min(every, key=lambda each: each[0], default=(100, None, None))
    if (qoo := round(least)) == 100:
        cause = name = None
    return Score(application=application, qoo=qoo, limited_by=cause, phase=name)


def _shaper_rate(mbps: float) -> str:
    """Rounded down to three digits."""
    step = 10.0 ** (floor(log10(mbps)) - 2)
    return f"{floor(_SHAPER_SHARE * mbps / step) * step:g} Mbit/s"


def advise(phases: Sequence[QualityPhase]) -> str:
    by_name: dict[PhaseName, QualityPhase] = {phase.name: phase for phase in phases}
    worst_ms, idle = max(phase.added_ms for phase in phases), by_name["idle"]
    if worst_ms < GRADES["A"]:
        if idle.loss_ratio >= _HARMFUL_LOSS_RATIO:
            return "The line loses packets even when idle. Check the cables and the radio signal."
        if any(phase.at_least for phase in phases):
            return "The load added little delay, but it did not fill the line: see the warning."
        return "The delay stays low under load, so the line needs no shaper."
    if 2 * idle.added_ms > worst_ms:
        return (
            f"The delay varies by {idle.added_ms:.0f} ms even without the test's load, so a shaper "
            "will not cure it. Look for other traffic, or a weak radio signal."
        )
    rates = {"down": by_name["down"].down_mbps, "up": by_name["up"].up_mbps}
    added_ms = {way: max(getattr(each, f"added_{way}_ms") for each in phases) for way in _WAYS}
    # Two parts that are each harmless can add up to a poor grade.
    least_ms = min(GRADES["A"], max(added_ms.values()) / 2)
    guilty = [way for way in _WAYS if added_ms[way] >= least_ms]
    causes = " and ".join(f"the {_WAYS[way]} adds {added_ms[way]:.0f} ms" for way in guilty)
    shapers = " and ".join(f"{_shaper_rate(rates[way] or 1)} {way}" for way in guilty)
    return f"Under load, {causes}. Set a shaper with fq_codel or CAKE on your router to {shapers}."
