"""The latest capacity tests, from which the next one follows."""

from typing import NamedTuple

from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.metrics.evidence import rules, runs, timetable
from pathgauge.metrics.evidence.runs import Run
from pathgauge.metrics.monitor.setup import Setup

REMEMBERED_S = 3 * 86_400  # a timetable looks back no further than yesterday
_RETRY_S = 300  # after a test that could not start, if the interval is longer


class _Attempt(NamedTuple):
    at_s: float  # on the wall clock, as all times here
    usable: Run | None
    could_start: bool
    is_own: bool  # of this run of the monitor


class Memory:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._attempts: list[_Attempt] = []
        self.line_mbps: dict[str, float] = {}
        self.cost_bytes = 0  # of the latest test that ran

    def add(self, report: CapacityReport, is_own: bool) -> None:
        found, at_s, usable = list(runs.runs_of(report)), report.started_at.timestamp(), None
        self.cost_bytes = report.ip_bytes or self.cost_bytes
        self.line_mbps.update({each.direction: each.mbps for each in found if each.mbps})
        if contract := self._setup.contract:
            level_mbps = rules.RULES[contract.rule].highest_level_mbps
            wanted = [each for each in found if each.direction in contract.speeds]
            if all(runs.counts(e, level_mbps(contract.speeds[e.direction])) for e in wanted):
                usable = next(iter(wanted), None)
        self._attempts = [each for each in self._attempts if each.at_s > at_s - REMEMBERED_S]
        self._attempts.append(_Attempt(at_s, usable, bool(report.results), is_own))

    def retime(self, step_s: float) -> None:
        for at, each in enumerate(self._attempts):
            if each.is_own:
                usable = each.usable and each.usable._replace(at_s=each.at_s + step_s)
                self._attempts[at] = each._replace(at_s=each.at_s + step_s, usable=usable)

    @property
    def has_own_timetable(self) -> bool:
        return self._setup.contract is None or self._setup.contract.rule == "plain"

    def _until(self, wall_s: float) -> list[_Attempt]:
        """A clock that was wrong in an earlier run may have left attempts in the future."""
        return sorted((e for e in self._attempts if e.at_s <= wall_s), key=lambda e: e.at_s)

    def latest_s(self, wall_s: float) -> float | None:
        return attempts[-1].at_s if (attempts := self._until(wall_s)) else None

    def due_s(self, wall_s: float) -> float:
        setup, attempts = self._setup, self._until(wall_s)
        attempts_s = [each.at_s for each in attempts]
        if self.has_own_timetable:
            is_retry = attempts and not attempts[-1].could_start
            every_s = min(setup.every_s, _RETRY_S) if is_retry else setup.every_s
            return timetable.plain(wall_s, attempts_s, every_s)
        if setup.contract and setup.contract.rule == "fcc":
            return timetable.fcc(wall_s, attempts_s, setup.zone)
        usable = [each.usable for each in attempts if each.usable]
        return timetable.bnetza(wall_s, attempts_s, usable, setup.zone)
