"""The result of a capacity test. Rates are IP-layer Mbit/s. A figure that we lack is None."""

from datetime import datetime
from typing import Literal

from msgspec import Struct, field

from pathgauge.base.caveats import Caveat, codes_with
from pathgauge.base.report import Report
from pathgauge.metrics.capacity.conditions import Conditions
from pathgauge.metrics.capacity.line import LineState
from pathgauge.metrics.capacity.settings import Direction, Settings
from pathgauge.metrics.trace.places import Place

Phase = Literal["search", "verify"]
Limit = Literal["path", "ramp", "loss", "sender", "receiver", "cap"]
VerificationOutcome = Literal["passed", "failed", "not_verified"]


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
    ce_marks: int | None = None  # counted only where a CE threshold was granted
    rtt_min_ms: float | None
    rtt_max_ms: float | None
    delay_variation_min_ms: float | None  # one way, above the least delay so far
    delay_variation_mean_ms: float | None
    delay_variation_max_ms: float | None
    rtt_mean_ms: float | None = None
    least_transit_ms: float | None = None  # so far; includes the offset between the two clocks


class Flow(Struct, frozen=True, kw_only=True):
    """One connection of a test."""

    client: str
    server: str
    completed: bool
    socket_buffer_bytes: int | None  # at this end, as the system granted it
    dscp_received: int | None  # on the load; known only where this end receives
    ecn_received: int | None
    sender_mbps: list[float] | None  # RFC 9097 §7; known only where this end sends


class Mode(Struct, frozen=True, kw_only=True):
    """A stretch of the test in which the full path had one capacity (RFC 9097 §6.6)."""

    from_s: float
    to_s: float
    capacity_mbps: float
    at_maximum: SubInterval


class Verification(Struct, frozen=True, kw_only=True):
    """How a verify phase went (RFC 9097 §8.2)."""

    outcome: VerificationOutcome
    reason: str
    rate_mbps: float
    percent_of_search: float
    method: Literal["fixed_rate", "capped_search"]


class CapacityResult(Struct, frozen=True, kw_only=True):
    """One phase in one direction."""

    direction: Direction
    phase: Phase
    engine: Literal["native", "portable"]
    capacity_mbps: float | None
    method: Literal["maximum", "plateau"]  # the highest whole sub-interval, or a quick test's mean
    qualified_mbps: float | None  # the highest past the ramp that meets the criteria
    sustained_mbps: float | None  # while the path was full
    limited_by: Limit | None  # anything but "path" makes the figure a lower bound
    advice: str | None
    valid: bool
    warnings: list[Caveat]
    modes: list[Mode]
    verification: Verification | None
    idle_rtt_ms: float | None
    loaded_rtt_ms: float | None
    at_maximum: SubInterval | None
    at_qualified: SubInterval | None
    started_at: datetime
    maximum_at: datetime | None
    ip_bytes: int  # of load: sent if this end sent it, else received
    asked: Settings | None  # None in a server's log
    granted: Settings
    flows: list[Flow]
    sub_intervals: list[SubInterval]
    # Known only where this end sends. The rates are the sum of the flows'.
    sender_interval_s: float | None
    sender_mbps: list[float] | None
    sender_shortfall_ratio: float | None
    # Of the seconds in which the path was full, where it set the figure: the median and the least.
    # At a fixed rate, they are of all sub-intervals.
    typical_mbps: float | None = None
    lowest_mbps: float | None = None
    conditions: Conditions | None = None  # None in a server's log
    advised_command: str | None = None  # repeats the test as the advice says
    bottleneck: Place | None = None  # only if it was asked for, and found
    largest_packet_bytes: int | None = None  # of the load, as sent or received at this end
    whole_test: SubInterval | None = None  # all sub-intervals together; only at a fixed rate
    restarted_at_s: int | None = None  # from then on, the thresholds in `granted` applied


def is_lower_bound(result: CapacityResult) -> bool:
    """Whether the path may carry more than the figure."""
    return result.limited_by != "path" or bool(codes_with("lower bound", "load", result.warnings))


class CapacityReport(Report, frozen=True, kw_only=True, tag="capacity"):
    hosts: list[str] = field(default_factory=list)
    ip_bytes: int = 0  # of all load, preambles included
    min_capacity_mbps: float | None = None
    threshold_met: bool | None = None  # by every direction
    results: list[CapacityResult] = field(default_factory=list)
    # The line that was asked for, if any. A run that failed has these too.
    interface: str | None = None
    source_address: str | None = None
    conditions: Conditions | None = None  # over all the results
    locate: bool = False  # the bottleneck was sought
    line: LineState | None = None  # only from a monitor


class CapacityProgress(Struct, frozen=True, kw_only=True, tag_field="event", tag="sub_interval"):
    """A sub-interval has just finished. A late datagram may still lower its loss in the result."""

    direction: Direction
    phase: Phase
    planned: int  # sub-intervals in this phase
    sub_interval: SubInterval
