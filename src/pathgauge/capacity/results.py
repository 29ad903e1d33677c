"""The result of a capacity test. Rates are IP-layer Mbit/s. A figure that we lack is None."""

from datetime import datetime
from typing import Literal

from msgspec import Struct, field

from pathgauge.capacity.settings import Direction, Settings
from pathgauge.report import Caveat, Report

Phase = Literal["search", "verify"]


class SubInterval(Struct, frozen=True, kw_only=True):
    """One sub-interval, summed over the connections that reported it."""

    number: int  # from 1
    from_s: float
    duration_s: float
    connections: int
    mbps: float
    loss_ratio: float | None
    datagrams: int
    lost: int  # on the path
    local_drops: int | None  # in the receiver's own socket; known only where this end receives
    reordered: int
    duplicates: int
    rtt_min_ms: float | None
    rtt_max_ms: float | None
    delay_variation_min_ms: float | None  # one way, above the least delay so far
    delay_variation_mean_ms: float | None
    delay_variation_max_ms: float | None


class Flow(Struct, frozen=True, kw_only=True):
    """One connection of a test."""

    client: str
    server: str
    completed: bool
    socket_buffer_bytes: int | None  # at this end, as the system granted it
    dscp_received: int | None  # on the load; known only where this end receives
    ecn_received: int | None


class CapacityResult(Struct, frozen=True, kw_only=True):
    """One phase in one direction."""

    direction: Direction
    phase: Phase
    engine: Literal["native", "portable"]
    capacity_mbps: float | None  # the highest whole sub-interval
    valid: bool
    warnings: list[Caveat]
    at_maximum: SubInterval | None
    started_at: datetime
    ip_bytes: int  # of load: sent if this end sent it, else received
    asked: Settings | None  # None in a server's log
    granted: Settings
    flows: list[Flow]
    sub_intervals: list[SubInterval]


class CapacityReport(Report, frozen=True, kw_only=True, tag="capacity"):
    hosts: list[str] = field(default_factory=list)
    results: list[CapacityResult] = field(default_factory=list)


class CapacityProgress(Struct, frozen=True, kw_only=True, tag_field="event", tag="sub_interval"):
    """A sub-interval has just finished. A late datagram may still lower its loss in the result."""

    direction: Direction
    phase: Phase
    planned: int  # sub-intervals in this phase
    sub_interval: SubInterval
