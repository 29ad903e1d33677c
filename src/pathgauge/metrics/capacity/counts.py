"""What a load receiver counts. Both engines and the protocol use these values."""

from typing import Literal

from msgspec import Struct, field

from pathgauge.base.statistics import Spread

RowChoice = Literal["none", "round_trips", "all"]  # which datagrams a receiver logs singly


class Counts(Struct, gc=False):
    datagrams: int = 0  # each sequence number once: duplicates add no capacity
    payload_bytes: int = 0
    lost: int = 0  # includes local_drops
    reordered: int = 0
    duplicates: int = 0
    local_drops: int = 0  # dropped by the receiver's own socket
    ce_marks: int = 0
    delay_variation: Spread = field(default_factory=Spread)
    round_trip: Spread = field(default_factory=Spread)

    def ip_bytes(self, header_bytes: int) -> int:
        return self.payload_bytes + self.datagrams * header_bytes


class Interval(Struct, frozen=True):
    index: int  # from 0
    duration_ns: int
    counts: Counts


class Totals(Struct, gc=False):
    """What holds for the whole test so far. Arrival times are monotonic."""

    datagrams: int = 0
    payload_bytes: int = 0
    strays: int = 0
    clock_steps: int = 0
    not_ect: int = 0
    first_arrival_ns: int | None = None
    last_arrival_ns: int | None = None
    least_transit_ns: int = 0  # includes the offset between the two hosts' clocks
    least_round_trip_ns: int | None = None
    latest_round_trip_ns: int | None = None
    traffic_class: int | None = None
    stop_seen: bool = False
    peer_rx_stopped: bool = False
    largest_payload_bytes: int = 0


class ReceiverConfig(Struct, frozen=True):
    interval_ns: int
    wall_offset_ns: int  # fixed for the test, so that a step of our wall clock changes nothing
    checksum: bool = False
    first_sequence: int = 1
    rows: RowChoice = "none"


class ReceiverReading(Struct, frozen=True, gc=False):
    totals: Totals
    trial: Counts  # since the previous reading
    intervals: list[Interval]
    drained_ns: int  # everything that arrived before this has been counted
