"""From the samples of a trace to its table of hops, its findings and its warnings."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import prod
from typing import NamedTuple

from pathgauge.base.caveats import Caveat
from pathgauge.metrics.trace.delay import Step, find_delay, slow_hops
from pathgauge.metrics.trace.loss import Rise, find_loss
from pathgauge.metrics.trace.places import Place, in_words, place, segment_of
from pathgauge.metrics.trace.results import Finding, Hop, Remark
from pathgauge.metrics.trace.samples import Answer, HopSamples

_FIRST_HOP_LIMITS = (64, 128, 255)  # with which systems send their packets
_EXPECTED_LOSSES = 10  # at the target, with which loss is found nine times in ten
_MOST_DETECTABLE_RATIO = 0.5
_LEAST_DEAD_TRAINS = 2  # one may have met a router whose answers were used up
_LEAST_DEAD_ROUTERS = 2  # one may have stopped answering
_CHANCE_DEVIATIONS = 3  # more missing answers than this are not the path's loss


class Conclusions(NamedTuple):
    hops: list[Hop]
    findings: list[Finding]
    warnings: list[Caveat]
    detectable_loss_ratio: float | None


def _return_hops(hop: HopSamples) -> int | None:
    limit = hop.answers[-1].hop_limit
    return limit and next(each for each in _FIRST_HOP_LIMITS if each >= limit) - limit


def tunnel_hops(hops: Sequence[HopSamples]) -> set[int]:
    """Hops whose answers first travel on to a tunnel's end, and so show what lies ahead of them.

    Such an answer has an MPLS label, or has come a longer way than that of the next hop.
    """
    heard = [each for each in hops if each.answers]
    found = {each.hop for each in heard if any(answer.has_label for answer in each.answers)}
    for hop, following in pairwise(heard):
        way_back, next_way_back = _return_hops(hop), _return_hops(following)
        if way_back is not None and next_way_back is not None and way_back > next_way_back:
            found.add(hop.hop)
    return found


def _place(span: Rise | Step, hops: Sequence[HopSamples], home_hops: int) -> Place | None:
    """The whole of a longer path is no place, and a hop's number means nothing once routes differ."""
    is_whole = (span.after_hop, span.by_hop) == (0, len(hops)) and len(hops) > 1
    has_moved = any(len(each.addresses) > 1 for each in hops[: span.by_hop])
    return None if is_whole or has_moved else place(span.after_hop, span.by_hop, home_hops)


def _finding(span: Rise | Step, where: Place | None, is_at_target: bool) -> Finding:
    located = in_words(where) if where else "at a place that the probes could not find"
    located += ", or in the target itself" if where and is_at_target else ""
    if isinstance(span, Step):
        message = (
            f"The round trip grows by {span.added_ms:.0f} ms {located}. "
            "The cause is a long distance, a slow link or a queue."
        )
    elif span.loss_ratio == 1:
        message = f"The path was cut for the whole time {located}."
    elif span.is_intermittent:
        message = f"The path was cut for about {span.loss_ratio:.0%} of the time {located}."
    else:
        message = f"About {span.loss_ratio:.0%} of the round trips are lost {located}."
    return Finding(
        what="delay" if isinstance(span, Step) else "loss",
        after_hop=where.after_hop if where else None,
        by_hop=where.by_hop if where else None,
        segment=where.segment if where else None,
        samples=span.samples,
        loss_ratio=round(span.loss_ratio, 3) if isinstance(span, Rise) else None,
        added_ms=round(span.added_ms, 1) if isinstance(span, Step) else None,
        message=message.replace("%", " %"),
    )


def _lost_by(hop: int, rises: Sequence[Rise]) -> float:
    return 1 - prod(1 - each.loss_ratio for each in rises if each.by_hop <= hop)


def _withholds(hop: HopSamples, later: Sequence[HopSamples], rises: Sequence[Rise]) -> bool:
    """Whether it missed more answers than the path can have lost up to it."""
    sent, missing = len(hop.samples), len(hop.samples) - len(hop.answers)
    shares = [1 - len(each.answers) / len(each.samples) for each in later if each.answers]
    may_be_lost = 1 - prod(1 - each.loss_ratio for each in rises if each.after_hop < hop.hop)
    if not shares:  # no later hop shows that it forwards, so only its pattern can
        trains = [train for _, train in hop.trains()]
        cut_short = [each for each in trains if each[0] and not each[-1]]
        is_ordered = all(list(each) == sorted(each, reverse=True) for each in trains)
        return not may_be_lost and is_ordered and 2 * len(cut_short) > len(trains)
    expected = sent * max(may_be_lost, min(shares))
    return bool(missing > expected + _CHANCE_DEVIATIONS * expected**0.5 + 1)


