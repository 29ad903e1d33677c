"""What is known of each probe to a hop. Times are seconds on a monotonic clock."""

from collections.abc import Iterator
from statistics import median
from typing import Literal

from msgspec import Struct, field

AnswerKind = Literal[
    "expired",  # a router on the way: Time Exceeded
    "arrived",  # the target itself
    "unreachable",  # a router that cannot or will not forward the probe
    "too_big",  # a router whose next link has a smaller MTU
]
TRAIN_PROBES = 3  # the fewest in which an answer can follow a loss and a loss an answer


class Answer(Struct, frozen=True, kw_only=True, gc=False):
    """An ICMP message about one of our probes."""

    kind: AnswerKind
    address: str
    serial: int | None  # None if the router quoted nothing of the payload, as RFC 792 allows
    arrived_s: float
    hop_limit: int | None = None  # with which the message itself arrived
    has_label: bool = False  # it carries an MPLS label stack (RFC 4950)
    quoted_class: int | None = None  # the probe's DSCP and ECN there; only a raw socket sees it
    mtu_bytes: int | None = None
    is_from_target: bool = True  # "arrived" from another address may be a firewall's pretence


class Sample(Struct, gc=False):
    """One probe."""

    hop: int
    serial: int
    round: int  # 0 for a single probe, which is in no train
    sent_s: float
    answer: Answer | None = None
    is_pending: bool = True

    @property
    def round_trip_ms(self) -> float | None:
        return max(0.0, self.answer.arrived_s - self.sent_s) * 1000 if self.answer else None


class HopSamples(Struct):
    """The probes to one hop whose fate is known, oldest first."""

    hop: int
    samples: list[Sample] = field(default_factory=list)

    @property
    def answers(self) -> list[Answer]:
        return [each.answer for each in self.samples if each.answer]

    @property
    def round_trips_ms(self) -> list[float]:
        return [ms for each in self.samples if (ms := each.round_trip_ms) is not None]

    @property
    def median_ms(self) -> float | None:
        return median(delays_ms) if (delays_ms := self.round_trips_ms) else None

    @property
    def addresses(self) -> list[str]:
        """The latest first."""
        return list(dict.fromkeys(each.address for each in reversed(self.answers)))

    @property
    def is_terse(self) -> bool:
        """Its answers do not say which probe of a train they are for."""
        return any(each.serial is None for each in self.answers)

    def trains(self) -> Iterator[tuple[int, tuple[bool, ...]]]:
        """Each whole train's round, and which of its probes were answered."""
        by_round: dict[int, list[bool]] = {}
        for each in self.samples:
            by_round.setdefault(each.round, []).append(each.answer is not None)
        for number, marks in by_round.items():
            if number and len(marks) == TRAIN_PROBES:
                yield number, tuple(marks)
