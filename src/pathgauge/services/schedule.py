"""Starts the exporter's runs on a scrape, and keeps their results."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from pathgauge.base.report import Report
from pathgauge.host.clock import elapsed_s
from pathgauge.services.jobs import Job
from pathgauge.services.measuring import may_have_sent_load
from pathgauge.services.turns import Turns

RETRY_S = 30.0  # a failure that sent no load is cheap, so it is retried sooner
_MIN_GRACE_S = 300.0  # an old result is served at least this long: Prometheus's default lookback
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


class Scheduler:
    """A run belongs to its job and not to a caller: callers share it, and it outlives them."""

    def __init__(
        self,
        measure: Callable[[Job], Awaitable[Report]],
        on_report: Callable[[Job, Report], object],
        clock_s: Callable[[], float] = elapsed_s,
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

    def _start(self, job: Job, slot: _Slot) -> None:
        slot.ended = asyncio.Event()
        task = asyncio.create_task(self._run(job, slot, slot.ended))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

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