def _rows(
    hops: Sequence[HopSamples], rises: Sequence[Rise], tunnel: set[int], home_hops: int
) -> Iterator[Hop]:
    slow = slow_hops(hops) - tunnel
    for at, hop in enumerate(hops, 1):
        delays_ms, addresses = hop.round_trips_ms, hop.addresses
        lost = round(_lost_by(hop.hop, rises), 3)
        remarks: dict[Remark, bool] = {
            "silent": not delays_ms and lost < 1,
            "limits_answers": bool(delays_ms) and _withholds(hop, hops[at:], rises),
            "answers_slowly": hop.hop in slow,
            "in_tunnel": hop.hop in tunnel,
        }
        yield Hop(
            hop=hop.hop,
            address=addresses[0] if addresses else None,
            sent=len(hop.samples),
            answered=len(delays_ms),
            min_ms=round(min(delays_ms), 3) if delays_ms else None,
            median_ms=round(hop.median_ms or 0, 3) if delays_ms else None,
            max_ms=round(max(delays_ms), 3) if delays_ms else None,
            segment=segment_of(hop.hop, home_hops),
            loss_ratio=lost or None if delays_ms or lost == 1 else None,
            remarks=[name for name, applies in remarks.items() if applies],
            other_addresses=addresses[1:],
        )


def _warnings(rows: Sequence[Hop], has_reached: bool, refusal: Answer | None) -> Iterator[Caveat]:
    if moved := [str(each.hop) for each in rows if each.other_addresses]:
        yield Caveat(
            "route_changed",
            f"More than one router answered as hop {', '.join(moved)}. The route changed, or is "
            "chosen anew for each packet. Nothing is located from there on.",
        )
    if has_reached or not rows:
        return
    if refusal:
        message = f"{refusal.address} has no route to the target, or refuses to forward to it."
        yield Caveat("no_route", message)
    else:
        yield Caveat(
            "not_reached",
            f"Nothing answered beyond hop {len(rows)}. The path may end there, or the target or a "
            "firewall may ignore these probes. The rest of the path was not checked.",
        )


def _lasting_cut(hops: Sequence[HopSamples], has_reached: bool) -> Rise | None:
    """The last hops are known from before, and have answered nothing since the figures began."""
    after_hop = max((each.hop for each in hops if each.answers), default=0)
    dead = [each for each in hops[after_hop:] if len(list(each.trains())) >= _LEAST_DEAD_TRAINS]
    if len(dead) < (1 if has_reached else _LEAST_DEAD_ROUTERS):
        return None
    samples = sum(len(each.samples) for each in dead)
    return Rise(after_hop, dead[0].hop, 1.0, samples, is_intermittent=True)


def conclude(
    hops: Sequence[HopSamples], has_reached: bool, home_hops: int, refusal: Answer | None = None
) -> Conclusions:
    tunnel = tunnel_hops(hops)
    witnesses = [HopSamples(each.hop) if each.hop in tunnel else each for each in hops]
    cut = _lasting_cut(hops, has_reached)
    witnesses, ends_at_target = (
        (witnesses[: cut.after_hop], False) if cut else (witnesses, has_reached)
    )
    rises = [*find_loss(witnesses, ends_at_target), *filter(None, [cut])]
    spans: list[Rise | Step] = [*rises, *find_delay(witnesses, ends_at_target)]
    findings = [
        _finding(span, _place(span, hops, home_hops), has_reached and span.by_hop == len(hops))
        for span in spans
    ]
    rows = list(_rows(hops, rises, tunnel, home_hops))
    detectable = _EXPECTED_LOSSES / max(rows[-1].answered, 1) if has_reached and rows else 1
    return Conclusions(
        rows,
        findings,
        list(_warnings(rows, has_reached and not (cut and refusal), refusal)),
        round(detectable, 3) if detectable <= _MOST_DETECTABLE_RATIO else None,
    )
