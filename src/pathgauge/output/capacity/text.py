"""A capacity report for a person: the answer, and then how far to trust it."""

from collections.abc import Iterator
from typing import NamedTuple

from pathgauge.base.caveats import has_warning
from pathgauge.base.text import printable
from pathgauge.metrics.capacity.advice import advice_alone
from pathgauge.metrics.capacity.analysis.assessment import figure_to_quote_mbps
from pathgauge.metrics.capacity.analysis.fixed_rate import is_fixed, whole_test
from pathgauge.metrics.capacity.analysis.mean_rate import steady_mean_mbps
from pathgauge.metrics.capacity.analysis.modes import FLAT_RATIO
from pathgauge.metrics.capacity.filling import asks_to_fill
from pathgauge.metrics.capacity.results import (
    CapacityProgress,
    CapacityReport,
    CapacityResult,
    SubInterval,
    is_lower_bound,
)
from pathgauge.output import words
from pathgauge.output.capacity.tables import table_lines
from pathgauge.output.live import Frame
from pathgauge.output.trace import bottleneck


def headline(result: CapacityResult) -> str:
    """The figure to quote, marked if it is invalid or only a lower bound."""
    figure = words.rate(figure_to_quote_mbps(result))
    if result.capacity_mbps is None:
        return figure
    if not result.valid:
        return f"{figure} (invalid)"
    return f"at least {figure}" if is_lower_bound(result) else figure


def differing_mean_mbps(result: CapacityResult) -> float | None:
    """The mean rate that a verdict compares, where the figure to quote does not stand for it."""
    mean_mbps, quoted_mbps = steady_mean_mbps(result), figure_to_quote_mbps(result)
    if mean_mbps is None or quoted_mbps is None or not result.valid:
        return None
    return mean_mbps if abs(mean_mbps - quoted_mbps) > FLAT_RATIO * quoted_mbps else None


def _judged_span(result: CapacityResult) -> SubInterval | None:
    """A search causes loss on purpose, so only its maximum counts. At a fixed rate, all does."""
    return whole_test(result.sub_intervals) if is_fixed(result) else result.at_maximum


def loss_ratio(result: CapacityResult) -> float | None:
    span = _judged_span(result)
    return span.loss_ratio if span else None


def worst_rtt_ms(result: CapacityResult) -> float | None:
    span = _judged_span(result)
    return span.rtt_max_ms if span else None


def is_qualified_in_burst(result: CapacityResult) -> bool:
    over_mbps = (1 + FLAT_RATIO) * (figure_to_quote_mbps(result) or 0)
    return has_warning(result.warnings, "burst") and (result.qualified_mbps or 0) > over_mbps


def searches(report: CapacityReport) -> list[CapacityResult]:
    return [result for result in report.results if result.phase == "search"]


def _rates_row(result: CapacityResult) -> list[str]:
    def rate(mbps: float | None, prefix: str = "") -> str:
        return words.MISSING if mbps is None else prefix + words.rate(mbps)

    qualifier = "burst " if is_qualified_in_burst(result) else ""
    return [
        result.direction,
        headline(result),
        rate(result.typical_mbps),
        rate(result.lowest_mbps),
        rate(result.qualified_mbps, ">=" if is_lower_bound(result) else qualifier),
    ]


def _conditions_row(result: CapacityResult) -> list[str]:
    return [
        result.direction,
        words.percent(loss_ratio(result)),
        words.whole_ms(result.idle_rtt_ms),
        words.whole_ms(worst_rtt_ms(result) if is_fixed(result) else result.loaded_rtt_ms),
        search_name(result),
    ]


def search_name(result: CapacityResult) -> str:
    """The search that really ran."""
    granted = result.granted
    if granted.rate_mbps is not None:
        return "fixed rate"
    name = granted.algorithm
    if name == "tracking" and asks_to_fill(granted):
        return "buffer filling"
    return name if name == "tracking" else f"algorithm {name.upper()}"


