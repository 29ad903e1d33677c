"""A test at a fixed rate asks whether the path carries that rate, so every sub-interval counts."""

from collections.abc import Iterator, Sequence
from statistics import median

from pathgauge.base.caveats import Caveat
from pathgauge.metrics.capacity.analysis.sub_intervals import WHOLE_SHARE, merged, offered_mbps
from pathgauge.metrics.capacity.results import CapacityResult, SubInterval
from pathgauge.metrics.capacity.settings import Settings

_TIMING_RATIO = 0.002  # a datagram that is 2 ms late at a second's edge moves its rate by this
_SILENT_END_S = 0.15  # of load missing at the end: more than a link's slots or jitter hold back

ADVICE_AFTER_MISS = (
    "The path did not carry this fixed rate within the criteria. Repeat the test with a lower "
    "--rate. If that misses them too, the cause is not the test's load."
)


def is_fixed(result: CapacityResult) -> bool:
    """Whether the user fixed the rate. A verify phase has a judgement of its own."""
    return result.phase == "search" and result.granted.rate_mbps is not None


def _judged(sub_intervals: Sequence[SubInterval], granted: Settings) -> list[SubInterval]:
    """Empty sub-intervals stay in: a stall is the worst miss."""
    least_s = WHOLE_SHARE * granted.sub_interval_ms / 1000
    after_hold = (each for each in sub_intervals if each.number > granted.held_sub_intervals)
    return [each for each in after_hold if each.duration_s >= least_s]


def whole_test(sub_intervals: Sequence[SubInterval]) -> SubInterval | None:
    return merged(sub_intervals) if any(each.duration_s for each in sub_intervals) else None


def median_and_lowest_mbps(
    sub_intervals: Sequence[SubInterval], granted: Settings
) -> tuple[float | None, float | None]:
    rates = [each.mbps for each in _judged(sub_intervals, granted)]
    return (round(median(rates), 4), min(rates)) if rates else (None, None)


def _cut_off_end(judged: Sequence[SubInterval]) -> list[SubInterval]:
    """Only a later datagram reveals a loss, so loss at the very end shows only in the rate."""
    usual_mbps = median(map(offered_mbps, judged)) if judged else 0
    return [
        last
        for last in judged[-1:]
        if (usual_mbps - offered_mbps(last)) * last.duration_s > _SILENT_END_S * usual_mbps
    ]


def missed_criteria(sub_intervals: Sequence[SubInterval], granted: Settings) -> Iterator[Caveat]:
    judged, most_ms = _judged(sub_intervals, granted), granted.max_delay_ms
    lossy = [each for each in judged if (each.loss_ratio or 0) > granted.max_loss_ratio]
    slow = [each for each in judged if most_ms and (each.rtt_max_ms or 0) > most_ms]
    empty = [each for each in judged if not each.datagrams]
    cut_off = _cut_off_end(judged)
    if not (count := len({each.number for each in lossy + slow + empty + cut_off})):
        return
    message = f"The fixed rate missed the criteria in {count} of {len(judged)} sub-intervals."
    if lossy:
        worst = max(each.loss_ratio or 0 for each in lossy)
        limit = f"{100 * granted.max_loss_ratio:g} %"
        message += f" The loss reached {100 * worst:.2f} %, and --max-loss is {limit}."
    if slow:
        worst = max(each.rtt_max_ms or 0 for each in slow)
        message += f" The round trip reached {worst:.0f} ms, and --max-delay is {most_ms:g} ms."
    if empty:
        message += f" In {len(empty)} of them, nothing arrived."
    if cut_off:
        message += f" The last one carried only {cut_off[0].mbps:.2f} Mbit/s. Packets that are "
        message += "lost at the very end cannot be counted, so the true loss may be higher."
    yield Caveat("criteria_missed", message)


def always_reaches(result: CapacityResult, least_mbps: float) -> bool:
    """A minimum that equals the rate must not fail by the timing of one datagram."""
    was_sent = (result.granted.rate_mbps or 0) >= least_mbps

    def reaches(each: SubInterval) -> bool:
        is_intact = was_sent and each.datagrams and not each.lost and not each.local_drops
        margin = _TIMING_RATIO + 1 / each.datagrams if is_intact else 0
        return each.mbps >= (1 - margin) * least_mbps

    judged = _judged(result.sub_intervals, result.granted)
    return bool(judged) and all(map(reaches, judged))
