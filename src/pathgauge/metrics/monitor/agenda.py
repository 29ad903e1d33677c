"""Starts the tests that are due, or says why they are put off."""

from math import inf
from typing import Literal

from msgspec.structs import replace

from pathgauge.base.report import Report
from pathgauge.metrics.capacity.line import LineState, RouterReading
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.metrics.evidence import budget
from pathgauge.metrics.evidence.clocks import retimed
from pathgauge.metrics.evidence.records import Postponed
from pathgauge.metrics.monitor.actions import Action, CheckDisk, Notice, Save, StartTest
from pathgauge.metrics.monitor.memory import Memory
from pathgauge.metrics.monitor.purse import Purse
from pathgauge.metrics.monitor.setup import Load, Setup
from pathgauge.metrics.monitor.timeline import Timeline
from pathgauge.metrics.monitor.traffic import Traffic
from pathgauge.metrics.monitor.watch.watch import Watch

Reason = tuple[Literal["busy", "data_budget", "outage", "disk_full"], str]

_LOOK_S = 2.0  # at the traffic and the queue before a test
_LONGEST_LOOK_S = 6.0  # if the route is still being mapped, or a queue placed
_ASK_AGAIN_S = 10.0  # after a test was put off
_PLAN_AGAIN_S = 60.0  # a timetable's answer can change with the day
_RECORD_AGAIN_S = 3600.0  # a test that stays put off for one cause is recorded this often
# After these waits the test is tried anyway. The probes may be wrong about an outage, and a host
# that is never quiet still needs results, which then say that the line was shared.
_LONGEST_WAIT_S = {"outage": 300.0, "busy": 900.0}
_QUALITY_COST = 2  # in capacity tests


