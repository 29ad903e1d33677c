"""What a capacity result is worth as evidence, as far as the result itself tells."""

import sys
from collections.abc import Iterator
from typing import NamedTuple

from pathgauge.base.caveats import has_warning
from pathgauge.metrics.capacity.analysis.mean_rate import is_mean_lower_bound, steady_mean_mbps
from pathgauge.metrics.capacity.line import LineState
from pathgauge.metrics.capacity.results import CapacityReport, CapacityResult
from pathgauge.metrics.capacity.settings import DIRECTIONS, Direction

# Why a run is not judged. None of these depends on the run's figure.
SET_ASIDE = {
    "masked": "marked with --mask",
    "wrong_clock": "made while the host's clock was wrong",
    "other_line": "made over another line",
    "household": "the router counted other traffic of the household",
    "outage": "failed during an outage",
    "off_schedule": "outside the rule's schedule",
    "other_campaign": "not in the latest complete campaign or week",
}
_CABLE = "Connect the measuring host to the router with a cable that is faster than the line."
_ROUTER = "Run `monitor --router`, which counts the household's traffic, or test on an idle line."
# Why the line may carry more than a run's figure, and what would settle that.
DOUBTS = {
    "failed": ("failed or incomplete", "Find out why tests fail: `report` shows their errors."),
    "shared": ("other traffic shared the line", _ROUTER),
    "queued": ("the line may have been in use during the test", _ROUTER),
    "lower_bound": (
        "something other than the line set the figure",
        "Follow the advice in those results, which `report` shows.",
    ),
    "loss": (
        "loss set the figure, and it was not placed beyond the home",
        "Let `monitor` run the tests, since it places the loss around them.",
    ),
    "own_interface": ("Wi-Fi or this host's own interface may have set the figure", _CABLE),
    "home": ("the limit or a fault was in your own network", _CABLE),
    "unknown_medium": (
        "pathgauge could not tell whether this host was on Wi-Fi or on a cable",
        "Test with --locate, which places the bottleneck, or from a wired Linux host.",
    ),
    "server": (
        "the limit or a fault was at the server",
        "Use a server whose own link is faster than your line.",
    ),
    "unsure_line": (
        "it may have gone over another line",
        "Keep the monitor running until it knows the line again.",
    ),
}
REASONS = SET_ASIDE | {code: reason for code, (reason, _) in DOUBTS.items()}

_HOUSEHOLD_SHARE = 0.03  # of the rate: less is within the error of a router's counters
_QUEUED_MS = 5.0  # even CoDel lets a full link hold a queue of this length
_NEVER_WIFI = ("lo", "ppp")  # the beginnings of interfaces' names


class Run(NamedTuple):
    """One direction of one test."""

    at_s: float
    direction: Direction
    mbps: float | None  # the mean after the ramp and after any burst
    doubt: str | None  # a reason why the line may carry more. Without `mbps`, why there is none.
    idle_rtt_ms: float | None = None
    uplink: int | None = None  # None if no monitor knew it
    household_mbps: float = 0.0  # in this direction, if the router counted it
    servers: str = ""

    def surely_misses(self, level_mbps: float) -> bool:
        return self.doubt is None and (self.mbps or 0) + self.household_mbps < level_mbps

    def may_miss(self, level_mbps: float) -> bool:
        return (self.mbps or 0) < level_mbps

    def met_household(self, level_mbps: float) -> bool:
        """By the contract's rate, since the run's own would set aside slow runs more often."""
        return self.household_mbps > _HOUSEHOLD_SHARE * level_mbps


def _doubt_of_place(result: CapacityResult, line: LineState | None) -> str | None:
    if place := result.bottleneck:
        if place.segment == "home":
            return "home"
        if line and line.last_router and line.home_hops < line.last_router < place.by_hop:
            return "server"
        if place.segment or (line and place.after_hop >= line.home_hops):
            return None
    if has_warning(result.warnings, "wireless", "interface_speed", "sender_held"):
        return "own_interface"
    # A result without conditions is from a server's log, or older than they are.
    if not (own := result.conditions) or own.medium or (line and not line.home_hops):
        return None
    return None if (own.interface or "").rstrip("0123456789") in _NEVER_WIFI else "unknown_medium"


def _met_queue(report: CapacityReport, rates_mbps: dict[Direction, float | None]) -> bool:
    """A download that began during the test shows in the least round trip of the next direction."""
    if not (line := report.line) or line.queue_segment == "beyond":
        return False
    idle_ms = [each.idle_rtt_ms for each in report.results if each.idle_rtt_ms is not None]
    if max(line.queued_ms or 0, max(idle_ms, default=0) - min(idle_ms, default=0)) < _QUEUED_MS:
        return False
    # A router's count does not explain a queue that may be in the home, or at the server.
    if not (router := line.router) or not (line.queue_segment == "access" or line.is_queue_on_line):
        return True
    least_mbps = min(filter(None, rates_mbps.values()), default=0)
    pairs = (
        (router.other_down_mbps, rates_mbps.get("down") or router.sync_down_mbps),
        (router.other_up_mbps, rates_mbps.get("up") or router.sync_up_mbps),
    )
    return any(e is None or e > _HOUSEHOLD_SHARE * (rate or least_mbps) for e, rate in pairs)


def _doubt(result: CapacityResult, line: LineState | None, is_queued: bool) -> str | None:
    """Loss comes last, since the monitor's records may lift that doubt, and no other."""
    warnings, is_lossy = result.warnings, result.limited_by == "loss"
    if has_warning(warnings, "shared"):
        return "shared"
    reads_low = has_warning(warnings, "varying") and result.granted.algorithm != "tracking"
    reads_low |= has_warning(warnings, "connections_lost")
    if reads_low or (is_mean_lower_bound(result) and not is_lossy):
        return "lower_bound"
    return _doubt_of_place(result, line) or (
        "queued" if is_queued else "loss" if is_lossy else None
    )


def runs_of(report: CapacityReport) -> Iterator[Run]:
    """Both directions have the test's own start, so that they fall on one day and one schedule."""
    at_s, line = report.started_at.timestamp(), report.line
    results = {each.direction: each for each in report.results if each.phase == "search"}
    rates_mbps = {way: steady_mean_mbps(each) for way, each in results.items() if each.valid}
    is_queued, servers = _met_queue(report, rates_mbps), sys.intern(" ".join(report.hosts))
    for way in DIRECTIONS:
        result, mbps = results.get(way), rates_mbps.get(way)
        if result is None and report.ok:
            continue
        other_mbps = getattr(line and line.router, f"other_{way}_mbps", None) or 0.0
        run = Run(at_s, way, None, None, None, line.uplink if line else None, other_mbps, servers)
        if report.masked:
            yield run._replace(doubt="masked")
        elif result is None or mbps is None:
            yield run._replace(doubt="failed")
        elif line and not line.is_uplink_sure:  # another line's figure is not even a lower bound
            yield run._replace(doubt="unsure_line", uplink=None)
        else:
            doubt = _doubt(result, line, is_queued)
            yield run._replace(mbps=mbps, doubt=doubt, idle_rtt_ms=result.idle_rtt_ms)


def counts(run: Run, highest_level_mbps: float) -> bool:
    """Whether a rule that has the run on its schedule judges it, and needs no guess."""
    if run.mbps is None or run.met_household(highest_level_mbps):
        return False
    return run.doubt is None or run.mbps >= highest_level_mbps
