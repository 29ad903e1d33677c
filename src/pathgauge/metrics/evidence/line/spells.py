"""Bad spells as a report shows them, and the loss between tests."""

from collections.abc import Iterable, Iterator, Sequence

from msgspec.structs import replace

from pathgauge.metrics.evidence.line.log import Stretch, span_of
from pathgauge.metrics.evidence.line.spans import Spans, moment
from pathgauge.metrics.evidence.records import SLOW_MS, BadSpell

PROBES_A_SECOND = 3
_JOINING_GAP_S = 60  # a spell is saved in parts, and a test of the monitor's own interrupts it
# An old minute was bad if this share of its probes, and so many, were lost or were slow.
# A line that loses one probe in a hundred reaches that in one minute of 10,000.
_BAD_SHARE, LEAST_BAD_PROBES = 0.05, 9


def merged(spells: Iterable[BadSpell]) -> list[BadSpell]:
    """`spells` are in order."""
    found: list[BadSpell] = []
    latest: dict[object, int] = {}
    for each in spells:
        at = latest.get(kind := (each.cause, each.segment))
        if at is not None and span_of(each)[0] - span_of(found[at])[1] <= _JOINING_GAP_S:
            found[at] = _joined(found[at], each)
        else:
            latest[kind] = len(found)
            found.append(each)
    return found


def _joined(first: BadSpell, second: BadSpell) -> BadSpell:
    sent, lost = first.sent + second.sent, first.lost + second.lost
    delays_ms = [e.max_delay_ms for e in (first, second) if e.max_delay_ms is not None]
    afters, bys = (first.after_hop, second.after_hop), (first.by_hop, second.by_hop)
    return replace(
        first,
        duration_s=round(max(first.duration_s, span_of(second)[1] - span_of(first)[0]), 2),
        ended=second.ended,
        after_hop=None if None in afters else min(each or 0 for each in afters),
        by_hop=None if None in bys else max(each or 0 for each in bys),
        sent=sent,
        lost=lost,
        slow=first.slow + second.slow,
        loss_ratio=_ratio(lost, sent),
        max_delay_ms=max(delays_ms, default=None),
        busy=first.busy or second.busy,
    )


def _ratio(lost: float, sent: float) -> float:
    return round(min(1, lost / sent), 6) if sent > 0 else 0.0


def _lost_in_outages(stretch: Stretch, down: Spans) -> int:
    if not (stretch.unsplit_sent and stretch.lost):
        return stretch.outage_lost
    return min(stretch.lost, round(PROBES_A_SECOND * down.inside_s(stretch.from_s, stretch.to_s)))


def probe_loss_ratio(stretches: Sequence[Stretch], down: Spans) -> float | None:
    """Outside the outages."""
    in_outages = sum(_lost_in_outages(each, down) for each in stretches)
    sent = sum(each.sent for each in stretches) - in_outages
    return _ratio(max(0, sum(e.lost for e in stretches) - in_outages), sent) if sent > 0 else None


def spells_of_old_minutes(stretches: Sequence[Stretch], down: Spans) -> Iterator[BadSpell]:
    """Before version 0.3 only minutes were kept, so these have whole minutes, and no place."""
    least_ms = min((e.median_ms for e in stretches if e.median_ms is not None), default=0)
    for each in stretches:
        if not each.unsplit_sent or each.lost + each.slow < LEAST_BAD_PROBES:
            continue
        in_outages = _lost_in_outages(each, down)
        sent, lost = each.sent - in_outages, each.lost - in_outages
        # Over a satellite every probe is slow, and that is no spell.
        slow = each.slow if (each.max_ms or 0) > least_ms + SLOW_MS else 0
        if max(lost, slow) >= max(LEAST_BAD_PROBES, _BAD_SHARE * sent):
            yield BadSpell(
                started_at=moment(each.from_s),
                duration_s=round(each.to_s - each.from_s, 2),
                sent=sent,
                lost=lost,
                slow=each.slow,
                loss_ratio=_ratio(lost, sent),
                max_delay_ms=each.max_ms,
                busy=each.quiet_sent < each.sent,
            )
