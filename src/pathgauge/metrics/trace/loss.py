"""Finds the links that lose packets, and tells them from routers that only withhold answers.

The loss up to a hop can only rise along the path. Each hop's trains are evidence of that level,
unless the router limits or withholds its answers. A hidden Markov model weighs all these
explanations, and a finding names the shortest span that almost surely holds a rise.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import permutations
from math import prod
from statistics import fmean
from typing import NamedTuple

from pathgauge.metrics.trace.samples import TRAIN_PROBES, HopSamples
from pathgauge.metrics.trace.tracer import QUICK_ROUNDS

Train = tuple[bool, ...]

# The levels of loss. The first is the background of a healthy path.
_LEVELS = (0.002, 0.04, 0.08, 0.13, 0.19, 0.26, 0.34, 0.43, 0.53, 0.64, 0.76, 0.88)
# How likely each thing is before any probe is sent. They err towards blaming a router's habits.
_LOSSY_LINK_CHANCE = 0.02
_LIMITER_CHANCE, _MOST_LIMITER_CHANCE = 0.3, 0.9
_TARGET_LIMITER_CHANCE = 0.003  # of a host, unless another tracer uses up its answers
_WITHHOLDER_CHANCE = 0.03  # of a router that leaves out answers at random. A host does not.
# The habits of limiters: the chances that one has 0, 1, 2 or 3 answers left when a train comes.
_LIMITS = (
    (0.01, 0.97, 0.01, 0.01),
    (0.49, 0.49, 0.01, 0.01),
    (0.88, 0.10, 0.01, 0.01),
    (0.02, 0.47, 0.49, 0.02),
    (0.01, 0.02, 0.49, 0.48),
    (0.25, 0.25, 0.25, 0.25),
    (0.05, 0.10, 0.15, 0.70),
    (0.40, 0.05, 0.05, 0.50),
)
_ANY_LIMIT = (0.25, 0.25, 0.25, 0.25)
_REFILL_CHANCE = 0.05  # that a limiter which has run dry gains an answer within a train
_SPENT_CHANCE = 0.5  # that other probes have used up a router's burst before the first rounds
_SURE = 0.995  # that there is loss at all
# That a span holds the lossy link. A short one is worth more risk, since a user can act on it. Few
# findings come near these chances, so far fewer than one in a hundred is wrong.
_PLACED_BY_LINKS, _PLACED_IN_SPAN = {1: 0.985, 2: 0.96}, 0.995
_LEAST_CUTS = 2  # to locate them: a cut may begin or end within one round
_LEAST_HOLES = 2  # answers that follow a missing one within a train, which no limiter causes
_LEAST_HOLE_SHARE = 0.3  # of the trains that are partly answered. Random loss gives two thirds.
_LEAST_WITNESSES = 3  # routers that show it, if the target does not answer
_RELIABLE_SHARE = 0.9  # of its probes that a hop answers otherwise, for its silence to show a cut


class Rise(NamedTuple):
    """Loss that begins after one hop, and has begun by another."""

    after_hop: int
    by_hop: int
    loss_ratio: float  # that it adds
    samples: int
    is_intermittent: bool = False  # whole rounds were lost, and little between them


def _plain_chance(train: Train, loss: float) -> float:
    return prod(1 - loss if is_answered else loss for is_answered in train)


def _limited_chance(train: Train, loss: float, limit: tuple[float, ...], is_out: bool) -> float:
    """A probe that is lost on its way out costs the router no answer. One lost on the way back does."""
    total = 0.0
    for tokens, chance in enumerate(limit):
        for is_answered in train:
            if not tokens:
                chance *= not is_answered
                continue
            chance *= 1 - loss if is_answered else loss
            tokens -= is_answered or not is_out
        total += chance
    return (1 - _REFILL_CHANCE) * total + _REFILL_CHANCE * sum(limit[:2]) / (1 << TRAIN_PROBES)


@cache
def _chances(train: Train, is_quick: bool, is_terse: bool) -> list[list[float]]:
    """For each level, the train's chance without a limiter, and then with each kind of limiter."""
    orders = set(permutations(train)) if is_terse else {train}
    rows = []
    for loss in _LEVELS:
        plain = sum(_plain_chance(each, loss) for each in orders)
        limited = [
            sum(_limited_chance(each, loss, limit, is_out) for each in orders)
            for limit in (*_LIMITS, _ANY_LIMIT)
            for is_out in (False, True)
        ]
        spent = _SPENT_CHANCE if is_quick else 0
        rows.append([(1 - spent) * each + spent * limited[-1] for each in (plain, *limited[:-2])])
    return rows


