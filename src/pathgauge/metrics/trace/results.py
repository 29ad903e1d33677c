"""The result of a trace. Delays are round trips in ms."""

from typing import Literal

from msgspec import Struct, field

from pathgauge.base.caveats import Caveat
from pathgauge.base.report import Report
from pathgauge.metrics.trace.places import Segment

TraceProtocol = Literal["udp", "icmp"]
# Why a hop's own figures say little about the path.
Remark = Literal[
    "silent",  # it never answered
    "limits_answers",  # it left probes unanswered that it did forward
    "answers_slowly",  # later hops answered sooner
    "in_tunnel",  # its answers first travel to the end of a tunnel
]


class Hop(Struct, frozen=True, kw_only=True):
    hop: int  # from 1
    address: str | None = None
    name: str | None = None
    sent: int
    answered: int
    min_ms: float | None = None
    median_ms: float | None = None
    max_ms: float | None = None
    segment: Segment  # of the link that leads to it
    # The path's loss up to here, and not the share of unanswered probes. None without a finding.
    loss_ratio: float | None = None
    remarks: list[Remark] = field(default_factory=list)
    other_addresses: list[str] = field(default_factory=list)


class Finding(Struct, frozen=True, kw_only=True):
    what: Literal["loss", "delay", "dscp", "ecn", "mtu"]
    direction: Literal["up", "down"] | None = None
    # The last clean hop, and the first that surely shows it. None if it is not located.
    after_hop: int | None = None
    by_hop: int | None = None
    segment: Segment | None = None
    samples: int  # the probes on which it rests
    loss_ratio: float | None = None
    added_ms: float | None = None
    message: str


class Ignored(Struct, kw_only=True):
    """ICMP messages that are in no figure."""

    cut_short: int = 0  # too short to say which probe they answer
    foreign: int = 0  # about another packet than ours, or a second answer
    late: int = 0  # after the probe's timeout


class MarkCheck(Struct, frozen=True, kw_only=True):
    """What became of one mark in one direction."""

    what: Literal["dscp", "ecn"]
    mark: str  # "DSCP 46", "ECT(0)", "ECT(1)" or "CE"
    direction: Literal["up", "down"]
    outcome: Literal["survived", "changed", "dropped", "not_checked"]
    changed_to: str | None = None  # such as "DSCP 0" or "Not-ECT"
    reason: str | None = None  # a sentence: why it was not checked, or what else there is to know
    samples: int = 0


class PathMtu(Struct, frozen=True, kw_only=True):
    """The largest IP packet that passes whole in one direction."""

    direction: Literal["up", "down"]
    mtu_bytes: int | None = None  # None if it was not checked
    at_least: bool = False  # larger packets could not be tried
    black_hole: bool = False  # larger packets vanish, and no router says so
    reason: str | None = None  # a sentence: why it was not checked, or is only a lower bound


class Marks(Struct, frozen=True, kw_only=True):
    checks: list[MarkCheck]
    mtus: list[PathMtu]  # up, and then down


class TraceReport(Report, frozen=True, kw_only=True, tag="trace"):
    host: str = ""
    address: str | None = None
    protocol: TraceProtocol = "udp"
    reached: bool = False  # the target itself answered, and is the last hop
    duration_s: float = 0.0
    home_hops: int = 1
    hops: list[Hop] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    # The least loss that this many probes would most likely have shown. None if too few were answered.
    detectable_loss_ratio: float | None = None
    public_address: str | None = None  # as the target's reflector saw it
    marks: Marks | None = None  # if they were asked for
    ignored: Ignored = field(default_factory=Ignored)
    warnings: list[Caveat] = field(default_factory=list)
    # The line that was asked for, if any.
    interface: str | None = None
    source_address: str | None = None


class TraceProgress(Struct, frozen=True, kw_only=True, tag_field="event", tag="trace_round"):
    """What is known after a round of probes."""

    number: int  # from 1
    elapsed_s: float
    planned_s: float  # of the run, or with `watch` of each summary
    hops: list[Hop]
    findings: list[Finding]
