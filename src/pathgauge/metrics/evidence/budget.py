"""Keeps a monitor within its monthly data budget. A test's cost is bounded by a limit on its rate."""

from collections.abc import Iterator
from datetime import timedelta

from pathgauge.base.report import Report
from pathgauge.base.zones import Zone
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.metrics.quality.results import QualityReport

PROBE_INTERVAL_S = 1 / 3  # an outage's length is then right to a third of a second
CALM_BYTES_PER_S = 1250  # of all probes and answers: with a key, over IPv6 and twelve hops
_OVERTIME_S = 2.5  # of each load: the sender's own end comes 2 s and some round trips late
_CONTROL_BYTES = 200_000  # set-up and feedback: twice what a default test needs
_FIRST_LIMIT_MBPS = 1100  # before the line's rate is known
_LIMIT_FACTOR, _LIMIT_MARGIN_MBPS = 3, 10  # room for a line that has become faster
_USEFUL_FACTOR = 1.15  # a limit nearer to the line's rate would set the figure itself
_MAX_PROBE_SHARE = 0.25  # of what is left, that is kept from tests for the probes
_UNSEEN_LOSS_FACTOR = 1.1  # a quality test keeps no count of the load that it lost


def month_of(now_s: float, zone: Zone) -> tuple[str, float]:
    """Its name, and the seconds that are left of it."""
    today = zone.local(now_s).date()
    following = (today.replace(day=28) + timedelta(days=4)).replace(day=1)
    return f"{today:%Y-%m}", zone.unix_s(following) - now_s


def for_tests_bytes(left_bytes: int, left_s: float) -> float:
    return left_bytes - min(CALM_BYTES_PER_S * left_s, _MAX_PROBE_SHARE * left_bytes)


def worst_case_bytes(limit_mbps: int, load_s: float, loads: int) -> int:
    return round(limit_mbps * 125_000 * (load_s + loads * _OVERTIME_S)) + loads * _CONTROL_BYTES


def limit_mbps(free_bytes: float, line_mbps: float | None, load_s: float, loads: int) -> int | None:
    """The limit for the next test, or None if the budget cannot pay for a useful one."""
    fixed_bytes = worst_case_bytes(0, load_s, loads)
    affordable = int(
        (free_bytes - fixed_bytes) / (worst_case_bytes(1, load_s, loads) - fixed_bytes)
    )
    if affordable < max(1, _USEFUL_FACTOR * (line_mbps or 0)):
        return None
    wanted = (
        _FIRST_LIMIT_MBPS if line_mbps is None else _LIMIT_FACTOR * line_mbps + _LIMIT_MARGIN_MBPS
    )
    return min(affordable, int(wanted))


def _lost_bytes(report: CapacityReport) -> Iterator[float]:
    """Load that the server sent, and that never came. A provider may count it too."""
    for each in (each for r in report.results if r.direction == "down" for each in r.sub_intervals):
        yield (
            each.mbps
            * 125_000
            * each.duration_s
            * (each.lost + (each.local_drops or 0))
            / max(each.datagrams, 1)
        )


def cost_bytes(report: Report, reserved_bytes: int | None) -> int:
    """A test that broke off keeps all that was reserved: what the server sent then is unknown."""
    ip_bytes = getattr(report, "ip_bytes", 0)
    if not report.ok and ip_bytes and reserved_bytes:
        return reserved_bytes
    if isinstance(report, QualityReport):
        ip_bytes = _UNSEEN_LOSS_FACTOR * ip_bytes + 3 * _CONTROL_BYTES
    elif isinstance(report, CapacityReport):
        ip_bytes += sum(_lost_bytes(report))
    cost = round(ip_bytes) + _CONTROL_BYTES
    return int(min(cost, reserved_bytes or cost))