def _evidence(
    hop: HopSamples, skipped_rounds: set[int], limits: float, withholds: float
) -> list[float]:
    """How well each level of loss explains the hop's trains, up to a common factor.

    `limits` and `withholds` are the chances that the hop has those habits.
    """
    table = [[1.0] * (1 + 2 * len(_LIMITS)) for _ in _LEVELS]
    is_terse = hop.is_terse
    for number, train in hop.trains():
        if number not in skipped_rounds:
            rows = zip(table, _chances(train, number <= QUICK_ROUNDS, is_terse), strict=True)
            table = [[a * b for a, b in zip(old, new, strict=True)] for old, new in rows]
            most = max(map(max, table))  # which keeps a long run's product within a float
            table = [[each / most for each in row] for row in table]
    return [
        (1 - limits - withholds) * plain
        + limits * sum(limited) / len(limited)
        + withholds * sum(row[0] for row in table[level + 1 :]) / (len(_LEVELS) - 1)
        for level, (plain, *limited) in enumerate(table)
    ]


def _step_chance(before: int, after: int) -> float:
    if after <= before:
        return (1 - _LOSSY_LINK_CHANCE) * (after == before)
    return _LOSSY_LINK_CHANCE / (len(_LEVELS) - 1)


def _scaled(weights: list[float]) -> list[float]:
    total = sum(weights) or 1
    return [each / total for each in weights]


class _Levels:
    """The chances of each level at each hop, given all the evidence. Hop 0 has the background."""

    def __init__(self, evidence: list[list[float]]) -> None:
        levels = range(len(_LEVELS))
        self._evidence = [[1.0] * len(levels), *evidence]
        self._forward = [[float(each == 0) for each in levels]]
        for seen in evidence:
            last = self._forward[-1]
            reached = [sum(last[a] * _step_chance(a, b) for a in levels) for b in levels]
            self._forward.append(_scaled([reached[b] * seen[b] for b in levels]))
        self._backward = [[1.0] * len(levels)]
        for seen in reversed(evidence):
            rest = [seen[b] * self._backward[0][b] for b in levels]
            ahead = [sum(_step_chance(a, b) * rest[b] for b in levels) for a in levels]
            self._backward.insert(0, _scaled(ahead))

    def loss_ratio(self, hop: int) -> float:
        pairs = zip(self._forward[hop], self._backward[hop], strict=True)
        chances = _scaled([a * b for a, b in pairs])
        return sum(chance * loss for chance, loss in zip(chances, _LEVELS, strict=True))

    def rise_chance(self, after_hop: int, by_hop: int) -> float:
        levels = range(len(_LEVELS))
        same, risen = self._forward[after_hop], [0.0] * len(levels)
        for seen in self._evidence[after_hop + 1 : by_hop + 1]:
            risen = [
                seen[b]
                * sum((risen[a] + same[a] * (a < b)) * _step_chance(a, b) for a in levels[: b + 1])
                for b in levels
            ]
            same = [seen[a] * same[a] * _step_chance(a, a) for a in levels]
            total = sum(risen) + sum(same) or 1
            risen, same = [e / total for e in risen], [e / total for e in same]
        rest = self._backward[by_hop]
        with_rise, without = (sum(e[a] * rest[a] for a in levels) for e in (risen, same))
        return with_rise / (with_rise + without or 1)


def _is_limited(hop: HopSamples) -> bool:
    """Whether its trains mostly lack their ends, where loss would leave holes."""
    partial = [train for _, train in hop.trains() if any(train) and not all(train)]
    return _holes(hop) < _LEAST_HOLE_SHARE * len(partial)


