"""Reads the traffic of this host, and with --router that of the whole household."""

import asyncio
from collections.abc import Callable

from pathgauge.base.errors import PathgaugeError
from pathgauge.base.report import Report
from pathgauge.base.units import NS_PER_S, to_mbps
from pathgauge.host.clock import elapsed_s
from pathgauge.host.interfaces import read_carried
from pathgauge.metrics.capacity.line import RouterReading
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.metrics.capacity.settings import DIRECTIONS
from pathgauge.metrics.monitor.core import MonitorCore
from pathgauge.net.router import Router
from pathgauge.protocols.upnp import counters
from pathgauge.protocols.upnp.counters import Counters
from pathgauge.services.monitor.prober import Prober

_HOST_SAMPLE_S = 1.0
_SAMPLES_PER_ROUTE = 10  # after which the interface is looked up again
_ROUTER_SAMPLE_S = 10.0  # routers refresh their counters only every few seconds
_ROUTER_RETRY_S = 60.0  # a search is sent to the whole link
_OFFLOADED = (
    "warning: The router counted less than the test's own traffic, so it cannot show the "
    "household's. It may forward packets in hardware."
)


async def follow_host(prober: Prober, core: MonitorCore) -> None:
    await asyncio.sleep(0)  # a numeric address has then been looked up
    while True:
        interfaces, before, before_s = prober.note_route(), dict[str, int](), 0.0
        for _ in range(_SAMPLES_PER_ROUTE if interfaces else 1):
            carried = ((way, read_carried(interfaces, way)) for way in DIRECTIONS)
            after: dict[str, int] = {way: each.ip_bytes for way, each in carried if each}
            after_s = elapsed_s()
            if before and after.keys() == before.keys():
                span_ns = round((after_s - before_s) * NS_PER_S)
                mbps = {way: to_mbps(max(0, after[way] - before[way]), span_ns) for way in before}
                core.on_traffic("host", before_s, after_s, mbps)
            before, before_s = after, after_s
            await asyncio.sleep(_HOST_SAMPLE_S)


class RouterMeter:
    def __init__(self, prober: Prober, core: MonitorCore, log: Callable[[str], None]) -> None:
        self._prober, self._core, self._log = prober, core, log
        self._router: Router | None = None
        self._problem: str | None = None
        self._is_complete = True  # its counters see all the traffic

    async def read(self, is_fresh: bool = False) -> Counters | None:
        if self._router is None and (server := self._prober.server):
            self._router = Router(server, *self._prober.line)
        if self._router is None:
            return None
        try:
            found = await (self._router.read_fresh() if is_fresh else self._router.read())
        except PathgaugeError as error:
            if error.message != self._problem:
                self._log(f"warning: {error.message} {error.hint}")
            self._problem = error.message
            return None
        if self._problem:
            self._log("The router can be read again.")
        self._problem = None
        return found

    async def follow(self) -> None:
        before, before_s = None, 0.0
        while True:
            await asyncio.sleep(_ROUTER_RETRY_S if self._problem else _ROUTER_SAMPLE_S)
            after, after_s = await self.read(), elapsed_s()
            rates = before and after and self._is_complete and counters.rates_mbps(before, after)
            if rates:
                mbps = {"down": rates[0], "up": rates[1]}
                self._core.on_traffic("router", before_s, after_s, mbps)
            before, before_s = after, after_s

    async def after_test(self, before: Counters | None, report: Report) -> RouterReading | None:
        if not (before and isinstance(report, CapacityReport) and (after := await self.read(True))):
            return None
        if report.ok:
            was_complete = self._is_complete
            self._is_complete = not counters.misses_traffic(before, after, report)
            if was_complete and not self._is_complete:
                self._log(_OFFLOADED)
        return counters.reading(before, after, report)