class Agenda:
    def __init__(
        self,
        setup: Setup,
        timeline: Timeline,
        memory: Memory,
        purse: Purse,
        traffic: Traffic,
        watch: Watch,
    ) -> None:
        self._setup, self._timeline, self._memory = setup, timeline, memory
        self._purse, self._traffic, self._watch = purse, traffic, watch
        self.has_room: bool | None = None  # the answer to `CheckDisk`
        self.is_testing = False
        self.due_s = -inf  # of the next test, or the next look at one that is put off
        self._next = 0  # of the loads
        self._ask_s = self._announced_s = self._recorded_s = -inf
        self._look_s: float | None = None  # when the look before a test began
        self._waiting: tuple[str, float] | None = None  # the cause, and since when
        self._reserved_bytes = self._step_ms = 0
        self._line = LineState()

    def tick(self, now_s: float) -> list[Action]:
        if self.is_testing or now_s < self._ask_s:
            return []
        load, wall_s = self._setup.loads[self._next], self._timeline.wall_s(now_s)
        if self._look_s is not None:
            return self._end_look(load, now_s, now_s - self._look_s)
        wait_s = 0 if self._next else self._memory.due_s(wall_s) - wall_s
        self.due_s = now_s + wait_s
        if wait_s > 0:
            self._ask_s, self._waiting = now_s + min(wait_s, _PLAN_AGAIN_S), None
            return self._announce(wall_s + wait_s)
        if reason := self._lack_of_budget(load, wall_s) or self._outage(now_s):
            return self._put_off(load, reason, now_s)
        self._look_s, self.has_room, self._watch.is_looking = now_s, None, True
        return [CheckDisk()]

    def _announce(self, due_s: float) -> list[Action]:
        if abs(due_s - self._announced_s) < 1:
            return []
        self._announced_s, due = due_s, self._setup.zone.local(due_s)
        return [Notice(f"The next test is due at {due:%Y-%m-%d %H:%M:%S %Z}.")]

    def _has_waited(self, cause: str, now_s: float) -> bool:
        longest_s = min(_LONGEST_WAIT_S[cause], self._setup.every_s)
        return self._waiting is not None and now_s - self._waiting[1] >= longest_s

    def _outage(self, now_s: float) -> Reason | None:
        if self._watch.has_no_link:
            return "outage", "This host has no link, or no route to the server."
        if not self._watch.is_down or self._has_waited("outage", now_s):
            return None
        return "outage", "The server cannot be reached."

    def _limit_mbps(self, load: Load, wall_s: float) -> int | None:
        line_mbps = max(self._memory.line_mbps.values(), default=None)
        free_bytes = self._purse.for_tests_bytes(wall_s)
        limit = budget.limit_mbps(free_bytes, line_mbps, load.load_s, load.loads)
        if limit is None or limit < load.connections:
            return None
        return min(limit, self._setup.max_mbps or limit)

    def _lack_of_budget(self, load: Load, wall_s: float) -> Reason | None:
        setup, memory, purse = self._setup, self._memory, self._purse
        if not setup.budget_bytes:
            return None
        if self._limit_mbps(load, wall_s) is None:
            return "data_budget", "What is left of this month's data budget cannot pay for it."
        if self._next or not memory.has_own_timetable:
            return None
        cost_bytes = memory.cost_bytes * (1 + _QUALITY_COST * (len(setup.loads) - 1))
        rest_s = purse.left_s(wall_s) * cost_bytes / purse.for_tests_bytes(wall_s)
        if wall_s >= (due_s := (memory.latest_s(wall_s) or -inf) + rest_s):
            return None
        due = f"{setup.zone.local(due_s):%Y-%m-%d %H:%M}"
        return (
            "data_budget",
            f"So that the data budget lasts the month, it waits until about {due}.",
        )

    def _end_look(self, load: Load, now_s: float, looked_s: float) -> list[Action]:
        least_s = _LOOK_S if self._watch.is_ready else _LONGEST_LOOK_S
        if looked_s < least_s or self.has_room is None:
            return []
        self._look_s, self._watch.is_looking = None, False
        wall_s = self._timeline.wall_s(now_s)
        reason = self._lack_of_budget(load, wall_s) or self._outage(now_s)
        if not self.has_room:
            reason = "disk_full", "The history cannot be written, or its disk is full."
        if (excess := self._traffic.excess(now_s)) and not self._has_waited("busy", now_s):
            reason = reason or ("busy", excess)
        return self._put_off(load, reason, now_s) if reason else self._start(load, wall_s)

    def _put_off(self, load: Load, reason: Reason, now_s: float) -> list[Action]:
        cause, why = reason
        self._next, self._ask_s = 0, now_s + _ASK_AGAIN_S
        self.due_s = self._ask_s
        if self._waiting is None or self._waiting[0] != cause:
            self._waiting, self._recorded_s = (cause, now_s), -inf
        if now_s - self._recorded_s < _RECORD_AGAIN_S:
            return []
        self._recorded_s, message = now_s, f"A {load.module} test is put off. {why}"
        started_at = self._timeline.moment(now_s)
        return [Save([Postponed(started_at=started_at, cause=cause, message=message)])]

    def _start(self, load: Load, wall_s: float) -> list[Action]:
        """The worst case is paid first, so that a kill in the test cannot hide its cost."""
        self.is_testing, self._step_ms, self._line = True, 0, self._watch.line_state()
        self._watch.tested_until_s = self._traffic.tested_until_s = inf
        if not self._setup.budget_bytes:
            return [StartTest(load.module, None)]
        limit_mbps = self._limit_mbps(load, wall_s) or 1
        self._reserved_bytes = budget.worst_case_bytes(limit_mbps, load.load_s, load.loads)
        return [self._purse.spend(self._reserved_bytes), StartTest(load.module, limit_mbps)]

    def on_report(self, report: Report, router: RouterReading | None, now_s: float) -> Save:
        self.is_testing, self.due_s, self._ask_s = False, now_s, now_s
        self._next = (self._next + 1) % len(self._setup.loads) if report.ok else 0
        self._waiting = self._waiting if self._next else None
        self._traffic.tested_until_s = now_s
        self._watch.end_test(now_s)
        if self._step_ms:
            report = retimed(report, self._step_ms)
        report = replace(report, time_zone=self._setup.zone.name)
        if isinstance(report, CapacityReport):
            after = self._watch.line_state()
            is_sure = self._line.is_uplink_sure and after.is_uplink_sure
            is_sure &= after.uplink == self._line.uplink
            report = replace(
                report, line=replace(self._line, is_uplink_sure=is_sure, router=router)
            )
            self._memory.add(report, is_own=True)
        cost_bytes = budget.cost_bytes(report, self._reserved_bytes or None)
        return replace(self._purse.spend(cost_bytes - self._reserved_bytes), records=[report])

    def retime(self, step_ms: int) -> None:
        self._memory.retime(step_ms / 1000)
        self._step_ms += step_ms  # for a test that is under way
        self._ask_s = -inf
