"""The parameters of a capacity test, with the RFCs' defaults."""

from typing import Literal

from msgspec import Struct

from pathgauge.metrics.capacity.load import DEFAULT_PACKET_BYTES, JUMBO_PACKET_BYTES
from pathgauge.metrics.capacity.rates import MAX_MBPS

Direction = Literal["down", "up"]
DIRECTIONS: tuple[Direction, ...] = ("down", "up")
Algorithm = Literal["b", "c", "tracking"]
Wire = Literal["rfc9946", "11", "draft19"]
ECT_BITS = {"ect0": 2, "ect1": 1}  # RFC 3168 §5


class Parameters(Struct, frozen=True, kw_only=True):
    """What the Activation exchange agrees (RFC 9946 §7.1; defaults from RFC 9097 Table 1)."""

    duration_s: int = 10
    sub_interval_ms: int = 1000
    feedback_interval_ms: int = 50
    algorithm: Algorithm = "b"
    rate_mbps: float | None = None  # a fixed rate, in place of the search
    start_rate_mbps: float | None = None
    low_delay_ms: int = 30
    upper_delay_ms: int = 90
    one_way_delay: bool = True  # steer by one-way delay variation, else by round-trip variation
    sequence_errors: int = 10  # tolerated in one feedback interval
    # Only the tracking search has this: the threshold above grows with the rate and random loss.
    adaptive_sequence_errors: bool = False
    count_reordering: bool = False  # reordering and duplicates are sequence errors too
    bad_reports: int = 3  # in a row, to confirm congestion
    fast_step_rows: int = 10
    dscp: int = 0
    random_payload: bool = False
    # udpst's extensions, which only a server that has them grants.
    ecn: int = 0  # the load's ECN bits: 1 or 2
    ce_threshold: int = 0  # CE marks on over (this - 1) / 255 of the load are congestion
    held_sub_intervals: int = 0  # at the start, without a change of rate

    @property
    def sub_interval_count(self) -> int:
        return self.duration_s * 1000 // self.sub_interval_ms


class Settings(Parameters, frozen=True, kw_only=True):
    """Parameters, plus what Setup agrees and what each end decides alone."""

    wire: Wire = "rfc9946"
    connections: int | None = None  # by default one for each host
    min_connections: int | None = None  # how many must run to the end; by default all
    max_bandwidth_mbps: int | None = None
    jumbo: bool = True  # permits jumbo packets above 1 Gbit/s; RFC 9946 §6.1 has it on by default
    traditional_mtu: bool = False  # permits 1500-byte packets
    packet_bytes: int | None = None  # the largest IP packet that this end sends
    auth_mode: int = 1  # 0 without a key
    key_id: int | None = None
    checksums: bool = False
    source_address: str | None = None
    interface: str | None = None
    hop_limit: int = 64
    timeout_s: float = 1.0  # without load or feedback (RFC 9946 §5.1)
    setup_timeout_s: float = 3.0
    # What a sub-interval must meet to qualify (RFC 9097 §6.3).
    max_loss_ratio: float = 0.01
    max_delay_ms: float | None = None  # its longest round trip
    quick: bool = False
    preamble_s: int = 0  # of light load before each direction (RFC 9097 §8.3)


# Each entry is the minimum, the maximum and the unit. Integer bounds allow only integers.
RANGES: dict[str, tuple[float, float, str]] = {
    "duration_s": (1, 3600, "s"),
    "sub_interval_ms": (100, 10_000, "ms"),
    "feedback_interval_ms": (5, 250, "ms"),
    "rate_mbps": (0.5, MAX_MBPS, "Mbit/s"),
    "start_rate_mbps": (0.5, MAX_MBPS, "Mbit/s"),
    "low_delay_ms": (1, 10_000, "ms"),
    "upper_delay_ms": (1, 10_000, "ms"),
    "sequence_errors": (0, 65_535, ""),
    "bad_reports": (1, 65_535, ""),
    "fast_step_rows": (1, 255, ""),
    "dscp": (0, 63, ""),
    "max_bandwidth_mbps": (1, 1_000_000, "Mbit/s"),
    "packet_bytes": (DEFAULT_PACKET_BYTES // 10, JUMBO_PACKET_BYTES, "bytes"),
    "auth_mode": (0, 3, ""),
    "ecn": (0, 3, ""),
    "ce_threshold": (0, 255, ""),
    "held_sub_intervals": (0, 65_535, ""),
    "hop_limit": (1, 255, ""),
    "timeout_s": (0.25, 30.0, "s"),
    "setup_timeout_s": (0.25, 30.0, "s"),
    "max_loss_ratio": (0.0, 1.0, ""),
    "max_delay_ms": (1.0, 60_000.0, "ms"),
    "preamble_s": (0, 30, "s"),
}
