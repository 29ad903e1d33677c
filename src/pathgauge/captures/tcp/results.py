"""What a capture says of its TCP connections. A figure that could not be measured is None.

The source is the host that sent the SYN, which RFC 8912 calls A. Forward is from it.
"""

from datetime import datetime

from msgspec import Struct, field

from pathgauge.base.caveats import Caveat, WarningCode
from pathgauge.base.report import Report
from pathgauge.metrics.probes.results import Metric


class TcpDelay(Struct, frozen=True, kw_only=True):
    samples: int
    min_s: float
    mean_s: float
    max_s: float


class TcpSide(Struct, frozen=True, kw_only=True):
    """The path between the capture point and one host."""

    round_trip: TcpDelay | None
    handshake_s: float | None
    lost: int  # in both directions


class TcpDirection(Struct, frozen=True, kw_only=True):
    """Counts of packets with payload, as they were on the wire."""

    packets: int  # that passed the capture point
    payload_bytes: int  # without retransmissions
    lost_before: int  # the capture point
    lost_after: int
    reordered: int
    needless_retransmissions: int
    uncaptured: int  # acknowledged, and yet not in the capture
    hop_limit: int | None


class TcpConnection(Struct, frozen=True, kw_only=True):
    source: str
    destination: str
    started_at: datetime
    ended_at: datetime
    round_trip: TcpDelay | None
    handshake_s: float | None
    packets: int  # with payload, in both directions, the lost ones included
    lost: int
    source_side: TcpSide
    destination_side: TcpSide
    forward: TcpDirection
    reverse: TcpDirection
    warnings: list[WarningCode]  # the codes of the report's warnings that apply to it


class TcpReport(Report, frozen=True, kw_only=True, tag="tcp"):
    file: str = ""
    metrics: list[Metric] = field(default_factory=list)  # `stream` is the index of a connection
    warnings: list[Caveat] = field(default_factory=list)
    frames: int = 0  # of every protocol; with none, `started_at` is the epoch
    connections: list[TcpConnection] = field(default_factory=list)  # the worst first
