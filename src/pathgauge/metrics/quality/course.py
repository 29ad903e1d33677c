"""The course of a quality test: which phase comes next, for how long, and which must be repeated."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from pathgauge.base.errors import Failure, as_error
from pathgauge.base.units import NS_PER_S, Now, to_ns
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.settings import DIRECTIONS, Direction
from pathgauge.metrics.quality import phases
from pathgauge.metrics.quality.phases import DelaySample, Load, round_trips_ms
from pathgauge.metrics.quality.results import PhaseName, QualityPhase
from pathgauge.metrics.quality.stalls import Stall, find_stalls, without_stalls
from pathgauge.metrics.trace.places import Place

_LOADED: dict[PhaseName, tuple[Direction, ...]] = {
    "idle": (),
    "down": ("down",),
    "up": ("up",),
    "both": DIRECTIONS,
}
_IDLE_S = 2  # 100 samples
_START_AND_END_S = 0.7  # kept back for the program's start, and for its last exchange
_PHASE_OVERHEAD_S, _PHASE_ROUND_TRIPS = 1.1, 4  # to start a load, stop it, and drain its queue
_LEAST_PHASE_S = 2
_LEAST_PHASE_AFTER_STALL_S = 4  # a late result is better than one whose loads fill nothing
_MAX_REPEATS = 4  # in one run. After that, the stalls are the result.
_DRAINED_MS = 5  # above the idle 95th percentile
MAX_DRAIN_S = 1.0  # after the load has ended: more than the bound
MAX_SILENCE_S = 10  # a longer one is an outage

TOO_FEW = Failure(
    "no_samples",
    "Too few probes were answered to give the delay in one of the phases.",
    "The path loses most packets, or stalls. `pathgauge latency` measures the loss.",
)
# How a connection fails when the path carries nothing.
SILENCES = ("peer_lost", "load_blocked", "no_answer", "data_port_blocked", "packet_loss")


class Step(NamedTuple):
    name: PhaseName
    directions: tuple[Direction, ...]
    length_s: int
    from_ns: int


class Kept(NamedTuple):
    """What a phase's figures were made from."""

    samples: list[DelaySample]
    loads: dict[Direction, Load]
    with_ramp: list[DelaySample]


class Course:
    """Times are monotonic. `samples` is always all the probes of the run so far."""

    def __init__(self, duration_s: int, began_ns: int) -> None:
        self._duration_s = duration_s
        self.began_ns = began_ns
        self.phases: list[QualityPhase] = []
        self.kept: dict[PhaseName, Kept] = {}
        self.repeated: list[Step] = []

    def next_step(self, now_ns: int) -> Step | None:
        if not (left := list(_LOADED)[len(self.phases) :]):
            return None
        if not self.phases:
            return Step("idle", (), _IDLE_S, now_ns)
        left_s = self._duration_s - (now_ns - self.began_ns) / NS_PER_S - _START_AND_END_S
        round_trip_s = self.phases[0].round_trip_ms.p50 / 1000
        overhead_s = _PHASE_OVERHEAD_S + _PHASE_ROUND_TRIPS * round_trip_s
        least_s = _LEAST_PHASE_AFTER_STALL_S if self.repeated else _LEAST_PHASE_S
        length_s = max(least_s, int(left_s / len(left) - overhead_s))
        return Step(left[0], _LOADED[left[0]], length_s, now_ns)

    def has_drained(self, recent: Sequence[DelaySample]) -> bool:
        most_ms = self.phases[0].round_trip_ms.p95 + _DRAINED_MS if self.phases else 0
        return any(ms <= most_ms for ms in round_trips_ms(recent))

    def on_failure(
        self, step: Step, failure: Failure, samples: Sequence[DelaySample], now_ns: int
    ) -> None:
        """The step will be repeated if a stall ended it. Any other failure is raised."""
        has_stalled = any(each.to_ns > step.from_ns for each in find_stalls(samples, now_ns))
        is_stall = failure.code == "peer_lost" or (
            has_stalled and failure.code in (*SILENCES, TOO_FEW.code)
        )
        if not is_stall or len(self.repeated) >= _MAX_REPEATS:
            raise as_error(failure)
        self.repeated.append(step)

    def on_finished(
        self,
        step: Step,
        records: Sequence[FlowRecord],
        samples: Sequence[DelaySample],
        probe_mbps: Mapping[Direction, float],
        now: Now,
        bottleneck: Place | None = None,
    ) -> None:
        now_ns, loads = now.monotonic_ns, dict[Direction, Load]()
        stalls, from_ns, until_ns = find_stalls(samples, now_ns), step.from_ns, now_ns
        if records:
            ramp_s = phases.ramp_s(self.kept["idle"].samples, step.length_s)
            starts_ns = [(each.started_wall_ns or 0) - now.wall_offset_ns for each in records]
            from_ns = max(starts_ns) + to_ns(ramp_s)
            until_ns = min(starts_ns) + to_ns(step.length_s)
            for way, record, start_ns in zip(step.directions, records, starts_ns, strict=True):
                loads[way] = Load(record, ramp_s, _spans_s(stalls, start_ns))
        inside = [each for each in samples if from_ns <= each.arrival_ns <= until_ns]
        usable = without_stalls(inside, stalls)
        if not phases.has_enough(usable) and len(self.repeated) >= _MAX_REPEATS:
            usable = inside
        # With a long timeout, a load that its other end has given up can seem to finish.
        is_cut = any(load.was_cut_short for load in loads.values())
        has_stalled = any(each.to_ns > from_ns for each in stalls)
        if (is_cut and has_stalled) or not phases.has_enough(usable):
            self.on_failure(step, TOO_FEW, samples, now_ns)
            return
        since = (each for each in samples if each.arrival_ns >= step.from_ns)
        self.kept[step.name] = Kept(usable, loads, without_stalls(since, stalls))
        idle = self.kept["idle"].samples
        phase = phases.summarize_phase(step.name, usable, idle, loads, probe_mbps, self.began_ns)
        self.phases.append(replace(phase, bottleneck=bottleneck))


def _spans_s(stalls: Sequence[Stall], start_ns: int) -> list[tuple[float, float]]:
    return [
        ((each.from_ns - start_ns) / NS_PER_S, (each.to_ns - start_ns) / NS_PER_S)
        for each in stalls
    ]
