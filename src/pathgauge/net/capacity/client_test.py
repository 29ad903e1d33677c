"""Drives the connections of one test in one direction, from Setup to the stop exchange."""

import asyncio
from collections.abc import Callable

from pathgauge.base.errors import INTERRUPTED, Failure
from pathgauge.base.units import to_mbps
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.settings import Direction, Settings
from pathgauge.net.capacity.client_setup import Client, ClientSetup
from pathgauge.net.capacity.link import Link
from pathgauge.net.capacity.meter import Meter
from pathgauge.net.trace.locating import RunningLoad
from pathgauge.protocols.udpstp.client.connection import ClientConnection
from pathgauge.protocols.udpstp.connection import State


class ClientTest:
    def __init__(self, client: Client) -> None:
        self.client = client
        self.machines: list[ClientConnection] = []
        self.failure: Failure | None = None
        self.asked: Settings | None = None
        self.meter: Meter | None = None
        self._links: list[Link] = []

    @property
    def records(self) -> list[FlowRecord]:
        return [machine.record for machine in self.machines if machine.record.started_wall_ns]

    def load(self) -> RunningLoad | None:
        """The state of the load, while it runs."""
        running = [each for each in self._links if each.machine.state is State.RUNNING]
        if not running:
            return None
        latest = [trials[-1] for each in running if (trials := each.machine.record.trials)]
        mbps = sum(to_mbps(each.ip_bytes, each.duration_ns) for each in latest)
        queue_ms = (latest[0].least_delay_ms or 0) if latest else 0
        packet_bytes = latest[0].ip_bytes // max(latest[0].datagrams, 1) if latest else 0
        address, sock = self.client.peers[0].address, running[0].load_socket
        return RunningLoad(address, sock, queue_ms, mbps, packet_bytes)

    async def run(
        self, direction: Direction, settings: Settings, watch: Callable[[], bool]
    ) -> None:
        """`watch` is called after each sub-interval. If it returns True, the test stops cleanly."""
        setup = ClientSetup(self.client, direction, settings)
        test = await setup.run()
        if isinstance(test, Failure):
            self.failure = test
            return
        self.machines, self.asked = list(test.links), setup.asked
        self._links = list(test.links.values())
        self.meter = Meter(self.client.interfaces())
        try:
            await test.until(lambda: watch() or test.are_too_few or test.are_all(State.CLOSED))
            if test.are_too_few:
                self.failure = next(each.failure for each in self.machines if each.failure)
        except asyncio.CancelledError:
            self.failure = INTERRUPTED
            raise
        finally:
            await test.close(self.failure)
            self.meter.stop()
