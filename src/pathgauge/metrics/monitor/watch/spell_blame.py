"""Places a bad spell. A hop that loses fewer probes than the server cannot lie behind the fault."""

from collections import Counter
from collections.abc import Sequence
from math import comb
from statistics import fmean

from pathgauge.metrics.evidence.records import Party
from pathgauge.metrics.monitor.watch.beats import Beat
from pathgauge.metrics.monitor.watch.route import Route
from pathgauge.metrics.monitor.watch.tally import Blame, Counts, Tally, blame, is_servers_end
from pathgauge.metrics.trace.bottleneck import LoadedRound, idle_hops, place_queue

_SURE = 0.985
_BACKGROUND = 0.002  # the loss of a healthy path
# That a hop leaves out answers by a habit of its own, if it has shown none so far, and if it has.
_HIDDEN_HABIT_CHANCE, _HABIT_CHANCE = 0.02, 0.5
_RATIO_ERRORS = (0.5, 0.75, 1, 1.25)  # the rate of loss varies, and a spell begins at a peak
_OWN_LOSSES = tuple((step + 0.5) / 12 for step in range(12))
# Shares of the loss, at a hop with enough probes: more before the span, or less behind it, is a step.
_STEP_SHARE, _WHOLE_SHARE, _LEAST_SAMPLES = 0.2, 0.52, 50
_MOST_SAMPLES = 150  # more would claim a precision that bursts of loss do not allow


def _party(after_hop: int, by_hop: int, route: Route) -> Party | None:
    if by_hop <= route.home_hops:
        return "home"
    if is_servers_end(after_hop, route):
        return "server"
    return "line" if after_hop >= route.home_hops and by_hop <= route.last_router else None


def _end(route: Route) -> int:
    return route.target_hop or max(route.home_hops + 1, *route.routers, 0) + 1


def _likelihood(counts: Counts, loss: float, habit_chance: float) -> float:
    scale = min(1, _MOST_SAMPLES / counts.sent)
    sent, missed = round(scale * counts.sent), round(scale * (counts.sent - counts.answered))

    def chance(ratio: float) -> float:
        return comb(sent, missed) * ratio**missed * (1 - ratio) ** (sent - missed)

    with_habit = fmean(chance(1 - (1 - loss) * (1 - own)) for own in _OWN_LOSSES)
    return (1 - habit_chance) * chance(loss) + habit_chance * with_habit


def _has_second_fault(tally: Tally, after_hop: int, by_hop: int, loss_ratio: float) -> bool:
    """Whether the loss builds up in steps, which a single lossy link does not explain."""
    ratios = {
        hop: 1 - counts.answered / counts.sent
        for hop in tally.route.routers
        if (counts := tally.hops[hop]).sent >= _LEAST_SAMPLES
    }
    before = ratios.get(after_hop, 0)
    behind = [ratio for hop, ratio in ratios.items() if hop >= by_hop]
    return before > _STEP_SHARE * loss_ratio or min(behind, default=1) < _WHOLE_SHARE * loss_ratio


def place_loss(tally: Tally, loss_ratio: float) -> Blame:
    route, end = tally.route, _end(tally.route)
    weights = dict.fromkeys(range(1, end + 1), 1.0)  # by the link that loses
    for hop, habit in route.routers.items():
        if (counts := tally.hops[hop]).sent and not counts.strangers:
            own = _HIDDEN_HABIT_CHANCE if habit.is_prompt and not habit.misses else _HABIT_CHANCE
            lossy = fmean(_likelihood(counts, min(e * loss_ratio, 1), own) for e in _RATIO_ERRORS)
            clean = _likelihood(counts, _BACKGROUND, own)
            for link in weights:
                weights[link] *= (lossy if link <= hop else clean) / (lossy + clean or 1)
    least = _SURE * sum(weights.values())
    for links in range(1, end if least else 0):
        spans = Counter(
            {e: sum(weights[e + n] for n in range(1, links + 1)) for e in range(end - links + 1)}
        )
        [(after_hop, weight)] = spans.most_common(1)
        if weight >= least:
            by_hop = after_hop + links
            if _has_second_fault(tally, after_hop, by_hop, loss_ratio):
                break
            return blame(_party(after_hop, by_hop, route), after_hop, by_hop, route)
    return Blame(None)


def place_delay(rounds: Sequence[LoadedRound], route: Route) -> Blame:
    idle = idle_hops(route.calm_hops())
    where = place_queue(idle, rounds, route.home_hops, _end(route)) if idle else None
    if where is None:
        return Blame(None)
    party = _party(where.after_hop, where.by_hop, route)
    return blame(party, where.after_hop, where.by_hop, route)


def loaded_round(beat: Beat, route: Route) -> LoadedRound:
    own = (e for e in beat.hops if e.answer and route.hop_of(e.answer.address) == e.hop)
    return LoadedRound(beat.added_ms, {each.hop: each.round_trip_ms or 0 for each in own})