def _holes(hop: HopSamples) -> int:
    return sum(list(train) != sorted(train, reverse=True) for _, train in hop.trains())


def _spans(levels: _Levels, after_hop: int, by_hop: int) -> Iterator[tuple[int, int]]:
    """The shortest spans within this one that each almost surely hold a rise, in the path's order."""
    if by_hop == after_hop or (anywhere := levels.rise_chance(after_hop, by_hop)) < _SURE:
        return
    for links in range(1, by_hop - after_hop + 1):
        starts = range(after_hop, by_hop - links + 1)
        chance, start = max((levels.rise_chance(each, each + links), each) for each in starts)
        if chance / anywhere >= _PLACED_BY_LINKS.get(links, _PLACED_IN_SPAN):
            yield from _spans(levels, after_hop, start)
            yield start, start + links
            yield from _spans(levels, start + links, by_hop)
            return


def _cuts(hops: Sequence[HopSamples], has_reached: bool) -> tuple[Rise, set[int]] | None:
    """Rounds in which nothing came back from beyond one hop, although those hops answer otherwise."""
    trains = [dict(hop.trains()) for hop in hops]
    cut: dict[int, int] = {}  # by round, the last hop that answered
    for number in sorted(set(trains[-1]) - set(range(QUICK_ROUNDS + 1))):
        answered = [at for at, each in enumerate(trains, 1) if any(each.get(number, ()))]
        if len(hops) not in answered:
            cut[number] = max(answered, default=0)

    def is_reliable(own: dict[int, Train]) -> bool:
        marks = [e for n, train in own.items() if n > QUICK_ROUNDS and n not in cut for e in train]
        return len(marks) > TRAIN_PROBES and sum(marks) >= _RELIABLE_SHARE * len(marks)

    reliable = [at for at, own in enumerate(trains, 1) if is_reliable(own)]
    least = 2 if has_reached else _LEAST_WITNESSES
    cut = {n: last for n, last in cut.items() if sum(at > last for at in reliable) >= least}
    if not cut:
        return None
    span = min(cut.values()), next(at for at in reliable if at > max(cut.values()))
    span, rounds = span if len(cut) >= _LEAST_CUTS else (0, len(hops)), len(trains[-1])
    return Rise(*span, len(cut) / rounds, rounds * TRAIN_PROBES, is_intermittent=True), set(cut)


def _contention_chance(hops: Sequence[HopSamples]) -> float:
    """That another tracer uses up the answers. Most hops then lack the ends of their trains."""
    is_limited = [_is_limited(each) for each in hops if each.answers]
    return float(_MOST_LIMITER_CHANCE * fmean(is_limited or [0]) ** 3)


def find_loss(hops: Sequence[HopSamples], has_reached: bool) -> list[Rise]:
    """`hops` has no samples for a hop that is no witness. The last one has answered."""
    if not hops:
        return []
    cuts, skipped_rounds = _cuts(hops, has_reached) or (None, set())
    last, contention = len(hops), _contention_chance(hops)
    habits = [(max(_LIMITER_CHANCE, contention), _WITHHOLDER_CHANCE)] * last
    if has_reached:
        habits[-1] = max(_TARGET_LIMITER_CHANCE, contention), 0
    levels = _Levels([_evidence(each, skipped_rounds, *habits[each.hop - 1]) for each in hops])
    rises = []
    for after_hop, by_hop in _spans(levels, 0, last):
        later = hops[after_hop:]
        # Limiters that refill in step have holes in the same round, but only in few.
        holes = [count for each in later if not _is_limited(each) and (count := _holes(each))]
        if has_reached and after_hop + 1 == last:  # the only witness, and hosts seldom limit
            holes = [_holes(hops[-1])]
        if sum(holes) < _LEAST_HOLES or not (has_reached or len(holes) >= _LEAST_WITNESSES):
            continue
        passed = (1 - levels.loss_ratio(by_hop)) / (1 - levels.loss_ratio(after_hop))
        rises.append(Rise(after_hop, by_hop, 1 - passed, sum(len(e.samples) for e in later)))
    return sorted([*rises, *filter(None, [cuts])])
