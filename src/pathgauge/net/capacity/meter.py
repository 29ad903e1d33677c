"""Measures the conditions on this host's interface while a test runs."""

from collections.abc import Sequence

from msgspec.structs import replace

from pathgauge.host.clock import monotonic_ns
from pathgauge.host.interfaces import describe_interface, read_carried
from pathgauge.metrics.capacity.conditions import Carried, Conditions, other_traffic_mbps
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.settings import DIRECTIONS, Direction


class Meter:
    """It starts when it is made."""

    def __init__(self, interfaces: set[str]) -> None:
        self._interfaces = interfaces
        self._facts = describe_interface(*interfaces) if len(interfaces) == 1 else Conditions()
        self._before, self._began_ns = self._read(), monotonic_ns()
        self._carried: dict[Direction, Carried] = {}
        self._duration_ns = 0

    def _read(self) -> dict[Direction, Carried]:
        return {way: each for way in DIRECTIONS if (each := read_carried(self._interfaces, way))}

    def stop(self) -> None:
        after, self._duration_ns = self._read(), monotonic_ns() - self._began_ns
        for way in after.keys() & self._before.keys():
            old, new = self._before[way], after[way]
            self._carried[way] = Carried(new.ip_bytes - old.ip_bytes, new.packets - old.packets)

    def other_mbps(self, records: Sequence[FlowRecord], direction: Direction) -> float | None:
        if direction not in self._carried:
            return None
        carried = self._carried[direction]
        return other_traffic_mbps(records, direction == "down", carried, self._duration_ns)

    def conditions(self, records: Sequence[FlowRecord]) -> Conditions:
        down_mbps, up_mbps = (self.other_mbps(records, way) for way in DIRECTIONS)
        if down_mbps is None or up_mbps is None:
            return self._facts
        return replace(self._facts, other_traffic_mbps=round(down_mbps + up_mbps, 3))
