"""Times in which no probe passed. They are no delay under load, and no random loss."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from pathgauge.base.units import NS_PER_S, to_ns
from pathgauge.metrics.quality.phases import DelaySample

# Twenty reports in a row. A queue that grows only spreads them out, and a call breaks up by then.
LEAST_STALL_NS = to_ns(0.4)
_AFTERMATH_NS = to_ns(0.5)  # beyond the stall's own length, for what it held back to drain


class Stall(NamedTuple):
    from_ns: int
    to_ns: int

    @property
    def duration_s(self) -> float:
        return (self.to_ns - self.from_ns) / NS_PER_S

    def affects(self, at_ns: int) -> bool:
        backlog_ns = min(self.to_ns - self.from_ns, NS_PER_S)  # the senders stop after that
        return self.from_ns < at_ns <= self.to_ns + backlog_ns + _AFTERMATH_NS


def find_stalls(samples: Sequence[DelaySample], now_ns: int) -> list[Stall]:
    """In either direction. The last may still be going on."""
    heard_ns = [each.arrival_ns for each in samples if each.up_ms is not None]
    stalls: list[Stall] = []
    for from_ns, until_ns in pairwise([*heard_ns, now_ns]):
        if until_ns - from_ns >= LEAST_STALL_NS:
            # What a stall held back can arrive although the stall has ended the connection.
            goes_on = stalls and from_ns - stalls[-1].to_ns < LEAST_STALL_NS
            stalls.append(Stall(stalls.pop().from_ns if goes_on else from_ns, until_ns))
    return stalls


def without_stalls(samples: Iterable[DelaySample], stalls: Sequence[Stall]) -> list[DelaySample]:
    return [each for each in samples if not any(one.affects(each.arrival_ns) for one in stalls)]
