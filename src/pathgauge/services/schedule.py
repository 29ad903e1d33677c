"""The one scheduler. The exporter's runs start on a scrape, and a monitor's by its timetable."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from pathgauge.base.report import Report
from pathgauge.services.jobs import Job
from pathgauge.services.measuring import may_have_sent_load
from pathgauge.services.turns import Turns

RETRY_S = 30.0  # a failure that sent no load is cheap, so it is retried sooner
_MIN_GRACE_S = 300.0  # an old result is served at least this long: Prometheus's default lookback
_LONGEST_SLEEP_S = 30.0  # a timer does not count a suspend, or a step of the clock
_ASK_AGAIN_S = 10.0  # after a job was put off
_DRAIN_S = 0.5  # lets the queues that a test has filled drain before the next run


class Answer(NamedTuple):
    report: Report | None
    age_s: float | None
    running: bool  # or waiting for its turn


@dataclass
class _Slot:
    ended: asyncio.Event | None = None  # while a run is under way
    report: Report | None = None
    ended_s: float = 0.0
    due_s: float = float("-inf")
    delivered: bool = False


def _elapsed_s() -> float:
    """Counts time asleep too where it can, or a result would look fresh after a suspend."""
    if (boot_clock := getattr(time, "CLOCK_BOOTTIME", None)) is None:
        return time.monotonic()
    return time.clock_gettime(boot_clock)


class Scheduler:
    """A run belongs to its job and not to a caller: callers share it, and it outlives them."""

    def __init__(
        self,
        measure: Callable[[Job], Awaitable[Report]],
        on_report: Callable[[Job, Report], object],
        clock_s: Callable[[], float] = _elapsed_s,
    ) -> None:
        self._measure = measure
        self._on_report = on_report
        self._clock_s = clock_s
        self._turns = Turns()
        self._slots: dict[tuple[str, str], _Slot] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    async def answer(self, job: Job, timeout_s: float) -> Answer:
        slot = self._slots.setdefault((job.target, job.module), _Slot())
        if slot.ended is None and self._clock_s() >= slot.due_s:
            self._start(job, slot)
        if slot.ended:
            with suppress(TimeoutError):
                async with asyncio.timeout(timeout_s):
                    await slot.ended.wait()
        age_s, running = self._clock_s() - slot.ended_s, slot.ended is not None
        # The previous result is served for a limited time while the next run is under way. A result
        # that was never served does not expire, or infrequent scrapes would never get one.
        expired = age_s > job.min_interval_s + max(job.min_interval_s, _MIN_GRACE_S)
        if slot.report is None or (expired and slot.delivered):
            return Answer(None, None, running)
        slot.delivered = True
        return Answer(slot.report, age_s, running)

    async def follow(
        self,
        jobs: Sequence[Job],
        wait_s: Callable[[], float],
        may_start: Callable[[Job], Awaitable[bool]],
    ) -> None:
        """Runs the jobs in a row each time that `wait_s` reaches 0, until it is cancelled."""
        while True:
            while (left_s := wait_s()) > 0:
                await asyncio.sleep(min(left_s, _LONGEST_SLEEP_S))
            for job in jobs:
                if not await may_start(job):
                    await asyncio.sleep(_ASK_AGAIN_S)
                    break
                slot = self._slots.setdefault((job.target, job.module), _Slot())
                await asyncio.shield(self._start(job, slot))
                if not (slot.report and slot.report.ok):
                    break

    def _start(self, job: Job, slot: _Slot) -> "asyncio.Task[None]":
        slot.ended = asyncio.Event()
        task = asyncio.create_task(self._run(job, slot, slot.ended))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def close(self) -> None:
        """A running test tells its server to stop."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _run(self, job: Job, slot: _Slot, ended: asyncio.Event) -> None:
        async with self._turns.alone() if job.kind.fills_path else self._turns.shared():
            report = await self._measure(job)
            loaded = may_have_sent_load(job, report)
            wait_s = job.min_interval_s if report.ok or loaded else min(job.min_interval_s, RETRY_S)
            slot.report, slot.delivered, slot.ended = report, False, None
            slot.ended_s = self._clock_s()
            slot.due_s = slot.ended_s + wait_s
            ended.set()
            self._on_report(job, report)
            if job.kind.fills_path and loaded:
                await asyncio.sleep(_DRAIN_S)
