"""The connections of a quality test: one flow of probes, and a load for each phase and direction."""

from typing import NamedTuple

from pathgauge.base.errors import Failure, PathgaugeError
from pathgauge.engine.choice import choose_engine
from pathgauge.host.addresses import Address
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.settings import Direction, Settings
from pathgauge.metrics.quality.phases import DelaySample
from pathgauge.net.capacity.client_setup import Client, Peer
from pathgauge.net.capacity.client_test import ClientTest
from pathgauge.net.capacity.request import CapacityRequest
from pathgauge.net.client_key import client_key
from pathgauge.net.quality.request import DURATION_RANGE_S, PROBE_OVERTIME_S, QualityRequest
from pathgauge.protocols.udpstp.client.connection import ClientConnection
from pathgauge.protocols.udpstp.client.probe_connection import ProbeConnection

_TOO_OLD = Failure(
    "server_too_old",
    "This server cannot send the load of a quality test. It is udpst, or an older pathgauge.",
    "Run `pathgauge serve` of version 0.2.0 or later there. `pathgauge test` works with this one.",
)
_NO_ROOM_HINT = "A quality test counts as three tests at one time. "


class LoadFlow(NamedTuple):
    direction: Direction
    test: ClientTest


class Flows:
    def __init__(self, request: QualityRequest) -> None:
        self._request = request
        self._key = client_key(request.key, request.key_file, request.key_id)
        self._engine = choose_engine(request.engine)
        self.probe: ClientTest | None = None
        self._earlier: list[ClientTest] = []  # flows of probes that a stall has ended
        self.loads: list[LoadFlow] = []

    @property
    def records(self) -> list[FlowRecord]:
        tests = *self._probes(), *(load.test for load in self.loads)
        return [record for test in tests for record in test.records]

    def _probes(self) -> list[ClientTest]:
        return [*self._earlier, self.probe] if self.probe else []

    @property
    def first_probe(self) -> ClientTest:
        return self._probes()[0]

    def samples(self, from_ns: int = 0) -> list[DelaySample]:
        return [
            each
            for test in self._probes()
            for machine in test.machines
            if isinstance(machine, ProbeConnection)
            for each in machine.samples or []
            if each.arrival_ns >= from_ns
        ]

    async def run_probes(self, addresses: list[Address]) -> None:
        """A later flow takes the address that the first one took."""
        if self.probe:
            addresses = [self.first_probe.client.peers[0].address]
            self._earlier.append(self.probe)
        self.probe = self._new_test(self._request.probe_flow(), addresses, ProbeConnection)
        await self._run(self.probe, "up")

    async def run_load(self, direction: Direction, duration_s: int) -> FlowRecord:
        """The load takes the address that the probes took."""
        addresses = [self.first_probe.client.peers[0].address]
        test = self._new_test(self._request.load(duration_s), addresses, ClientConnection)
        self.loads.append(LoadFlow(direction, test))
        await self._run(test, direction)
        return test.records[0]

    def _new_test(
        self, request: CapacityRequest, addresses: list[Address], machine: type[ClientConnection]
    ) -> ClientTest:
        peer = Peer(addresses)
        return ClientTest(Client(request, [peer], self._key, self._engine, machine))

    async def _run(self, test: ClientTest, direction: Direction) -> None:
        settings = test.client.request.settings(self._key)
        await test.run(direction, settings, lambda: bool(_why_unfit(test, settings)))
        if failure := _why_unfit(test, settings) or test.failure:
            hint = _NO_ROOM_HINT + failure.hint if failure.code == "server_full" else failure.hint
            raise PathgaugeError(failure.code, failure.message, hint)


def _why_unfit(test: ClientTest, asked: Settings) -> Failure | None:
    if not test.records:
        return None
    granted = test.records[0].settings
    if granted.algorithm != "tracking" or granted.upper_delay_ms != asked.upper_delay_ms:
        return _TOO_OLD
    if granted.duration_s < asked.duration_s - PROBE_OVERTIME_S:
        message = f"The server ends a test after {granted.duration_s} s, and this one takes longer."
        hint = (
            f"Lower --duration (to {DURATION_RANGE_S[0]} s at least), or raise its --max-duration."
        )
        return Failure("parameters_refused", message, hint)
    return None
