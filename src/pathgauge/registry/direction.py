"""Tells forward loss from return loss by a reflector's own count (RFC 8762 §4.3.1)."""

from collections.abc import Sequence

from pathgauge.registry.probing import Probe


def lost_at_end(probes: Sequence[Probe]) -> int:
    return next((at for at, probe in enumerate(reversed(probes)) if probe.reply), len(probes))


class LossDirection:
    """Keeps the reflector's count from one sample to the next."""

    def __init__(self, stateful: bool | None) -> None:
        self.stateful = stateful  # None while the reflector's numbers could be copies of ours
        self._sequence = self._number = -1  # our highest number, and the reflector's, in a reply
        self._carried = 0  # lost since that reply, and counted as forward already

    def observe(self, probes: Sequence[Probe]) -> None:
        numbers = (
            (probe.sequence, probe.reflection.number) for probe in probes if probe.reflection
        )
        if self.stateful is None and any(ours != theirs for ours, theirs in numbers):
            self.stateful = True

    def forward_lost(
        self, probes: Sequence[Probe], reached_late: list[tuple[int, int]], miscounted: bool
    ) -> int | None:
        """`reached_late` has our number and the reflector's, of probes that came to it too late."""
        self.observe(probes)
        lost, at_end = sum(probe.reply is None for probe in probes), lost_at_end(probes)
        numbers = [probe.reflection.number for probe in probes if probe.reflection]
        if not numbers:
            self._carried += lost
            return lost if self.stateful or not lost else None
        sequence, number = probes[-1 - at_end].sequence, max(numbers)
        never_arrived = (sequence - self._sequence) - (number - self._number)
        carried, self._carried = self._carried, at_end
        self._sequence, self._number = sequence, number
        if not lost:
            return 0
        # Forward duplicates, or a reflector that has restarted, make its count useless.
        if miscounted or not self.stateful or not 0 <= never_arrived <= lost - at_end + carried:
            return None
        # The others are in `never_arrived` or `at_end` already, or belong to an earlier sample.
        late = sum(
            probes[0].sequence <= ours < sequence and its < number for ours, its in reached_late
        )
        return min(lost, max(0, never_arrived - carried) + at_end + late)
