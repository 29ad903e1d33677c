"""What the tracking search missed of a varying link, whenever its queue ran dry."""

from collections.abc import Sequence
from itertools import dropwhile

from pathgauge.base.caveats import Caveat
from pathgauge.metrics.capacity.analysis.sub_intervals import end_s
from pathgauge.metrics.capacity.analysis.timeline import Timeline
from pathgauge.metrics.capacity.results import SubInterval

# A dry report misses about this share of the highest rate around it. Replays of mobile links give
# that mean, with a wide spread, so the estimate may raise a doubt but never corrects a figure.
_MISSED_SHARE = 0.33
_REPORTS_BEFORE, _REPORTS_AFTER = 2, 1  # the rush that empties a queue comes before the dry report
# Even without a queue, a packet waits for its turn on a slow radio link.
_TURN_PACKETS, _LONGEST_TURN_MS = 1.5, 25
_MOST_MISSED = 0.1  # of the figure: beyond this it is only a lower bound


def dry_reports(timeline: Timeline) -> list[bool]:
    """An empty report is a stall, which hides nothing."""
    datagrams = sum(each.datagrams for each in timeline)
    packet_ms = 1000 * sum(each.to_s - each.from_s for each in timeline) / max(datagrams, 1)
    turn_ms = min(_TURN_PACKETS * packet_ms, _LONGEST_TURN_MS)
    return [
        bool(each.datagrams) and (not each.queued or (each.least_delay_ms or 0) < turn_ms)
        for each in timeline
    ]


def after_ramp(timeline: Timeline) -> Timeline:
    return list(dropwhile(lambda each: not each.queued, timeline))


def _rush_mbps(timeline: Timeline, at: int) -> float:
    around = timeline[max(0, at - _REPORTS_BEFORE) : at + _REPORTS_AFTER + 1]
    return max(each.mbps for each in around)


def missed_megabits(timeline: Timeline) -> list[tuple[float, float]]:
    """The middle of each dry report, and about how much more the link could have carried in it."""
    return [
        (
            (each.from_s + each.to_s) / 2,
            _MISSED_SHARE * _rush_mbps(timeline, at) * (each.to_s - each.from_s),
        )
        for at, (each, is_dry) in enumerate(zip(timeline, dry_reports(timeline), strict=True))
        if is_dry
    ]


def find_idling(
    timeline: Timeline, candidates: Sequence[SubInterval], peak: SubInterval
) -> Caveat | None:
    """The link's best second need not be the test's: it may be the one in which most was missed."""
    missed = missed_megabits(after_ramp(timeline))

    def possible_mbps(each: SubInterval) -> float:
        inside = sum(megabits for at_s, megabits in missed if each.from_s <= at_s < end_s(each))
        return each.mbps + inside / each.duration_s

    if max(map(possible_mbps, candidates)) <= (1 + _MOST_MISSED) * peak.mbps:
        return None
    message = (
        "The link fell idle at its best moments, because it sped up faster than the load could "
        "follow. It may carry more."
    )
    return Caveat("underfilled", message)
