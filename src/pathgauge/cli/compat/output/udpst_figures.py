"""A result's figures as udpst defines them. Where it has no sample udpst shows 0, and so do we."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from statistics import fmean
from typing import NamedTuple, Self

from msgspec import Struct

from pathgauge.metrics.capacity import load
from pathgauge.metrics.capacity.analysis.sub_intervals import end_s, is_whole
from pathgauge.metrics.capacity.results import CapacityResult, SubInterval

_ETHERNET_BYTES = (14, 18, 22)  # the header; with the check sequence; with a VLAN tag too


def payload_bytes(is_ipv6: bool, traditional_mtu: bool, jumbo: bool) -> tuple[int, int, int]:
    """The least, the usual and the greatest UDP payload that the Setup bits permit."""
    headers = load.IPV6_HEADER_BYTES if is_ipv6 else load.IPV4_HEADER_BYTES
    least = load.LOAD_HEADER_BYTES + load.IPV6_HEADER_BYTES
    usual = load.TRADITIONAL_PACKET_BYTES if traditional_mtu else load.DEFAULT_PACKET_BYTES
    return least - headers, usual - headers, (load.JUMBO_PACKET_BYTES if jumbo else usual) - headers


class View(Struct, frozen=True, kw_only=True):
    """The flags that shape the output."""

    loss_ratio: bool = False
    interface: str | None = None
    maximum_by_interface: bool = False
    first_mode_count: int = 0
    summary_only: bool = False
    prefix: str = ""


class Delays(NamedTuple):
    min_ms: float
    mean_ms: float | None
    max_ms: float


class Stretch(Struct, frozen=True, kw_only=True):
    """One sub-interval, or a run of them."""

    parts: Sequence[SubInterval]
    one_way: Delays | None  # both are variations above the least so far
    round_trip: Delays | None
    interface_mbps: float

    def total(self, name: str) -> int:
        return sum(getattr(part, name) or 0 for part in self.parts)

    @property
    def last(self) -> SubInterval:
        return self.parts[-1]

    @property
    def lost(self) -> int:
        """udpst cannot tell its own socket's drops from the path's."""
        return self.total("lost") + self.total("local_drops")

    def share(self, count: int) -> float:
        """Of the datagrams sent."""
        return count / max(self.total("datagrams") + self.lost, 1)

    @property
    def mbps(self) -> float:
        return fmean(part.mbps for part in self.parts)

    @property
    def ethernet_mbps(self) -> list[float]:
        per_us = self.last.datagrams / max(self.last.duration_s * 1e6, 1)
        return [self.last.mbps + per_us * size_bytes * 8 for size_bytes in _ETHERNET_BYTES]

    @property
    def least_one_way_ms(self) -> float:
        return (self.last.least_transit_ms or 0) + (self.one_way.min_ms if self.one_way else 0)


class Mode(NamedTuple):
    summary: Stretch
    maximum: Stretch


def _delays(
    least_ms: float | None, mean_ms: float | None, most_ms: float | None, base_ms: float = 0
) -> Delays | None:
    if least_ms is None or most_ms is None:
        return None
    above_ms = None if mean_ms is None else mean_ms - base_ms
    return Delays(least_ms - base_ms, above_ms, most_ms - base_ms)


def _together(delays: Sequence[Delays | None]) -> Delays | None:
    if not (known := [each for each in delays if each]):
        return None
    means_ms = [each.mean_ms for each in known if each.mean_ms is not None]
    least_ms, most_ms = min(each.min_ms for each in known), max(each.max_ms for each in known)
    return Delays(least_ms, fmean(means_ms) if means_ms else None, most_ms)


class Figures:
    def __init__(self, view: View, started_at: datetime, sub_interval_ms: int) -> None:
        self.view = view
        self._started_at = started_at
        self._sub_interval_ms = sub_interval_ms
        self.stretches: list[Stretch] = []
        self.least_rtt_ms: float | None = None
        self.connections = 0  # that ran to the end
        self.ecn_bleached = False

    @classmethod
    def of_result(
        cls, view: View, result: CapacityResult, interface_mbps: Mapping[int, float]
    ) -> Self:
        figures = cls(view, result.started_at, result.granted.sub_interval_ms)
        figures.connections = sum(flow.completed for flow in result.flows)
        figures.ecn_bleached = any(each.code == "ecn_bleached" for each in result.warnings)
        for each in result.sub_intervals:
            figures.add(each, interface_mbps.get(each.number, 0.0))
        return figures

    def add(self, each: SubInterval, interface_mbps: float) -> Stretch:
        known_ms = [rtt_ms for rtt_ms in (self.least_rtt_ms, each.rtt_min_ms) if rtt_ms is not None]
        self.least_rtt_ms = min(known_ms, default=None)
        stretch = Stretch(
            parts=[each],
            one_way=_delays(
                each.delay_variation_min_ms,
                each.delay_variation_mean_ms,
                each.delay_variation_max_ms,
            ),
            round_trip=_delays(
                each.rtt_min_ms, each.rtt_mean_ms, each.rtt_max_ms, self.least_rtt_ms or 0
            ),
            interface_mbps=interface_mbps,
        )
        self.stretches.append(stretch)
        return stretch

    def ended_at(self, stretch: Stretch) -> datetime:
        return self._started_at + timedelta(seconds=end_s(stretch.last))

    @property
    def least_transit_ms(self) -> float:
        known_ms = (each.last.least_transit_ms for each in self.stretches)
        return min((each_ms for each_ms in known_ms if each_ms is not None), default=0)

    def modes(self) -> list[Mode]:
        """One, or with -i two."""
        split = self.view.first_mode_count
        first = [each for each in self.stretches if each.last.number <= split]
        return [self._mode(run) for run in (first, self.stretches[len(first) :]) if run]

    def _mode(self, run: Sequence[Stretch]) -> Mode:
        def rank(each: Stretch) -> tuple[bool, float]:
            mbps = each.interface_mbps if self.view.maximum_by_interface else each.mbps
            return is_whole(each.last, self._sub_interval_ms), mbps

        summary = Stretch(
            parts=[each.last for each in run],
            one_way=_together([each.one_way for each in run]),
            round_trip=_together([each.round_trip for each in run]),
            interface_mbps=fmean(each.interface_mbps for each in run),
        )
        return Mode(summary, max(run, key=rank))
