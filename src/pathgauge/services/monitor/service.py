"""Runs a monitor: decides whether a test that is due may start, and saves what happens."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from datetime import UTC, datetime
from math import inf
from pkgutil import resolve_name
from typing import Any, TypeVar

from msgspec.structs import asdict, replace

from pathgauge.base.report import Report
from pathgauge.base.units import NS_PER_S
from pathgauge.base.zones import Zone
from pathgauge.host.clock import wall_ns
from pathgauge.host.interfaces import interfaces_towards
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.metrics.capacity.settings import DIRECTIONS
from pathgauge.metrics.evidence import budget
from pathgauge.metrics.evidence.observer import PROBE_INTERVAL_S
from pathgauge.metrics.evidence.records import Outage, Postponed, Record
from pathgauge.net.background import Hosted
from pathgauge.net.capacity.meter import Meter
from pathgauge.output.kinds import KINDS
from pathgauge.services.jobs import Job
from pathgauge.services.measuring import measure
from pathgauge.services.monitor.channel import Route
from pathgauge.services.monitor.plan import REMEMBERED_S, Memory, Plan
from pathgauge.services.monitor.watcher import Watcher
from pathgauge.services.schedule import Scheduler
from pathgauge.store.recorder import Recorder

T = TypeVar("T")
Event = Report | Record | str  # a string is a notice for the log

_LOOK_S = 1.5  # at this host's traffic before a test
# Other traffic from which the line is busy: where it would earn a test the warning `shared`.
_BUSY_SHARE, _BUSY_LEAST_MBPS = 0.03, 0.1
_SAMPLE_S = 10.0  # between looks at the traffic, and at the probes' cost
_RECORD_AGAIN_S = 3600.0  # a test that stays put off for one cause is recorded this often
# The probes are paid for ahead, so that a kill cannot hide their cost. This covers the most that
# all channels can send between two payments.
_PREPAID_S = 6 * _SAMPLE_S
_SILENT_START_S = 15.0
_NO_REPLY = (
    "warning: No probe has been answered, so outages cannot be seen. Add --reflect to the "
    "server's command, or allow this user to send ICMP."
)


def _now_s() -> float:
    return wall_ns() / NS_PER_S


class Monitor(Hosted):
    """`on_event` gets each result and record once it is on the disk, and None if the monitor fails."""

    def __init__(self, plan: Plan, zone: Zone, on_event: Callable[[Event | None], None]) -> None:
        self._plan, self._zone, self._on_event = plan, zone, on_event
        self._targets = plan.targets()
        self._route = Route(plan.shared.get("interface"), plan.shared.get("source_address"))
        self.recorder = Recorder(plan.history, lambda text: on_event(f"warning: {text}"), self._log)
        self.error: BaseException | None = None
        self._memory = Memory(plan, zone)
        self._month, self._spent_bytes = "", 0
        self._postponed: tuple[str, float] = ("", -inf)
        self._announced_s = -inf
        self._tests = 0  # odd while one runs
        self.recorder.remember("time_zone", zone.name)
        self._has_had_replies = self.recorder.history.has_had_replies()
        for report in self.recorder.history.latest_capacity_reports(REMEMBERED_S):
            self._memory.add(report)

    def _start(self, stack: AsyncExitStack) -> None:
        # One thread does all the writing, so that a slow disk delays no probe.
        self._disk = stack.enter_context(ThreadPoolExecutor(1, "pathgauge-history"))
        self._scheduler = Scheduler(self._measure, lambda *_: None)
        ip_version = self._plan.shared.get("ip_version")
        self._watcher = Watcher(
            self._targets, self._route, ip_version, self._has_had_replies, self._save
        )
        self._watcher.may_send = self._plan.budget_bytes is None
        testing = self._scheduler.follow(self._plan.jobs(), self._wait_s, self._may_start)
        tasks = [asyncio.create_task(e) for e in (self._watcher.run(), self._sample(), testing)]
        for task in tasks:
            task.add_done_callback(self._on_done)
        stack.push_async_callback(self._stop, tasks)

    def _on_done(self, task: "asyncio.Task[None]") -> None:
        if not task.cancelled():
            self.error = task.exception()
            self._on_event(None)

    async def _stop(self, tasks: "list[asyncio.Task[None]]") -> None:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        await self._scheduler.close()

    async def _on_disk(self, work: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.shield(asyncio.wrap_future(self._disk.submit(work, *arguments)))

    def _log(self, record: Report | Record) -> None:
        if isinstance(record, Report | Outage | Postponed):
            self._on_event(record)

    def _save(self, records: list[Record]) -> None:
        if records:
            self._disk.submit(self.recorder.save, records)

    async def _left(self) -> tuple[float, float]:
        """The bytes and the seconds that are left of this month."""
        month, left_s = budget.month_of(_now_s(), self._zone)
        if month != self._month:
            spent_bytes = await self._on_disk(
                lambda: self.recorder.history.spending().get(month, 0)
            )
            if month != self._month:
                self._month, self._spent_bytes = month, spent_bytes
        return (self._plan.budget_bytes or inf) - self._spent_bytes, left_s

    async def _spend(self, cost_bytes: int, *records: Report) -> bool:
        self._spent_bytes += cost_bytes
        return await self._on_disk(self.recorder.save, list(records), self._month, cost_bytes)

    async def _sample(self) -> None:
        """Pays for the probes, and marks the minutes in which this host's line was busy."""
        watcher, paid, began_s, has_warned = self._watcher, 0, _now_s(), False
        most_channels = 4 * len(self._targets)
        needed = round(most_channels * 2 * _SAMPLE_S / PROBE_INTERVAL_S)
        while True:
            left_bytes, _ = await self._left()
            if paid - watcher.sent < needed:
                more = needed + round(_PREPAID_S / PROBE_INTERVAL_S)
                if more * budget.PROBE_BYTES <= left_bytes:
                    await self._spend(more * budget.PROBE_BYTES)
                    paid += more
            watcher.may_send = paid - watcher.sent >= needed
            tests = self._tests
            if await self._other_traffic(_SAMPLE_S) and tests == self._tests and not tests % 2:
                watcher.observer.is_busy = True
            is_silent = watcher.may_send and not watcher.has_heard
            if is_silent and not has_warned and _now_s() - began_s > _SILENT_START_S:
                has_warned = True
                self._on_event(_NO_REPLY)

    async def _other_traffic(self, seconds: float) -> str | None:
        """What keeps the line busy, if anything does."""
        await asyncio.sleep(PROBE_INTERVAL_S)  # at the start, for the names to be looked up
        addresses = [each.address for each in self._watcher.channels]
        meter = Meter(interfaces_towards(addresses[:1], *self._route))
        await asyncio.sleep(seconds - PROBE_INTERVAL_S)
        meter.stop()
        for way in DIRECTIONS:
            most_mbps = max(_BUSY_LEAST_MBPS, _BUSY_SHARE * self._memory.line_mbps.get(way, 0))
            if (mbps := meter.other_mbps([], way) or 0) > most_mbps:
                return f"This host's line carries {mbps:.2f} Mbit/s of other traffic ({way})."
        return None

    def _wait_s(self) -> float:
        now_s = _now_s()
        due_s = self._memory.due_s(now_s)
        if due_s > now_s and due_s != self._announced_s:
            self._announced_s = due_s
            self._on_event(
                f"The next test is due at {self._zone.local(due_s):%Y-%m-%d %H:%M:%S %Z}."
            )
        return due_s - now_s

    async def _limit_mbps(self, job: Job) -> int | None:
        left_bytes, left_s = await self._left()
        free_bytes = budget.for_tests_bytes(int(left_bytes), left_s)
        line_mbps = max(self._memory.line_mbps.values(), default=None)
        limit = budget.limit_mbps(free_bytes, line_mbps, *self._plan.load(job))
        if limit is None or limit < (job.arguments.get("connections") or 1):
            return None
        return int(min(limit, job.arguments.get("max_bandwidth_mbps") or inf))

    async def _why_not(self, job: Job) -> tuple[Any, str] | None:
        if self._watcher.observer.in_outage:
            return "outage", "The line is down."
        if self._plan.budget_bytes:
            if await self._limit_mbps(job) is None:
                return "data_budget", "What is left of this month's data budget cannot pay for it."
            left_bytes, left_s = await self._left()
            cost_bytes = self._memory.cost_bytes * (1 + 2 * self._plan.with_quality)
            rest_s = left_s * cost_bytes / budget.for_tests_bytes(int(left_bytes), left_s)
            is_paced = job.module == "capacity" and self._memory.has_own_timetable
            if is_paced and _now_s() < (due_s := (self._memory.latest_s or 0) + rest_s):
                due = f"{self._zone.local(due_s):%Y-%m-%d %H:%M}"
                return (
                    "data_budget",
                    f"So that the data budget lasts the month, it waits until about {due}.",
                )
        if not await self._on_disk(self.recorder.has_room):
            return "disk_full", "The disk has no room for its result."
        return ("busy", traffic) if (traffic := await self._other_traffic(_LOOK_S)) else None

    async def _may_start(self, job: Job) -> bool:
        if not (reason := await self._why_not(job)):
            self._postponed = ("", -inf)
            return True
        cause, message = reason
        if cause != self._postponed[0] or _now_s() - self._postponed[1] > _RECORD_AGAIN_S:
            self._postponed = cause, _now_s()
            message = f"A {job.module} test is put off. {message}"
            self._save([Postponed(started_at=datetime.now(UTC), cause=cause, message=message)])
        return False

    async def _measure(self, job: Job) -> Report:
        """The worst case is paid first, so that a kill in the test cannot hide its cost."""
        reserved_bytes = 0
        if self._plan.budget_bytes:
            limit_mbps = await self._limit_mbps(job) or 1
            reserved_bytes = budget.worst_case_bytes(limit_mbps, *self._plan.load(job))
            job = Job(job.target, job.module, 0, job.arguments | {"max_bandwidth_mbps": limit_mbps})
            await self._spend(reserved_bytes)
        self._tests += 1
        with self._watcher.during_test():
            report = await measure(job)
        self._tests += 1
        if type(report) is Report:  # it failed before it began
            report = resolve_name(KINDS[job.module].report)(**asdict(report))
        report = replace(report, time_zone=self._zone.name)
        if isinstance(report, CapacityReport):
            self._memory.add(report)
        await self._spend(
            budget.cost_bytes(report, reserved_bytes or None) - reserved_bytes, report
        )
        return report
