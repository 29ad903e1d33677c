"""Runs a monitor. The core decides; this keeps the timer, the tests and the disk."""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AsyncExitStack
from pkgutil import resolve_name
from random import SystemRandom
from typing import Any

from msgspec.structs import asdict

from pathgauge.base.report import Report
from pathgauge.base.units import NS_PER_S
from pathgauge.base.zones import Zone
from pathgauge.host.clock import COUNTS_SLEEP, elapsed_s, wall_ns
from pathgauge.host.clock_state import read_clock_state
from pathgauge.host.turn import turn_on
from pathgauge.metrics.evidence.records import Minute, Record
from pathgauge.metrics.monitor import actions
from pathgauge.metrics.monitor.actions import Action
from pathgauge.metrics.monitor.core import MonitorCore
from pathgauge.metrics.monitor.memory import REMEMBERED_S
from pathgauge.metrics.monitor.setup import Past, Reading
from pathgauge.net.background import Hosted
from pathgauge.output.kinds import KINDS
from pathgauge.services.measuring import measure
from pathgauge.services.monitor.meters import RouterMeter, follow_host
from pathgauge.services.monitor.plan import Plan
from pathgauge.services.monitor.prober import Prober
from pathgauge.store.recorder import Recorder

Event = Report | Record | str  # a string is a notice for the log

_UPLINKS = "uplinks"  # the name of the history's setting
_CLOCK_STATE_S = 10.0  # between looks at whether the clock is synchronised


class Monitor(Hosted):
    """`on_event` gets each result and record once it is on the disk, and None if the monitor fails."""

    def __init__(self, plan: Plan, zone: Zone, on_event: Callable[[Event | None], None]) -> None:
        self._plan, self._setup, self._on_event = plan, plan.setup(zone), on_event
        self.recorder = Recorder(plan.history, lambda text: on_event(f"warning: {text}"), self._log)
        self.error: BaseException | None = None
        self.recorder.remember("time_zone", zone.name)
        history = self.recorder.history
        self._past = Past(
            reports=history.latest_capacity_reports(REMEMBERED_S),
            spending=history.spending(),
            has_had_replies=history.has_had_replies(),
            uplinks=history.setting(_UPLINKS),
        )
        self._tasks: set[asyncio.Task[None]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._trusted: tuple[float, bool] | None = None  # since when, and whether

    def _log(self, record: Report | Record) -> None:
        if not isinstance(record, Minute):
            self._on_event(record)

    def _start(self, stack: AsyncExitStack) -> None:
        # One thread does all the writing, so that a slow disk delays no probe.
        self._disk = stack.enter_context(ThreadPoolExecutor(1, "pathgauge-history"))
        self._core = core = MonitorCore(self._setup, self._past, self._reading(), SystemRandom())
        self._past = Past()  # its results would take memory for good
        self._prober = Prober(self._plan, core, self._carry_out, self._spawn, self._set_timer)
        self._router = (
            RouterMeter(self._prober, core, self._on_event) if self._plan.router else None
        )
        stack.push_async_callback(self._stop)
        self._step()
        self._spawn(follow_host(self._prober, core))
        if self._router:
            self._spawn(self._router.follow())

    async def _stop(self) -> None:
        """A running test tells its server to stop."""
        self._prober.close()
        if self._timer:
            self._timer.cancel()
        self._carry_out(self._core.stop(elapsed_s()))
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _fail(self, error: BaseException) -> None:
        self.error = error
        self._on_event(None)

    def _check(self, done: "asyncio.Task[None] | Future[Any]") -> None:
        if not done.cancelled() and (error := done.exception()):
            self._fail(error)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(self._check)

    def _reading(self) -> Reading:
        now_s = elapsed_s()
        if self._trusted is None or now_s - self._trusted[0] > _CLOCK_STATE_S:
            self._trusted = now_s, not COUNTS_SLEEP or read_clock_state().synchronised
        return Reading(elapsed_s(), wall_ns() / NS_PER_S, self._trusted[1])

    def _step(self) -> None:
        try:
            link = self._prober.link() if self._core.is_quiet else "up"
            reading = self._reading()
            reading.link = link
            self._carry_out(self._core.due(reading))
            self._set_timer()
        except Exception as error:  # the loop would only log it, and leave a monitor that is blind
            self._fail(error)

    def _set_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        wait_s = max(0, self._core.deadline_s - elapsed_s())
        self._timer = asyncio.get_running_loop().call_later(wait_s, self._step)

    def _on_disk(self, work: Callable[..., Any], *arguments: Any) -> "Future[Any]":
        done = self._disk.submit(work, *arguments)
        done.add_done_callback(self._check)
        return done

    def _carry_out(self, todo: list[Action]) -> None:
        for action in todo:
            match action:
                case actions.Save(records, month, cost_bytes):
                    self._on_disk(self.recorder.save, records, month, cost_bytes)
                case actions.RememberUplinks(state):
                    self._on_disk(self.recorder.remember, _UPLINKS, state)
                case actions.Retime(step_ms, old_month, new_month):
                    self._on_disk(self.recorder.retime, step_ms, old_month, new_month)
                case actions.Notice(text):
                    self._on_disk(self._on_event, text)  # after the records that it follows
                case actions.CheckDisk():
                    self._spawn(self._check_disk())
                case actions.StartTest(module, limit_mbps):
                    self._spawn(self._test(module, limit_mbps))
                case _:
                    self._prober.do(action)

    async def _check_disk(self) -> None:
        self._core.on_disk(await asyncio.wrap_future(self._on_disk(self.recorder.has_room)))

    async def _test(self, module: str, limit_mbps: int | None) -> None:
        await asyncio.wrap_future(self._on_disk(bool))  # its cost has then been booked
        job, router = self._plan.job(module, limit_mbps), self._router
        # A capacity test with a limit takes no turn by itself, since users set one to run several.
        needs_turn = module == "capacity" and job.arguments.get("max_bandwidth_mbps")
        async with turn_on(self._prober.note_route() if needs_turn else set(), None):
            before = await router.read(is_fresh=True) if router and module == "capacity" else None
            report = await measure(job)
        if type(report) is Report:  # it failed before it began
            report = resolve_name(KINDS[module].report)(**asdict(report))
        reading = await router.after_test(before, report) if router else None
        self._carry_out(self._core.on_report(report, elapsed_s(), reading))
