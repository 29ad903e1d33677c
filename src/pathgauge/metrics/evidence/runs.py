"""Which capacity results may count as evidence, and with which figure."""

from collections.abc import Iterator
from typing import NamedTuple

from pathgauge.base.caveats import has_warning
from pathgauge.metrics.capacity.analysis.assessment import figure_to_quote_mbps
from pathgauge.metrics.capacity.results import CapacityReport, CapacityResult, is_lower_bound
from pathgauge.metrics.capacity.settings import DIRECTIONS, Direction

# Why a run is left out, in the words of the verdict.
REASONS = {
    "masked": "marked with --mask",
    "failed": "failed or incomplete",
    "shared": "other traffic shared the line",
    "lower_bound": "something other than the line set the figure",
    "own_interface": "Wi-Fi or this host's own interface may have set the figure",
    "off_schedule": "outside the rule's schedule",
    "other_campaign": "not on the three days of the latest complete campaign",
}


class Run(NamedTuple):
    """One direction of one test."""

    at_s: float
    direction: Direction
    mbps: float | None
    doubt: str | None  # a reason why the line may carry more. Without `mbps`, why there is none.
    idle_rtt_ms: float | None = None


def _doubt(result: CapacityResult) -> str | None:
    warnings = result.warnings
    if has_warning(warnings, "shared"):
        return "shared"
    reads_low = has_warning(warnings, "varying") and result.granted.algorithm != "tracking"
    if is_lower_bound(result) or reads_low or has_warning(warnings, "connections_lost"):
        return "lower_bound"
    if has_warning(warnings, "wireless", "interface_speed", "sender_held"):
        return "own_interface"
    return None


def runs_of(report: CapacityReport) -> Iterator[Run]:
    """Both directions have the test's own start, so that they fall on one day and one schedule."""
    at_s = report.started_at.timestamp()
    results = {each.direction: each for each in report.results if each.phase == "search"}
    for way in DIRECTIONS:
        result = results.get(way)
        if result is None and report.ok:
            continue
        if report.masked:
            yield Run(at_s, way, None, "masked")
        elif result is None or not result.valid or result.capacity_mbps is None:
            yield Run(at_s, way, None, "failed")
        else:
            yield Run(at_s, way, figure_to_quote_mbps(result), _doubt(result), result.idle_rtt_ms)


def counts(run: Run, highest_level_mbps: float) -> bool:
    """A lower bound never counts against the provider, but one that passes every level is proof."""
    return run.mbps is not None and (run.doubt is None or run.mbps >= highest_level_mbps)
