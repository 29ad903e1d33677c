"""Drives the connections of one test in one direction, from Setup to the stop exchange."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pathgauge.capacity.analysis.sharing import other_traffic_mbps
from pathgauge.capacity.record import FlowRecord
from pathgauge.capacity.settings import Direction, Settings
from pathgauge.errors import INTERRUPTED, Failure
from pathgauge.host.clock import monotonic_ns
from pathgauge.host.interfaces import interfaces_towards, read_carried
from pathgauge.net.capacity.client_setup import Client, ClientSetup
from pathgauge.udpstp.client.connection import ClientConnection
from pathgauge.udpstp.connection import State


class ClientTest:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._machines: list[ClientConnection] = []
        self.failure: Failure | None = None
        self.asked: Settings | None = None
        self._carried: tuple[int, int, int] | None = None  # bytes, packets and time

    @property
    def other_traffic_mbps(self) -> float | None:
        """Traffic other than the test on the interfaces to the servers, if the system counts it."""
        return other_traffic_mbps(self.records, *self._carried) if self._carried else None

    @property
    def records(self) -> list[FlowRecord]:
        return [machine.record for machine in self._machines if machine.record.started_wall_ns]

    async def run(
        self, direction: Direction, settings: Settings, watch: Callable[[], bool]
    ) -> None:
        """`watch` is called after every event. If it returns True, the test stops cleanly."""
        setup = ClientSetup(self._client, direction, settings)
        test = await setup.run()
        if isinstance(test, Failure):
            self.failure = test
            return
        self._machines, self.asked = list(test.links), setup.asked
        try:
            with self._counting_interface_traffic(direction):
                await test.until(lambda: watch() or test.are_too_few or test.are_all(State.CLOSED))
            if test.are_too_few:
                self.failure = next(each.failure for each in self._machines if each.failure)
        except asyncio.CancelledError:
            self.failure = INTERRUPTED
            raise
        finally:
            await test.close(self.failure)

    @contextmanager
    def _counting_interface_traffic(self, direction: Direction) -> Iterator[None]:
        request, in_use = self._client.request, [peer.address for peer in self._client.peers]
        interfaces = interfaces_towards(in_use, request.interface, request.source_address)
        before, began_ns = read_carried(interfaces, direction), monotonic_ns()
        yield
        after, ended_ns = read_carried(interfaces, direction), monotonic_ns()
        if before and after:
            carried = after.link_bytes - before.link_bytes, after.packets - before.packets
            self._carried = (*carried, ended_ns - began_ns)
