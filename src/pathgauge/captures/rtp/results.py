"""What a capture says of its RTP streams. A count that could not be made is None."""

from datetime import datetime
from typing import Literal

from msgspec import Struct, field

from pathgauge.base.caveats import Caveat, WarningCode
from pathgauge.base.report import Report
from pathgauge.metrics.probes.results import Metric

ClockSource = Literal["static", "sdp", "given", "inferred", "unknown", "events"]


class JitterBuffer(Struct, frozen=True, kw_only=True):
    """The receiver that is modelled, in the terms of RFC 3611 §4.7.7."""

    policy: Literal["fixed"] = "fixed"
    nominal_s: float  # the wait of the packet that sets the schedule
    maximum_s: float  # a packet that would wait longer is early


class PayloadType(Struct, frozen=True, kw_only=True):
    number: int
    packets: int
    clock_rate_hz: int | None
    clock_source: ClockSource  # "events" are RFC 4733's, which need no clock here
    codec: str | None = None  # as SDP or RFC 3551 names it


class Discards(Struct, frozen=True, kw_only=True):
    """In packets."""

    late: int
    early: int
    in_bursts: int
    in_gaps: int
    bursts: int
    expected_in_bursts: int  # with losses and suppressed silence


class RtpSlice(Struct, frozen=True, kw_only=True):
    """One of at most 60 parts of a stream, each of which expects equally many packets."""

    from_s: float
    packets: int
    lost: int
    discarded: int
    variation_s: float | None  # its longest delay, above the least of the stream


class RtpStream(Struct, frozen=True, kw_only=True):
    ssrc: int
    source: str
    destination: str
    started_at: datetime
    ended_at: datetime
    payload_types: list[PayloadType]
    packets: int  # all that were captured, with duplicates and strays
    expected: int
    lost: int  # never seen; RFC 3550's cumulative loss is this less the duplicates
    duplicates: int
    reordered: int
    strays: int  # with a sequence number that fits nowhere
    restarts: int
    timestamp_jumps: int
    suppressed: int  # that would have been sent but for silence suppression
    discards: Discards | None
    warnings: list[
        WarningCode
    ]  # the codes of the report's warnings that make its metric unreliable
    jitter_s: float | None = None  # RFC 3550's estimate after the last packet
    jitter_mean_s: float | None = None
    jitter_max_s: float | None = None
    buffer_moves: int = 0  # how often the buffer was anchored anew, other than at a jump
    call_id: str | None = None
    slices: list[RtpSlice] = field(default_factory=list)


class Call(Struct, frozen=True, kw_only=True):
    """A SIP dialog whose SDP announced some of the streams."""

    call_id: str
    caller: str
    callee: str
    started_at: datetime
    streams: list[int]  # their indexes in the report


class XrBlock(Struct, frozen=True, kw_only=True):
    """An endpoint's own Burst/Gap Discard block, with its Measurement Information."""

    time: datetime
    source: str
    destination: str
    reporter_ssrc: int
    ssrc: int
    cumulative: bool  # or else of one interval
    gmin: int
    discarded_in_bursts: int | Literal["over_range", "unavailable"]
    expected_in_bursts: int | Literal["over_range", "unavailable"]
    first_sequence: int
    interval_first_sequence: int  # extended, as is the last
    last_sequence: int
    interval_s: float
    cumulative_s: float


class RtpReport(Report, frozen=True, kw_only=True, tag="rtp"):
    file: str = ""
    metrics: list[Metric] = field(default_factory=list)
    warnings: list[Caveat] = field(default_factory=list)
    jitter_buffer: JitterBuffer | None = None
    gmin: int | None = None
    frames: int = 0  # of every protocol; with none, `started_at` is the epoch
    streams: list[RtpStream] = field(default_factory=list)
    xr_blocks: list[XrBlock] = field(default_factory=list)
    calls: list[Call] = field(default_factory=list)
