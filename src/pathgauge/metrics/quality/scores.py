"""From the phases to the grade and the Quality of Outcome scores."""

from collections.abc import Iterator, Sequence
from math import inf
from typing import Literal

from pathgauge.metrics.quality.requirements import Levels, Requirement
from pathgauge.metrics.quality.results import Grade, QualityPhase, Score

# The added delay, in ms, under which each grade is given. The steps are DSLReports'.
GRADES: dict[Grade, float] = {"A+": 5, "A": 30, "B": 60, "C": 200, "D": 400, "F": inf}
HARMFUL_LOSS_RATIO = 0.01  # where the built-in requirements of calls stop being perfect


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
