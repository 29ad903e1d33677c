"""Results of registered metrics. Times are seconds. A statistic of no samples is None."""

from datetime import datetime
from typing import Literal

from msgspec import Struct, field

from pathgauge.base.caveats import Caveat
from pathgauge.base.report import Report
from pathgauge.metrics.probes.entries import Probes, Quantity, Statistic, TwampMode, Unit


class RawValue(Struct, frozen=True):
    """One packet's part of a raw output."""

    time: datetime
    value: float | None
    rcode: int | None = None


class Metric(Struct, frozen=True, kw_only=True):
    id: int | None  # None for a custom metric, and for an entry of the draft
    name: str  # the registered one only if every fixed parameter was kept
    value: float | None  # None too where the output is raw alone
    unit: Unit
    custom: bool
    deviations: list[str]
    entry: str  # the key of the entry that it is, or departs from
    quantity: Quantity
    statistic: Statistic
    samples: int
    reliable: bool = True  # if not, a warning says why
    timing_error_s: float | None = None
    stream: int  # its index in the report's streams
    raw: list[RawValue] | None = None
    minimum_at: datetime | None = None  # of the packet that delay variation refers to
    # Only for delay variation, whose `value` is upstream: the same statistic of the replies.
    downstream_value: float | None = None


class Delays(Struct, frozen=True, kw_only=True):
    samples: int
    min_s: float
    median_s: float
    mean_s: float
    p95_s: float
    max_s: float
    deviation_s: float
    percentiles_s: list[float]  # 0, 5, 10 … 100


class Singleton(Struct, frozen=True, kw_only=True):
    sequence: int
    time: datetime
    lost: bool
    round_trip_s: float | None  # without the reflector's holding time
    one_way_s: float | None  # includes any offset between the two clocks
    holding_s: float | None
    rcode: int | None
    truncated: bool = False


class Slice(Struct, frozen=True, kw_only=True):
    """A hundredth of a run, or a second of a short one."""

    from_s: float
    sent: int
    lost: int
    median_s: float | None
    max_s: float | None


class ResponseCode(Struct, frozen=True, kw_only=True):
    rcode: int
    name: str
    round_trip: Delays


class Timing(Struct, frozen=True, kw_only=True):
    """How well this run kept and read time."""

    timestamps: Literal["kernel", "user"]
    lateness_mean_s: float | None  # of sends, behind their schedule
    lateness_max_s: float | None
    off_schedule: int = 0  # probes sent over 0.1 s late, or not at all
    send_lag_s: float | None  # from a program's timestamp to the kernel's: the 95th percentile
    own_clock_error_s: float | None  # None unless that end says that it is synchronised
    peer_clock_error_s: float | None
    time_offset_s: float | None  # of our clock from its reference
    clock_drift_ppm: float | None = None  # of the far clock against ours, if the run shows one


class Calibration(Struct, frozen=True, kw_only=True):
    """The round trip on loopback (RFC 7679 §3.7.3). It is never subtracted."""

    systematic_s: float  # the median
    random_low_s: float  # the 2.5th and 97.5th percentiles of the deviations from it
    random_high_s: float
    discards: int


class ProbeStream(Struct, frozen=True, kw_only=True):
    probes: Probes
    authenticated: bool
    source: str
    destination: str
    started_at: datetime  # T0
    ended_at: datetime  # Tf
    first_sequence: int
    sent: int
    received: int  # within the timeout
    lost: int
    lost_forward: int | None  # known only with a reflector that counts, and a later reply
    lost_return: int | None
    lost_at_end: int  # after the last reply
    late: int
    duplicates: int
    unmatched: int
    unresolved: int  # still on their way when the run was interrupted; in no other count
    round_trip: Delays | None  # for DNS, of the answers without an error
    one_way: Delays | None
    holding: Delays | None
    reflected_hop_limit: int | None
    response_codes: list[ResponseCode]
    timing: Timing
    calibration: Calibration | None
    slices: list[Slice]
    singletons: list[Singleton] | None
    truncated: int = 0  # DNS answers that were cut short, and that a client would ask again by TCP
    twamp_mode: TwampMode | None = None


class ProbeReport(Report, frozen=True, kw_only=True):
    host: str = ""
    metrics: list[Metric] = field(default_factory=list)
    warnings: list[Caveat] = field(default_factory=list)
    streams: list[ProbeStream] = field(default_factory=list)
    # The line that was asked for, if any.
    interface: str | None = None
    source_address: str | None = None


class LatencyReport(ProbeReport, frozen=True, kw_only=True, tag="latency"):
    is_calibration: bool = False
    public_address: str | None = None  # this host's, as the reflector saw it


class DnsReport(ProbeReport, frozen=True, kw_only=True, tag="dns"):
    name: str = ""
    type: str = ""


class ProbeProgress(Struct, frozen=True, kw_only=True, tag_field="event", tag="probes"):
    """The counts so far, over all streams: once a second."""

    elapsed_s: float
    planned_s: float | None
    sent: int
    received: int
    lost: int
    round_trip_s: float | None  # the latest
