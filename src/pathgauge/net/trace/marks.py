"""`trace --marks`: makes each check by the best means that the target and this host allow."""

from collections.abc import Iterable

from pathgauge.base.errors import PathgaugeError
from pathgauge.host import sockets
from pathgauge.host.envelope import ask_for_fragments
from pathgauge.host.system import LINUX
from pathgauge.metrics.trace.marks import (
    Direction,
    MarkTrial,
    check_of,
    findings_of,
    marks_for,
    suspicion,
)
from pathgauge.metrics.trace.marks_mtu import MtuSearch
from pathgauge.metrics.trace.results import Finding, Marks, PathMtu
from pathgauge.metrics.trace.tracer import Tracer
from pathgauge.net.probes.questions import Questioner
from pathgauge.net.trace.marks_hops import HopChecks, SocketOpener
from pathgauge.net.trace.marks_reflector import ReflectorChecks
from pathgauge.protocols.stamp.tlvs import Told

_DIRECTIONS: tuple[Direction, ...] = ("up", "down")
_MOST_BYTES = 9000  # a jumbo frame, which a reflector still reads whole
_WAIT_S, _WAIT_ROUND_TRIPS = 0.08, 2  # for a round's answers; later ones still count
_NO_REFLECTOR = (
    "No reflector answered. Run `pathgauge reflect` on the target, and give its key if it has one."
)
_OLD_REFLECTOR = "The target's reflector cannot check this. Run a newer `pathgauge reflect` there."


class MarksCheck:
    def __init__(self, dscps: Iterable[int], home_hops: int) -> None:
        self.public_address: str | None = None
        self._home_hops = home_hops
        self._trials = [MarkTrial(mark, way) for mark in marks_for(dscps) for way in _DIRECTIONS]
        self._mtus: dict[Direction, PathMtu] = {}
        self._mtu_findings: list[Finding | None] = []
        self._unchecked = "The run ended before this check." if LINUX else "This check needs Linux."

    def result(self) -> Marks:
        for trial in self._trials:
            if not (trial.sent or trial.obstacle):
                trial.obstacle = self._unchecked
        mtus = [
            self._mtus.get(e) or PathMtu(direction=e, reason=self._unchecked) for e in _DIRECTIONS
        ]
        return Marks(checks=[check_of(each) for each in self._trials], mtus=mtus)

    def findings(self) -> list[Finding]:
        return [*findings_of(self._trials, self._home_hops), *filter(None, self._mtu_findings)]

    async def run(self, questioner: Questioner, open_socket: SocketOpener, tracer: Tracer) -> None:
        if not LINUX:
            return
        wait_s = _WAIT_S + _WAIT_ROUND_TRIPS * tracer.ledger.longest_s
        reflector = ReflectorChecks(questioner, wait_s)
        told = await reflector.greet()
        lack = _OLD_REFLECTOR if told else _NO_REFLECTOR
        told = told or Told()
        self.public_address = told.public_address
        for trial in self._trials:
            needs_ecn = trial.direction == "down" and trial.mark.what == "ecn"
            if told.arrived_class is None or (needs_ecn and not told.sets_ecn):
                trial.obstacle = lack
        await reflector.try_marks(self._trials)
        hops = HopChecks(open_socket, wait_s, tracer.has_reached)
        await self._ask_hops(hops, sorted(tracer.ledger.addresses))

        sockets.ignore_path_mtu(questioner.socket)
        up = MtuSearch("up", sockets.link_mtu_bytes(questioner.socket, _MOST_BYTES))
        ceiling = "This host's own link carries nothing larger."
        if up.most_bytes == _MOST_BYTES:
            ceiling = "Larger packets are not tried."
        # Only our own reflector is known to count each session apart, and to keep the size.
        if not told.sets_ecn:
            self._unchecked = lack
            if tracer.has_reached:
                await hops.search(up)
                self._conclude(up, ceiling, tracer)
            return
        await reflector.search(up)
        self._conclude(up, ceiling, tracer)
        self._unchecked = "This host cannot tell the size of the packets that come back."
        if up.passed_bytes and ask_for_fragments(questioner.socket):
            down = MtuSearch("down", up.passed_bytes)
            await reflector.search(down)
            self._conclude(down, "A reply is never larger than its probe.", tracer)

    async def _ask_hops(self, checks: HopChecks, hops: list[int]) -> None:
        """To place a change, and to see what no reflector has told."""
        trials = [e for e in self._trials if e.direction == "up" and (e.is_changed or e.obstacle)]
        try:
            await checks.try_marks(trials, hops)
            remedy = " The target's ICMP messages did not show the mark either."
        except PathgaugeError:
            remedy = " Or run the trace as root, to see the marks in ICMP messages."
        for trial in trials:
            trial.obstacle = trial.obstacle and suspicion(trial, trials) + trial.obstacle + remedy

    def _conclude(self, search: MtuSearch, ceiling: str, tracer: Tracer) -> None:
        self._mtus[search.direction] = search.result(ceiling)
        self._mtu_findings.append(search.finding(tracer.ledger.addresses, self._home_hops))
