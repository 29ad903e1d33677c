"""Tells forward loss from return loss by a reflector's own count (RFC 8762 §4.3.1)."""

from collections.abc import Sequence
from typing import NamedTuple

from pathgauge.metrics.probes.probing import Probe, Sample


class _Count(NamedTuple):
    """Our number and the reflector's, in a reply."""

    ours: int
    theirs: int


def lost_at_end(probes: Sequence[Probe]) -> int:
    return next((at for at, probe in enumerate(reversed(probes)) if probe.reply), len(probes))


def _never_arrived(before: _Count, after: _Count) -> int:
    return (after.ours - before.ours) - (after.theirs - before.theirs)


def _share_of_silence(own: int, before: _Count, after: _Count | None) -> int | None:
    """The forward loss among `own` of the probes that went unanswered between two replies."""
    if not own or after is None:
        return None if own else 0
    silent, forward = after.ours - before.ours - 1, _never_arrived(before, after)
    if own == silent:
        return forward if 0 <= forward <= own else None
    return {0: 0, silent: own}.get(forward)


def _clock_offset_ns(timely: list[Probe], is_synchronised: bool) -> int:
    """Without synchronised clocks, the fastest probe is taken to have needed half its round trip."""
    if is_synchronised and all(0 <= (e.one_way_ns or 0) <= (e.round_trip_ns or 0) for e in timely):
        return 0
    fastest = min(timely, key=lambda probe: probe.round_trip_ns or 0)
    return (fastest.one_way_ns or 0) - (fastest.round_trip_ns or 0) // 2


def _reached_too_late(sample: Sample, offset_ns: int, timeout_ns: int) -> list[_Count]:
    """A reply that is late only on its way back is no forward loss (RFC 7680 §2.4)."""
    return [
        _Count(probe.sequence, seen.number)
        for probe, reply in sample.late
        if (seen := reply.reflection) and seen.received_ns - probe.wall_ns - offset_ns >= timeout_ns
    ]


class LossDirection:
    """Keeps the reflector's count from one sample to the next."""

    def __init__(self, stateful: bool | None) -> None:
        self.stateful = stateful  # None while the reflector's numbers could be copies of ours
        self._last = _Count(-1, -1)

    def observe(self, probes: Sequence[Probe]) -> None:
        numbers = (
            (probe.sequence, probe.reflection.number) for probe in probes if probe.reflection
        )
        if self.stateful is None and any(ours != theirs for ours, theirs in numbers):
            self.stateful = True

    def forward_lost(
        self, sample: Sample, probes: Sequence[Probe], timeout_ns: int, is_synchronised: bool
    ) -> int | None:
        """None if that is unknown. Only a later reply shows which way a probe was lost."""
        self.observe(probes)
        timely = [probe for probe in probes if probe.reflection]
        numbers = [probe.reflection.number for probe in timely if probe.reflection]
        lost, before = len(probes) - len(timely), self._last
        after = _Count(*sample.next_reply) if sample.next_reply else None
        if timely:
            first = _Count(timely[0].sequence, min(numbers))
            last = self._last = _Count(timely[-1].sequence, max(numbers))
        if not lost:
            return 0
        # Forward duplicates, or a reflector that has restarted, make its count useless.
        if sample.miscounted or not self.stateful:
            return None
        if not timely:
            return _share_of_silence(lost, before, after)
        at_start, at_end = first.ours - probes[0].sequence, lost_at_end(probes)
        head, tail = (
            _share_of_silence(at_start, before, first),
            _share_of_silence(at_end, last, after),
        )
        within = _never_arrived(first, last)
        if head is None or tail is None or not 0 <= within <= lost - at_start - at_end:
            return None
        # A late probe that came after the last reply is in `within` already.
        late = sum(
            probes[0].sequence <= each.ours < last.ours and each.theirs < last.theirs
            for each in _reached_too_late(
                sample, _clock_offset_ns(timely, is_synchronised), timeout_ns
            )
        )
        return min(lost, head + within + tail + late)
