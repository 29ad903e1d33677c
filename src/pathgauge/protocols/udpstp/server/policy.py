"""What a server's operator allows, and how a client's parameters are held to it (RFC 9946 §7.2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from msgspec.structs import asdict

from pathgauge.base.errors import check_choice, check_range
from pathgauge.metrics.capacity.load import JUMBO_PACKET_BYTES
from pathgauge.metrics.capacity.rates import MAX_MBPS, row_at_most, row_mbps
from pathgauge.metrics.capacity.settings import RANGES, Parameters, Settings, Wire
from pathgauge.protocols.udpstp.channel import Channel
from pathgauge.protocols.udpstp.messages import Setup
from pathgauge.protocols.udpstp.wires import check_auth_mode, wire_named

MAX_CONNECTIONS = 255  # mcCount is one byte

# Beyond these the search would hardly react to congestion: it would act as a fixed rate.
_CONSUMER_LIMITS = {
    "start_rate_mbps": 10.0,
    "low_delay_ms": 100,
    "upper_delay_ms": 300,
    "sequence_errors": 100,
    "bad_reports": 5,
    "fast_step_rows": 30,
    "ce_threshold": 26,  # marks on a tenth of the load
}
_CONSUMER_MIN_FEEDBACK_MS = 20  # RFC 9097 Table 1; shorter ones also multiply the tolerated loss
_CONSUMER_CONFIRM_MS = 500  # RFC 9946 §5.1: the most that confirming congestion may take


@dataclass(kw_only=True)
class Policy:
    wires: Sequence[Wire] = ("rfc9946",)  # one port serves them all
    min_auth_mode: int = 1  # 2 requires signed Status PDUs, and 3 draft 19's encryption
    allow_fixed_rate: bool = False
    algorithm: Literal["tracking"] | None = None  # runs even for clients that ask for B or C
    max_bandwidth_mbps: int | None = None  # in each direction; clients must then state theirs
    max_tests: int = 512
    max_tests_per_source: int = 256
    max_pending_per_source: int = 128  # Setup accepted, Activation awaited
    max_connections: int = 24  # in one test
    max_duration_s: int = 120
    max_dscp: int = 63
    jumbo: bool = False  # send packets of up to 9000 bytes above 1 Gbit/s, if the client permits
    packet_bytes: int | None = None
    require_jumbo_bit: bool | None = None  # refuse clients whose Setup bit differs
    require_traditional_mtu_bit: bool | None = None
    allow_ecn: bool = False  # grant ECT to a client that takes CE marks as congestion
    udpst_extensions: bool = False  # grant ECN marking, its threshold, and a held start
    checksums: bool = False
    hop_limit: int = 64
    timeout_s: float = 1.0
    setup_timeout_s: float = 3.0

    def __post_init__(self) -> None:
        for name in ("max_bandwidth_mbps", "packet_bytes", "hop_limit", "timeout_s"):
            check_range(name, getattr(self, name), *RANGES[name])
        for name in ("max_tests", "max_tests_per_source", "max_pending_per_source"):
            check_range(name, getattr(self, name), 1, 100_000)
        check_range("setup_timeout_s", self.setup_timeout_s, *RANGES["setup_timeout_s"])
        check_range("max_duration_s", self.max_duration_s, *RANGES["duration_s"])
        check_range("max_dscp", self.max_dscp, *RANGES["dscp"])
        check_choice("algorithm", self.algorithm, (None, "tracking"))
        named: Sequence[object] = (
            [self.wires] if isinstance(self.wires, str | int) or not self.wires else self.wires
        )
        self.wires = tuple(dict.fromkeys(wire_named("wires", name) for name in named))
        for wire in self.wires:
            check_auth_mode("min_auth_mode", self.min_auth_mode, wire)
        check_range("max_connections", self.max_connections, 1, MAX_CONNECTIONS)

    def settings(
        self, request: Setup, channel: Channel, key_id: int | None, bandwidth_mbps: int | None
    ) -> Settings:
        return Settings(
            key_id=key_id,
            max_bandwidth_mbps=bandwidth_mbps,
            jumbo=request.jumbo and self.jumbo,
            traditional_mtu=request.traditional_mtu,
            packet_bytes=self.packet_bytes or (JUMBO_PACKET_BYTES if self.jumbo else None),
            wire=channel.wire,
            auth_mode=channel.auth_mode,
            checksums=self.checksums,
            hop_limit=self.hop_limit,
            timeout_s=self.timeout_s,
            setup_timeout_s=self.setup_timeout_s,
        )

    def grant(self, asked: Parameters, may_fix_rate: bool, cap_mbps: int | None) -> Parameters:
        """The nearest parameters that this server allows."""
        granted = asdict(asked)

        def clamp(name: str, least: float = 0, most: float = MAX_MBPS) -> None:
            if granted.get(name) is not None:
                granted[name] = max(least, min(granted[name], most))

        for name, (least, most, _) in RANGES.items():
            clamp(name, least, most)
        clamp("duration_s", most=self.max_duration_s)
        clamp("sub_interval_ms", most=granted["duration_s"] * 1000)
        clamp("dscp", most=self.max_dscp)
        for name in ("rate_mbps", "start_rate_mbps"):
            clamp(name, most=row_mbps(row_at_most(cap_mbps or MAX_MBPS)))
        if not self.udpst_extensions:
            granted["held_sub_intervals"] = 0
            if not (self.allow_ecn and asked.ce_threshold):  # RFC 3168 §5: ECT must heed CE
                granted["ecn"] = 0
        if granted["ecn"] not in (1, 2):  # without ECT no router marks, and CE is not ours to set
            granted.update(ecn=0, ce_threshold=0)
        held_ms = granted["held_sub_intervals"] * granted["sub_interval_ms"]
        if held_ms >= granted["duration_s"] * 1000:
            granted["held_sub_intervals"] = 0
        if not may_fix_rate:
            for name, most in _CONSUMER_LIMITS.items():
                clamp(name, most=most)
            clamp("feedback_interval_ms", least=_CONSUMER_MIN_FEEDBACK_MS)
            clamp("bad_reports", most=_CONSUMER_CONFIRM_MS // granted["feedback_interval_ms"])
        # Two reports fit into the timeout, so that one lost report does not end the test.
        clamp("feedback_interval_ms", most=int(self.timeout_s * 500))
        clamp("low_delay_ms", most=granted["upper_delay_ms"])
        # A Status PDU holds one sub-interval.
        clamp("feedback_interval_ms", most=granted["sub_interval_ms"])
        return Parameters(**granted)