def _findings(result: CapacityResult, was_verified: bool) -> Iterator[str]:
    if check := result.verification:
        outcome = {"passed": "Verified", "failed": "Failed to verify"}.get(check.outcome)
        rate = f"{words.rate(check.rate_mbps)} ({check.percent_of_search:g} % of the result)"
        yield f"{outcome or 'Not verified'} at {rate}: {check.reason}."
    elif result.advice and result.valid:
        yield f"Limited by {result.limited_by}. {advice_alone(result)}"
    elif result.valid and result.qualified_mbps is None and not (was_verified or is_fixed(result)):
        yield "No sub-interval at capacity met the criteria. --verify tests a steady rate."


class LabelledRemark(NamedTuple):
    label: str
    text: str
    command: str | None = None  # that the text advises


def remarks(report: CapacityReport) -> Iterator[LabelledRemark]:
    verified = {result.direction for result in report.results if result.verification}
    for result in report.results:
        for finding in _findings(result, result.direction in verified):
            yield LabelledRemark(result.direction, finding, result.advised_command)
    if report.locate:
        places = ((each.direction, each.bottleneck) for each in searches(report) if each.valid)
        yield from (
            LabelledRemark("bottleneck", each) for each in bottleneck.sentences(dict(places))
        )
    # Only the warnings of searches are shown. A failed verify phase gives its own reason.
    every = [(each, result.direction) for result in searches(report) for each in result.warnings]
    for warning in dict.fromkeys(each for each, _ in every):
        ways = [way for each, way in every if each == warning]
        where = "" if len(ways) == len(searches(report)) else f" ({ways[0]})"
        label = "note" if warning.code in ("quick", "dscp_not_checked") else "warning"
        yield LabelledRemark(label + where, warning.message)
    if report.threshold_met is False:
        minimum = words.rate(report.min_capacity_mbps)
        what = "A sub-interval" if any(map(is_fixed, report.results)) else "The figure"
        yield LabelledRemark("missed", f"{what} is under the minimum, {minimum}.")


def summary_lines(report: CapacityReport, verbose: bool = False) -> list[str]:
    if not report.results:
        return []
    lines = []
    at_fixed_rate = any(map(is_fixed, report.results))
    loss, loaded = ("total loss", "worst RTT") if at_fixed_rate else ("loss", "loaded RTT")
    for heading, row in (
        (["", "capacity", "typical", "lowest", "qualified"], _rates_row),
        (["", loss, "idle RTT", loaded, "search"], _conditions_row),
    ):
        lines += [*words.table([heading, *map(row, searches(report))]), ""]
    for label, text, command in remarks(report):
        lines += words.paragraph(f"{text} Run:" if command else text, f"{label}: ")
        if command:  # on one line, so that it can be pasted
            lines.append(printable(f"  {command}"))
    lines += words.paragraph(
        f"server: {', '.join(report.hosts)}   data: {words.volume(report.ip_bytes)}   "
        f"engine: {report.results[0].engine}"
    )
    lines += words.conditions_lines(report.conditions)
    return lines + words.context_lines(report) + (table_lines(report) if verbose else [])


def progress_line(progress: CapacityProgress) -> str:
    done = progress.sub_interval
    return (
        f"{progress.direction:<4} {progress.phase:<6} {done.number:>3}/{progress.planned:<3}"
        f"{words.rate(done.mbps):>16}   loss {words.percent(done.loss_ratio):>7}"
        f"   round trip {words.span_ms(done.rtt_min_ms, done.rtt_max_ms)}"
    )


def live_frame(progress: CapacityProgress) -> Frame:
    done, planned = progress.sub_interval, progress.planned
    title = progress.direction + (" verify" if progress.phase == "verify" else "")
    facts = f"loss {words.percent(done.loss_ratio)}   round trip "
    facts += words.span_ms(done.rtt_min_ms, done.rtt_max_ms)
    count = f"{done.number}/{planned}"
    return Frame(title, words.rate(done.mbps), done.mbps, done.number, planned, count, facts)
