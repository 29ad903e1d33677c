"""Everything that one end learns of one connection: the raw material of a result."""

from array import array

from msgspec import Struct, field

from pathgauge.base.statistics import Spread
from pathgauge.metrics.capacity.counts import Interval, Totals
from pathgauge.metrics.capacity.search import Signal
from pathgauge.metrics.capacity.settings import Settings


class Trial(Struct, frozen=True, gc=False):
    """One feedback interval, as the load receiver reported it."""

    number: int  # from 1
    duration_ns: int
    datagrams: int
    ip_bytes: int
    lost: int  # includes local_drops
    local_drops: int  # known only where this end receives
    least_delay_ms: float | None  # one-way variation: above zero, a queue stood all through
    round_trip_ms: float | None
    signal: Signal


class FlowRecord(Struct, kw_only=True):
    settings: Settings  # as granted, once the test has started
    header_bytes: int
    client: str = ""
    server: str = ""
    socket_buffer_bytes: int | None = None
    started_wall_ns: int | None = None
    control_round_trip_ns: int | None = None
    intervals: dict[int, Interval] = field(default_factory=dict)
    # For each sub-interval, the least transit time seen up to its first report.
    least_transits_ns: dict[int, int] = field(default_factory=dict)
    trials: list[Trial] | None = None  # a server keeps none
    # Whether the server has a rate limit of its own. Only the tracking search reports this.
    server_has_limit: bool | None = None
    peer_rx_stopped: bool = False
    largest_packet_bytes: int = 0  # of the load that this end sent or received
    ecn_bleached: bool = False
    ect_changed: bool | None = None  # whether one ECT became the other; None if not checked
    ended_early: bool = False  # by a failure, not by choice
    silent_from_s: float | None = None  # into the test, if a gap from then on ended it
    restarted_at_s: int | None = None  # into the test, if this joins two connections' records

    # Known where this end receives the load.
    received: Totals | None = None
    damaged_datagrams: int = 0  # dropped for a bad UDP checksum

    # Known where it sends. One entry per slot, in IP bytes.
    slots_sent: "array[int]" = field(default_factory=lambda: array("q"))
    slots_missed: "array[int]" = field(default_factory=lambda: array("q"))
    reported_round_trips: dict[int, Spread] = field(default_factory=dict)  # by sub-interval
    sent_ip_bytes: int = 0
    sent_datagrams: int = 0
    refused_sends: int = 0
    lowered_packet_bytes: int | None = None  # after the path refused a larger size
