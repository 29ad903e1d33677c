"""The result of a quality test. Delays are in ms, and rates are IP-layer Mbit/s."""

from typing import Literal

from msgspec import Struct, field

from pathgauge.base.caveats import Caveat
from pathgauge.base.report import Report
from pathgauge.metrics.capacity.conditions import Conditions
from pathgauge.metrics.trace.places import Place

PhaseName = Literal["idle", "down", "up", "both"]
Grade = Literal["A+", "A", "B", "C", "D", "F"]


class RoundTrips(Struct, frozen=True, kw_only=True):
    """The percentiles that draft-ietf-ippm-qoo-11 §3.1.1 recommends."""

    p0: float
    p10: float
    p25: float
    p50: float
    p75: float
    p90: float
    p95: float
    p99: float
    p99_9: float
    p100: float


class QualityPhase(Struct, frozen=True, kw_only=True):
    """The figures leave out the phase's ramp: they cover `duration_s` from `from_s`."""

    name: PhaseName
    down_mbps: float | None  # None where that direction has no load
    up_mbps: float | None
    loss_ratio: float  # of the probes, there and back
    round_trip_ms: RoundTrips
    added_ms: float  # the 95th percentile, less the idle median
    added_down_ms: float  # the same, of each direction's own delay
    added_up_ms: float
    at_least: bool  # the buffer was not seen to overflow, so it may add more
    samples: int
    from_s: float
    duration_s: float
    bottleneck: Place | None = None  # in the phases down and up, if it was found


class Score(Struct, frozen=True, kw_only=True):
    """Quality of Outcome: 100 is perfect for the application, and 0 is unusable."""

    application: str
    qoo: int
    limited_by: Literal["latency", "loss", "throughput"] | None  # None at 100
    phase: PhaseName | None  # that gave the score


class QualityPoint(Struct, frozen=True, kw_only=True):
    """A short stretch of the run, for the picture."""

    at_s: float  # its end
    phase: PhaseName | None  # None between two phases
    round_trip_ms: float | None  # the median
    down_mbps: float | None
    up_mbps: float | None


class QualityMethod(Struct, frozen=True, kw_only=True):
    """What draft-ietf-ippm-qoo-11 §3.1.2 requires beside a score. The probes are periodic."""

    qoo_version: str = "draft-ietf-ippm-qoo-11"
    protocol: str = "active, two-way, UDPSTP (RFC 9946)"
    requirements: str  # "built-in", or the file's name
    client: str
    server: str
    dscp: int = 0
    up_probes_per_s: int
    up_probe_bytes: int  # IP packets
    down_probes_per_s: int
    down_probe_bytes: int
    bound_ms: int  # the longest queue that the load builds in one direction


class QualityReport(Report, frozen=True, kw_only=True, tag="quality"):
    """A run that ended early has its finished phases, but no grade, score or advice."""

    host: str = ""
    grade: Grade | None = None
    phases: list[QualityPhase] = field(default_factory=list)
    scores: list[Score] = field(default_factory=list)
    advice: str | None = None
    warnings: list[Caveat] = field(default_factory=list)
    min_grade: Grade | None = None
    threshold_met: bool | None = None
    conditions: Conditions | None = None
    method: QualityMethod | None = None
    timeline: list[QualityPoint] = field(default_factory=list)
    ip_bytes: int = 0
    # The line that was asked for, if any.
    interface: str | None = None
    source_address: str | None = None
    at_best: bool = False  # the line may deserve a worse grade
    base_loss_ratio: float | None = None  # there and back, while each direction had no load


class QualityProgress(Struct, frozen=True, kw_only=True, tag_field="event", tag="quality_point"):
    number: int  # from 1
    planned: int  # points, at most
    point: QualityPoint
