"""From the phases of a run to its grade, its warnings and its advice."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pathgauge.base.caveats import Caveat, WarningCode, has_warning
from pathgauge.base.units import NS_PER_S
from pathgauge.metrics.capacity.settings import DIRECTIONS, Direction
from pathgauge.metrics.quality import line
from pathgauge.metrics.quality.advice import WAYS, Findings, Way, advise
from pathgauge.metrics.quality.course import Course
from pathgauge.metrics.quality.phases import DelaySample, Load, loss_ratio, lost_probes
from pathgauge.metrics.quality.results import Grade, QualityPhase
from pathgauge.metrics.quality.scores import GRADES, HARMFUL_LOSS_RATIO, grade_of
from pathgauge.metrics.quality.stalls import find_stalls

_HARMFUL_LOADED_LOSS_RATIO = 0.05  # any full buffer drops a few probes; games end here
_LEAST_LOADED_LOST = 12  # one overflow can take fewer
_SLOTTED_MS = 8  # of idle jitter; DOCSIS and PON wait less for their slots
_OTHER: dict[Direction, Direction] = {"down": "up", "up": "down"}
_DIP_FACTOR = 1.05  # a shaper's margin covers a second that is this much under the mean
_NAMED_STALLS = 3
# With any of these, the grade does not describe the line, so it reaches no minimum.
_FAULTS: tuple[WarningCode, ...] = ("already_queued", "shared", "lossy", "stalled")


class Verdict(NamedTuple):
    warnings: list[Caveat]
    grade: Grade | None = None
    at_best: bool = False
    advice: str | None = None
    base_loss_ratio: float | None = None

    def reaches(self, least: Grade | None) -> bool | None:
        if self.grade is None or least is None:
            return None
        return GRADES["F" if has_warning(self.warnings, *_FAULTS) else self.grade] <= GRADES[least]


def _loads(course: Course, way: Direction) -> list[Load]:
    return [each.loads[way] for each in course.kept.values() if way in each.loads]


def _phase(course: Course, way: Direction) -> QualityPhase:
    return next(each for each in course.phases if each.name == way)


def _stall_warning(course: Course, samples: Sequence[DelaySample]) -> Iterator[Caveat]:
    stalls = find_stalls(samples, samples[-1].arrival_ns) if samples else []
    named = [
        f"for up to {each.duration_s:.1f} s from {(each.from_ns - course.began_ns) / NS_PER_S:.1f} s"
        for each in stalls[:_NAMED_STALLS]
    ]
    if len(stalls) > _NAMED_STALLS:
        named.append(f"{len(stalls) - _NAMED_STALLS} more")
    message = (
        f"The path stalled: no probe passed {', and '.join(named)}. The figures leave that out."
    )
    if not stalls:
        message = "The load stalled until its connection timed out, although the probes passed."
    if names := dict.fromkeys(each.name for each in course.repeated):
        message += f" The test started the phase {' and the phase '.join(names)} again."
    if stalls or names:
        yield Caveat("stalled", message)


def _not_filled(course: Course) -> Iterator[Caveat]:
    for way, load in (pair for each in course.kept.values() for pair in each.loads.items()):
        if cause := load.why_not_full():
            yield Caveat(
                "not_filled",
                f"The {way}stream load did not fill the line, because {cause}. "
                "The line may be faster, and may add more delay, than the figures show.",
            )


def _other_traffic(
    course: Course, samples: Sequence[DelaySample], control_ms: Sequence[float]
) -> Iterator[Caveat]:
    idle, idle_ms = course.kept["idle"].samples, course.phases[0].round_trip_ms.p50
    hidden = "The grade counts only the delay that the test added to that."
    queue_ms = line.idle_queue_ms(idle, samples, control_ms)
    if is_queued := queue_ms >= line.LEAST_IDLE_QUEUE_MS:
        yield Caveat(
            "already_queued",
            f"The line was not idle: before the load, the round trip stayed {queue_ms:.0f} ms above "
            f"its least value, so a queue already stood. {hidden}",
        )
    for way in DIRECTIONS:
        loaded, loads = course.kept[way], _loads(course, way)
        has_room = idle_ms >= line.LEAST_IDLE_QUEUE_MS  # for a queue that matters
        if not is_queued and has_room and line.meets_full_buffer(loads, idle, loaded.samples, way):
            yield Caveat(
                "already_queued",
                f"The {WAYS[way]} lost packets, but added no delay. Other traffic "
                "has probably filled the buffer already. It is unknown how much of the idle round "
                f"trip of {idle_ms:.0f} ms is that queue. {hidden}",
            )
        elif line.queues_unloaded(idle, course.kept[_OTHER[way]].samples, way):
            yield Caveat(
                "shared",
                f"The {WAYS[way]} had a queue while the test did not load it. Other traffic "
                "probably used it, so the rate is this test's share of the line.",
            )
        elif line.gains_by_pushing(loads):
            yield Caveat(
                "shared",
                f"Other traffic shared the {WAYS[way]}: more arrived whenever the test sent more, "
                "although the link was full. The rate is this test's share of the line.",
            )


def _way(course: Course, way: Direction, base_loss_ratio: float) -> Way:
    phase, loads = _phase(course, way), _loads(course, way)
    mbps = phase.down_mbps if way == "down" else phase.up_mbps
    if (span := line.rate_range(loads)) and mbps:
        mbps = min(mbps, _DIP_FACTOR * span.worst_mbps)
    return Way(
        mbps if loads[0].shows_rate else None,
        (span.worst_mbps, span.best_mbps) if span and span.varies else None,
        phase.bottleneck.segment if phase.bottleneck else None,
        phase.loss_ratio - 2 * base_loss_ratio >= _HARMFUL_LOADED_LOSS_RATIO
        and lost_probes(course.kept[way].samples, way) >= _LEAST_LOADED_LOST,
    )


def _loss(ways: dict[Direction, Way], course: Course, base_ratio: float) -> Iterator[Caveat]:
    uncounted = "The grade counts only delay."
    if base_ratio >= HARMFUL_LOSS_RATIO:
        message = f"The path loses {100 * base_ratio:.1f} % of round trips without the test's load."
        yield Caveat("lossy", f"{message} {uncounted}")
    for way in (each for each in DIRECTIONS if ways[each].drops_probes):
        percent = 100 * _phase(course, way).loss_ratio
        message = f"Beside a full {WAYS[way]}, the path loses {percent:.1f} % of round trips."
        yield Caveat("lossy", f"{message} {uncounted}")


def judge(
    course: Course,
    samples: Sequence[DelaySample],
    control_ms: Sequence[float] = (),
    of_host: Sequence[Caveat] = (),
    is_home_unsteady: bool = False,
) -> Verdict:
    """`control_ms` has the round trips of the Setups, and `of_host` this host's own warnings."""
    warnings = [*_stall_warning(course, samples), *dict.fromkeys([*_not_filled(course), *of_host])]
    if "both" not in course.kept:
        return Verdict(warnings)
    idle = course.kept["idle"].samples
    down_unloaded, up_unloaded = (idle + course.kept[way].with_ramp for way in ("up", "down"))
    base_ratio = line.base_loss_ratio(down_unloaded, up_unloaded)
    ways = {way: _way(course, way, base_ratio) for way in DIRECTIONS}
    warnings = [*_other_traffic(course, samples, control_ms), *warnings]
    is_busy = has_warning(warnings, "already_queued", "shared")
    warnings += _loss(ways, course, base_ratio)
    for way in DIRECTIONS:
        if (span := ways[way].varying_mbps) and not is_busy:
            message = (
                f"The {WAYS[way]} carried from {span[0]:.2f} to {span[1]:.2f} Mbit/s in "
                "different seconds. The link's rate varies, as a radio link's does, or other traffic comes "
                "and goes."
            )
            warnings.append(Caveat("varying", message))
    # Slots with some loss, at a steady rate, are more like Wi-Fi than like any access line.
    is_like_wifi = (
        course.phases[0].added_ms >= _SLOTTED_MS
        and loss_ratio(down_unloaded, up_unloaded) > 0
        and not has_warning(warnings, "varying")
    )
    found = Findings(
        ways,
        is_busy=is_busy,
        is_lossy=base_ratio >= HARMFUL_LOSS_RATIO,
        has_stalled=has_warning(warnings, "stalled"),
        is_unfilled=has_warning(warnings, "not_filled"),
        is_home_suspect=is_home_unsteady or is_like_wifi or has_warning(warnings, "wireless"),
    )
    grade = grade_of(course.phases)
    is_doubted = has_warning(warnings, *_FAULTS) or any(each.at_least for each in course.phases)
    advice = advise(course.phases, found)
    return Verdict(warnings, grade, is_doubted and grade != "F", advice, round(base_ratio, 6))
