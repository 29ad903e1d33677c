"""A monitor without sockets, timers or a disk."""

from collections.abc import Mapping, Sequence
from random import Random

from pathgauge.base.report import Report
from pathgauge.metrics.capacity.line import RouterReading
from pathgauge.metrics.evidence.budget import PROBE_INTERVAL_S
from pathgauge.metrics.evidence.clocks import EARLIEST_TRUE_S
from pathgauge.metrics.monitor.actions import Action, Notice, Retime, Way
from pathgauge.metrics.monitor.agenda import Agenda
from pathgauge.metrics.monitor.memory import Memory
from pathgauge.metrics.monitor.purse import Purse
from pathgauge.metrics.monitor.setup import Past, Reading, Setup
from pathgauge.metrics.monitor.timeline import Timeline
from pathgauge.metrics.monitor.traffic import Traffic, Witness
from pathgauge.metrics.monitor.watch.watch import Watch
from pathgauge.metrics.trace.samples import Answer

_BREAK_S = 1.5  # a timer this late, or a step of the clock this large, is no jitter
_WRONG_CLOCK_MS = 60_000  # a smaller step may correct only the drift since the last one


class MonitorCore:
    """Call `due` at `deadline_s` and after each hop's answer. Report what happens with `on_...`."""

    def __init__(self, setup: Setup, past: Past, now: Reading, rng: Random) -> None:
        self._timeline = timeline = Timeline(now.now_s, now.wall_s)
        memory = Memory(setup)
        for report in past.reports:
            memory.add(report, is_own=False)
        self._purse = Purse(setup, past.spending, now.wall_s)
        self._traffic = Traffic(memory.line_mbps)
        self._watch = Watch(setup, past, timeline, self._traffic, now.now_s, rng)
        self._agenda = Agenda(setup, timeline, memory, self._purse, self._traffic, self._watch)
        self._beat_s, self._is_trusted = now.now_s, now.is_trusted

    @property
    def deadline_s(self) -> float:
        return min(self._beat_s, self._watch.deadline_s)

    @property
    def next_test_s(self) -> float:
        return self._agenda.due_s

    @property
    def is_quiet(self) -> bool:
        """The server has not been heard of late."""
        return self._watch.is_quiet(self._beat_s)

    @property
    def address(self) -> str | None:
        """The one of the server's addresses that is being watched."""
        return self._watch.ways.address

    def due(self, now: Reading) -> list[Action]:
        watch, now_s = self._watch, now.now_s
        if now_s < self._beat_s:
            return watch.map_routes(now_s)
        actions = watch.look_away(now_s) if now_s - self._beat_s > _BREAK_S else []
        actions += self._follow_clock(now)
        self._beat_s = now_s + PROBE_INTERVAL_S
        if payment := self._purse.pay_probes(watch.take_used_bytes(), now.wall_s):
            actions.append(payment)
        actions += watch.beat(now_s, now.link, self._purse.may_probe)
        return actions + self._agenda.tick(now_s)

    def _follow_clock(self, now: Reading) -> list[Action]:
        timeline, was_trusted, self._is_trusted = self._timeline, self._is_trusted, now.is_trusted
        if abs(step_ms := timeline.step_ms(now.now_s, now.wall_s)) < _BREAK_S * 1000:
            return []
        was_set = timeline.wall_s(now.now_s) > EARLIEST_TRUE_S
        has_slept = step_ms > 0 and was_trusted and was_set
        if has_slept or abs(step_ms) < _WRONG_CLOCK_MS:
            if not (has_slept and step_ms >= _WRONG_CLOCK_MS) and self._watch.has_open_fault:
                return []  # its start must not move while it is saved again and again
            actions = self._watch.look_away(now.now_s)
            timeline.offset_ms += step_ms
            return actions
        old_month = self._purse.month
        timeline.offset_ms += step_ms
        self._purse.retime(now.wall_s)
        self._agenda.retime(step_ms)
        way = "forward" if step_ms > 0 else "back"
        text = f"The clock was set {way} by {abs(step_ms) / 1000:,.0f} s. The times that were "
        text += "recorded since the monitor started have been corrected."
        return [Retime(step_ms, old_month, self._purse.month), Notice(text)]

    def pass_steady(self, seconds: float) -> bool:
        """Lets time pass in which all goes on as in the last minute. It is for simulations.

        Call it only when no reply is on its way. A test that falls due meanwhile starts late.
        It returns False, and lets no time pass, in the middle of something that must soon end.
        """
        if not self._watch.is_steady:
            return False
        self._beat_s += seconds
        self._traffic.pass_steady(seconds)
        self._watch.pass_steady(seconds)
        return True

    def stop(self, now_s: float) -> list[Action]:
        return self._watch.look_away(now_s)

    def on_addresses(self, target: int, addresses: Sequence[str]) -> list[Action]:
        return self._watch.on_addresses(target, addresses)

    def on_reply(self, way: Way, serial: int, round_trip_ms: float, now_s: float) -> None:
        self._watch.on_reply(way, serial, round_trip_ms, now_s)

    def on_refusal(self, way: Way, now_s: float) -> None:
        """Someone said that the port is closed."""
        self._watch.on_refusal(way, now_s)

    def on_public_address(self, way: Way, address: str, now_s: float) -> None:
        self._watch.on_public_address(way, address, now_s)

    def on_hop_answer(self, towards: str, answer: Answer) -> None:
        self._watch.on_hop_answer(towards, answer)

    def on_router_answer(self, serial: int) -> None:
        self._watch.on_router_answer(serial)

    def on_traffic(
        self, who: Witness, from_s: float, to_s: float, mbps: Mapping[str, float]
    ) -> None:
        """The mean rates by direction: of this host about once a second, of the router less often."""
        self._traffic.add(who, from_s, to_s, mbps)

    def on_disk(self, has_room: bool) -> None:
        self._agenda.has_room = has_room

    def on_report(
        self, report: Report, now_s: float, router: RouterReading | None = None
    ) -> list[Action]:
        return [self._agenda.on_report(report, router, now_s)]
