"""A quality report for a person: the grade, the phases, the scores and the advice."""

from collections.abc import Iterator

from pathgauge.base.caveats import WarningCode, has_warning
from pathgauge.metrics.capacity.settings import DIRECTIONS
from pathgauge.metrics.quality.results import QualityPhase, QualityProgress, QualityReport, Score
from pathgauge.metrics.quality.scores import GRADES, HARMFUL_LOSS_RATIO
from pathgauge.metrics.trace.places import Place
from pathgauge.output import words
from pathgauge.output.live import Frame
from pathgauge.output.trace import bottleneck

_LIMITS = {"latency": "delay", "loss": "loss", "throughput": "the rate"}
_FAULTS: dict[WarningCode, str] = {
    "already_queued": "the line had a queue before the test",
    "shared": "other traffic shared the line",
    "stalled": "the path stalled",
}


def added(phase: QualityPhase) -> str:
    return ("at least " if phase.at_least else "") + words.whole_ms(phase.added_ms)


def worst_phase(report: QualityReport) -> QualityPhase:
    return max(report.phases, key=lambda phase: phase.added_ms)


def is_at_best(report: QualityReport) -> bool:
    """A result of an earlier release has only its phases to say so."""
    is_unfilled = report.grade not in (None, "F") and any(each.at_least for each in report.phases)
    return report.at_best or is_unfilled


def grade_text(report: QualityReport) -> str:
    return f"{report.grade} at best" if is_at_best(report) else f"{report.grade}"


def _faults(report: QualityReport) -> list[str]:
    faults = [text for code, text in _FAULTS.items() if has_warning(report.warnings, code)]
    if has_warning(report.warnings, "lossy"):
        ratio, when = report.base_loss_ratio or 0, "even without load"
        if ratio < HARMFUL_LOSS_RATIO:
            ratio, when = max(each.loss_ratio for each in report.phases), "under load"
        faults.append(f"packet loss is {100 * ratio:.1f} % {when}")
    return faults


def headline(report: QualityReport) -> str:
    """What is wrong with the line comes before the delay, which may look harmless."""
    causes = [*_faults(report), f"load adds {added(worst_phase(report))} of delay"]
    return f"Grade {grade_text(report)}: {', and '.join(causes)}."


def _mbps(mbps: float | None) -> str:
    return words.fixed(mbps, 2)


def phase_rows(report: QualityReport) -> list[list[str]]:
    heading = ["phase", "down Mbit/s", "up Mbit/s", "median RTT", "added", "down/up", "loss"]
    return [heading] + [
        [
            each.name,
            _mbps(each.down_mbps),
            _mbps(each.up_mbps),
            words.whole_ms(each.round_trip_ms.p50),
            (">=" if each.at_least else "") + words.whole_ms(each.added_ms),
            f"{each.added_down_ms:.0f}/{each.added_up_ms:.0f}",
            words.percent(each.loss_ratio),
        ]
        for each in report.phases
    ]


def _limit(score: Score) -> str:
    return f"{_LIMITS[score.limited_by]}, in phase {score.phase}" if score.limited_by else "nothing"


def score_rows(report: QualityReport) -> list[list[str]]:
    rows = [[each.application, f"{each.qoo:>3}", _limit(each)] for each in report.scores]
    return [["application", "QoO", "limited by"], *rows]


def scores_caption(report: QualityReport) -> str:
    method = report.method
    source = "pathgauge's own requirements"
    if method and method.requirements != "built-in":
        source = f"the requirements in {method.requirements}"
    version = f" ({method.qoo_version})" if method else ""
    caveat = " Like the grade, these scores are the best case." if report.at_best else ""
    return f"QoO{version} runs from 0, unusable, to 100, by {source}.{caveat}"


def remarks(report: QualityReport) -> Iterator[tuple[str, str]]:
    if report.advice:
        yield "advice", report.advice
    # A line that adds no delay has no queue to place, so "not located" would only puzzle.
    places: dict[str, Place | None] = {
        each.name: each.bottleneck
        for each in report.phases
        if each.bottleneck or (each.name in DIRECTIONS and each.added_ms >= GRADES["A"])
    }
    yield from (("bottleneck", each) for each in bottleneck.sentences(places))
    yield from (("warning", each.message) for each in report.warnings)
    if report.threshold_met is False:
        message = f"The grade is under the minimum, {report.min_grade}."
        if faults := _faults(report):
            message = f"The line does not pass the minimum, {report.min_grade}, since {faults[0]}."
        yield "missed", message


def summary_lines(report: QualityReport, verbose: bool = False) -> list[str]:
    if not report.phases:
        return []
    lines = [*words.table(phase_rows(report)), ""]
    if report.grade:
        lines = [
            *words.paragraph(headline(report)),
            "",
            *lines,
            *words.table(score_rows(report), 3),
        ]
        lines += [*words.paragraph(scores_caption(report)), ""]
    for label, sentence in remarks(report):
        lines += words.paragraph(sentence, f"{label}: ")
    lines += words.paragraph(f"server: {report.host}   data: {words.volume(report.ip_bytes)}")
    lines += words.conditions_lines(report.conditions) + words.context_lines(report)
    if verbose:
        names = report.phases[0].round_trip_ms.__struct_fields__
        rows = [
            [each.name, *(f"{getattr(each.round_trip_ms, name):.0f}" for name in names)]
            for each in report.phases
        ]
        lines += ["", *words.table([["RTT ms", *(e.replace("_", ".") for e in names)], *rows])]
    return lines


def _rates(progress: QualityProgress) -> str:
    return f"down {_mbps(progress.point.down_mbps)}   up {_mbps(progress.point.up_mbps)}   Mbit/s"


def progress_line(progress: QualityProgress) -> str:
    point = progress.point
    delay = words.whole_ms(point.round_trip_ms)
    return (
        f"{point.at_s:>5.1f} s  {point.phase or '':<5} round trip {delay:>7}   {_rates(progress)}"
    )


def live_frame(progress: QualityProgress) -> Frame:
    point = progress.point
    return Frame(
        "round trip",
        words.whole_ms(point.round_trip_ms),
        point.round_trip_ms or 0,
        progress.number,
        progress.planned,
        f"{point.at_s:.0f} s",
        _rates(progress),
        point.phase or "",
        (point.down_mbps or 0, point.up_mbps or 0),
    )
