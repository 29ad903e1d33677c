"""Checks marks and sizes in both directions, with a STAMP reflector's help."""

import asyncio
from collections.abc import Callable
from functools import partial
from random import SystemRandom

from pathgauge.host import sockets
from pathgauge.host.error_queue import QueuedError
from pathgauge.metrics.trace.marks import PROBES_PER_CONTROL, MarkTrial
from pathgauge.metrics.trace.marks_mtu import MtuSearch, SizeTrial
from pathgauge.net.probes.questions import Heard, Questioner
from pathgauge.protocols.stamp.tlvs import Question, Told

_PLAIN = Question(reply_class=0)  # the reply is unmarked, so that only the way there is on trial
_GREETINGS, _MAX_ROUNDS = 6, 40  # enough for a path that loses half of the round trips
_GAP_S = 0.002  # between probes: no burst, and no overtaking
_LATE_S = 0.5  # for a class that waits in a slow queue, before it is taken to be dropped
_TOO_BIG = (3, 4), (2, 0)  # ICMP's and ICMPv6's type and code


class ReflectorChecks:
    def __init__(self, questioner: Questioner, wait_s: float) -> None:
        self._questioner, self._wait_s = questioner, wait_s
        self._awaited = 0

    async def _ask(
        self,
        question: Question,
        take: Callable[[Heard], object],
        traffic_class: int = 0,
        payload_bytes: int = 0,
    ) -> None:
        def on_reply(heard: Heard) -> None:
            self._awaited -= 1
            take(heard)

        self._awaited += 1
        sockets.set_traffic_class(self._questioner.socket, traffic_class)
        self._questioner.ask(question, on_reply, payload_bytes)
        sockets.set_traffic_class(self._questioner.socket, 0)
        await asyncio.sleep(_GAP_S)

    async def _end_round(self) -> None:
        loop = asyncio.get_running_loop()
        end_s = loop.time() + self._wait_s
        while self._awaited > 0 and loop.time() < end_s:
            await asyncio.sleep(_GAP_S)
        self._awaited = 0

    async def greet(self) -> Told | None:
        """What the reflector can do, or None if none answers."""
        replies: list[Heard] = []
        for _ in range(_GREETINGS):
            for _ in range(PROBES_PER_CONTROL):
                await self._ask(_PLAIN._replace(location=True), replies.append)
            await self._end_round()
            if replies:
                return replies[0].told
        return None

    async def try_marks(self, trials: list[MarkTrial]) -> None:
        for _ in range(_MAX_ROUNDS):
            probes = [
                (trial, is_control)
                for trial in trials
                if trial.is_open
                for is_control in [True] + [False] * PROBES_PER_CONTROL
            ]
            if not probes:
                break
            SystemRandom().shuffle(probes)  # so that a periodic loss favours none
            for trial, is_control in probes:
                await self._try_mark(trial, is_control)
            await self._end_round()
        if any(each.is_dropped for each in trials):
            await asyncio.sleep(_LATE_S)

    async def _try_mark(self, trial: MarkTrial, is_control: bool) -> None:
        def take(heard: Heard) -> None:
            seen = heard.told.arrived_class if trial.direction == "up" else heard.traffic_class
            if is_control:
                trial.passed_controls += 1
            elif heard.told.arrived_class is None or seen is None:
                trial.obstacle = "The reflector's replies did not tell the marks."
            elif (
                heard.told.refused_dscp and trial.direction == "down" and trial.mark.what == "dscp"
            ):
                trial.obstacle = f"The reflector does not allow {trial.mark}. See its --max-dscp."
            else:
                trial.arrived.append(seen)

        trial.controls += is_control
        trial.sent += not is_control
        marking = 0 if is_control else trial.mark.traffic_class
        if trial.direction == "up":
            await self._ask(_PLAIN, take, marking)
        else:
            await self._ask(Question(reply_class=marking), take)

    async def search(self, search: MtuSearch) -> None:
        def on_error(error: QueuedError) -> None:
            if (error.type, error.code) in _TOO_BIG and search.direction == "up":
                search.reporters[error.info] = error.sender

        self._questioner.on_error = on_error
        headers = sockets.header_bytes(self._questioner.socket.family)
        for _ in range(_MAX_ROUNDS):
            for trial in search.next_round():
                self._questioner.begin_session()
                take = partial(_on_sized_reply, trial, search.direction == "down")
                await self._ask(_PLAIN, take, payload_bytes=trial.packet_bytes - headers)
                # A reply is as large as its probe, and may be lost on the way back. The number
                # of the next small one tells whether the probe had arrived.
                if search.direction == "up":
                    await self._ask(_PLAIN, partial(_on_count, trial))
            await self._end_round()
            if search.is_done:
                return


def _on_sized_reply(trial: SizeTrial, is_down: bool, heard: Heard) -> None:
    trial.is_fragmented = is_down and heard.is_fragmented
    trial.passed = not trial.is_fragmented


def _on_count(trial: SizeTrial, heard: Heard) -> None:
    trial.passed |= heard.number == 1
