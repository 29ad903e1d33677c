"""Drives the connections of one test in one direction, from Setup to the stop exchange."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial

from msgspec.structs import replace

from pathgauge.base.errors import INTERRUPTED, Failure
from pathgauge.base.units import NS_PER_S, to_mbps
from pathgauge.host.clock import monotonic_ns
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.settings import Direction, Settings
from pathgauge.net.capacity.client_setup import Client, ClientSetup, Connections
from pathgauge.net.capacity.link import Link
from pathgauge.net.capacity.meter import Meter
from pathgauge.net.trace.locating import RunningLoad
from pathgauge.protocols.udpstp.client.connection import ClientConnection
from pathgauge.protocols.udpstp.client.restart import (
    LATEST_S,
    POLL_S,
    Restart,
    join_records,
    plan_restart,
)
from pathgauge.protocols.udpstp.connection import State


def _is_over(test: Connections, watch: Callable[[], bool]) -> bool:
    return watch() or test.are_too_few or test.are_all(State.CLOSED)


class ClientTest:
    def __init__(self, client: Client) -> None:
        self.client = client
        self.machines: list[ClientConnection] = []
        self.failure: Failure | None = None
        self.asked: Settings | None = None
        self.meter: Meter | None = None
        self._links: list[Link] = []
        self._before: list[FlowRecord] = []  # of the connections before a restart

    @property
    def records(self) -> list[FlowRecord]:
        return join_records(self._before, self.metered_records)

    @property
    def metered_records(self) -> list[FlowRecord]:
        """Of the newest connections, which are the ones that `meter` ran beside."""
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
        self,
        direction: Direction,
        settings: Settings,
        watch: Callable[[], bool],
        may_restart: bool = False,
    ) -> None:
        """`watch` is called after each sub-interval. If it returns True, the test stops cleanly."""
        if not (test := await self._start(direction, settings)):
            return
        began_ns, is_over = monotonic_ns(), partial(_is_over, test, watch)
        plan: Restart | None = None

        def elapsed_s() -> float:
            return (monotonic_ns() - began_ns) / NS_PER_S

        async with self._running(test):
            while may_restart and not plan and elapsed_s() < LATEST_S and not is_over():
                with suppress(TimeoutError):
                    async with asyncio.timeout(POLL_S):
                        await test.until(is_over)
                plan = plan_restart(self.records, settings, elapsed_s())
            if not plan:
                await test.until(is_over)
        if plan and not self.failure:
            await self._restart(direction, plan.settings, plan.setup_at_s - elapsed_s(), watch)

    async def _restart(
        self, direction: Direction, settings: Settings, wait_s: float, watch: Callable[[], bool]
    ) -> None:
        before, asked = self.records, self.asked or settings
        self.failure = INTERRUPTED  # stands if the wait or the Setup is cancelled
        await asyncio.sleep(wait_s)
        if test := await self._start(direction, settings):
            self._before, self.failure = before, None
            self.asked = replace(settings, duration_s=asked.duration_s)
            async with self._running(test):
                await test.until(partial(_is_over, test, watch))

    async def _start(self, direction: Direction, settings: Settings) -> Connections | None:
        setup = ClientSetup(self.client, direction, settings)
        test = await setup.run()
        if isinstance(test, Failure):
            self.failure = test
            return None
        self.machines, self.asked = list(test.links), setup.asked
        self._links = list(test.links.values())
        return test

    @asynccontextmanager
    async def _running(self, test: Connections) -> AsyncIterator[None]:
        self.meter = Meter(self.client.interfaces())
        try:
            yield
            if test.are_too_few:
                self.failure = next(each.failure for each in self.machines if each.failure)
        except asyncio.CancelledError:
            self.failure = INTERRUPTED
            raise
        finally:
            await test.close(self.failure)
            self.meter.stop()
