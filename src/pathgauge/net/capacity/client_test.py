"""Drives the connections of one test in one direction, from Setup to the stop exchange."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pathgauge.capacity.analysis.sharing import other_traffic_mbps
from pathgauge.capacity.record import FlowRecord
from pathgauge.capacity.settings import Direction, Settings
from pathgauge.engine.interface import Engine
from pathgauge.errors import INTERRUPTED, Failure
from pathgauge.host.clock import monotonic_ns
from pathgauge.host.interfaces import interfaces_towards, read_carried
from pathgauge.keys.table import Key
from pathgauge.net.capacity.client_setup import ClientSetup, Peer
from pathgauge.net.capacity.request import CapacityRequest
from pathgauge.udpstp.client.connection import ClientConnection
from pathgauge.udpstp.connection import State


class ClientTest:
    def __init__(
        self, request: CapacityRequest, peers: list[Peer], key: Key | None, engine: Engine
    ) -> None:
        self._request = request
        self._peers = peers
        self._key = key
        self._engine = engine
        self._machines: list[ClientConnection] = []
        self.failure: Failure | None = None
        self.asked: Settings | None = None
        self._carried: tuple[int, int, int] | None = None  # bytes, packets and time

    @property
    def other_traffic_mbps(self) -> float | None:
        """On this host's interfaces to the servers, where the system counts it."""
        return other_traffic_mbps(self.records, *self._carried) if self._carried else None

    @property
    def records(self) -> list[FlowRecord]:
        return [machine.record for machine in self._machines if machine.record.started_wall_ns]

    async def run(
        self, direction: Direction, settings: Settings, watch: Callable[[], bool]
    ) -> None:
        """`watch` is called as the test goes, and ends it early, in good order, by returning True."""
        setup = ClientSetup(
            self._request, self._peers, self._key, self._engine, direction, settings
        )
        test = await setup.run()
        if isinstance(test, Failure):
            self.failure = test
            return
        self._machines, self.asked = list(test.links), setup.asked
        try:
            with self._metering(direction):
                await test.until(lambda: watch() or test.are_too_few or test.are_all(State.CLOSED))
            if test.are_too_few:
                self.failure = next(each.failure for each in self._machines if each.failure)
        except asyncio.CancelledError:
            self.failure = INTERRUPTED
            raise
        finally:
            await test.close(self.failure)

    @contextmanager
    def _metering(self, direction: Direction) -> Iterator[None]:
        in_use = [peer.address for peer in self._peers]
        interfaces = interfaces_towards(
            in_use, self._request.interface, self._request.source_address
        )
        before, began_ns = read_carried(interfaces, direction), monotonic_ns()
        yield
        after, ended_ns = read_carried(interfaces, direction), monotonic_ns()
        if before and after:
            carried = after.link_bytes - before.link_bytes, after.packets - before.packets
            self._carried = (*carried, ended_ns - began_ns)
