"""When to probe which hop. The pace fits the limits that routers put on their ICMP answers.

Single probes find the hops. Then each round sends a train of probes to every hop that is known. A
router that limits its answers leaves out the end of a train, whereas loss hits any part of it.
"""

from collections import deque
from math import inf
from random import Random

from pathgauge.metrics.trace.ledger import SERIALS, Ledger
from pathgauge.metrics.trace.places import MAX_HOPS
from pathgauge.metrics.trace.samples import TRAIN_PROBES, Answer, HopSamples, Sample

# Linux answers a burst of six probes from one host, and then one a second. These gaps use just that.
_FIRST_GAP_S = 1.1
ROUND_GAP_S = 3.05
_JITTER_S = 0.2  # so that the rounds do not keep step with a periodic fault
QUICK_ROUNDS = 2  # that a router's burst allows at once
_PROBE_GAP_S = 0.001  # too short for a limiter to gain a token, and no burst for a slow link
_MAX_SILENT_HOPS = 5  # in a row, after which the path is taken to end
# The wait for a hop before the next is tried. A probe past the target would use up its answers.
_STAGGER_S, _STAGGER_ROUND_TRIPS = 0.05, 2


class Tracer:
    """Call `due` at `deadline_s` and after each answer, and send what it returns."""

    def __init__(
        self, now_s: float, rounds_s: float | None, rng: Random, map_probes: int = 0
    ) -> None:
        """Rounds begin for `rounds_s`, and at least twice.

        With None, it only maps the hops: it finds them, and sends each `map_probes` more.
        """
        self.ledger = Ledger(rng.randrange(SERIALS))
        self.rounds = 0
        self.deadline_s = now_s
        self.is_done = False
        self._target_hop: int | None = None
        self._rng = rng
        self._last_round_s = -inf if rounds_s is None else now_s + rounds_s
        self._least_rounds = QUICK_ROUNDS if rounds_s is not None else int(map_probes > 0)
        self._train_probes = TRAIN_PROBES if rounds_s is not None else map_probes
        self._round_due_s = now_s
        self._unsent: deque[int] = deque()  # the hops of this round's probes
        self._scout: Sample | None = None  # the latest single probe
        self._is_scouting = True
        self._sent_s = -inf

    @property
    def has_reached(self) -> bool:
        return self._target_hop is not None

    @property
    def length(self) -> int:
        """The hops up to the target, or else up to the last that has answered."""
        return self._target_hop or max(self.ledger.addresses, default=0)

    @property
    def is_between_rounds(self) -> bool:
        return not (self._unsent or self._is_scouting)

    @property
    def settled_rounds(self) -> int:
        """Those in which every probe has been answered, or given up."""
        open_rounds = (each.round for each in self.ledger.pending if each.round)
        return min(open_rounds, default=self.rounds + 1) - 1

    def hops(self) -> list[HopSamples]:
        return self.ledger.hops(self.length)

    def on_answer(self, answer: Answer) -> None:
        if (sample := self.ledger.on_answer(answer)) is None:
            return
        if self._target_hop not in self.ledger.addresses:  # it was a firewall on the way
            self._target_hop = None
        if answer.kind == "arrived":
            self._target_hop = min(self._target_hop or MAX_HOPS, sample.hop)
        elif answer.kind == "expired" and sample.hop >= (self._target_hop or inf):
            self._target_hop = None  # the route has become longer
        for hop in [e for e in self.ledger.addresses if e > (self._target_hop or MAX_HOPS)]:
            del self.ledger.addresses[hop]

    def due(self, now_s: float) -> Sample | None:
        """The next probe, if it is time for one."""
        self.ledger.expire(now_s)
        if self._unsent:
            return self._next_of_round(now_s)
        if self._is_scouting:
            scout = self._next_scout(now_s)
            # The first round needs the hops. The later ones keep their pace.
            if scout or (self._is_scouting and not (self.rounds and now_s >= self._round_due_s)):
                return scout
        if self.rounds < self._least_rounds or self._round_due_s <= self._last_round_s:
            self.deadline_s = self._round_due_s
            return self._begin_round(now_s) if now_s >= self._round_due_s else None
        if not self._is_scouting:
            self._finish(now_s)
        return None

    def _begin_round(self, now_s: float) -> Sample | None:
        self.rounds += 1
        is_quick = self.rounds < QUICK_ROUNDS
        gap_s = _FIRST_GAP_S if is_quick else ROUND_GAP_S + _JITTER_S * self._rng.random()
        self._round_due_s = now_s + gap_s
        self._unsent.extend(sorted(self.ledger.addresses) * self._train_probes)
        if not self._is_scouting:
            self._is_scouting, self._scout = True, None
        # A lost probe makes the target seem further off. It has answers left only before a train.
        if self.has_reached and self.length > 1 and self.length - 1 not in self.ledger.addresses:
            return self.ledger.add(self.length - 1, 0, now_s)
        return self.due(now_s)

    def _next_of_round(self, now_s: float) -> Sample | None:
        sample = None
        if now_s >= self._sent_s + _PROBE_GAP_S:
            sample, self._sent_s = (
                self.ledger.add(self._unsent.popleft(), self.rounds, now_s),
                now_s,
            )
        self.deadline_s = self._sent_s + _PROBE_GAP_S
        return sample

    def _next_scout(self, now_s: float) -> Sample | None:
        ledger, scout = self.ledger, self._scout
        wait_s = _STAGGER_S + _STAGGER_ROUND_TRIPS * ledger.longest_s
        if ledger.met_ambiguous_answer:  # then only one unknown hop may have a probe on its way
            wait_s = ledger.patience_s + _PROBE_GAP_S
        if scout and scout.is_pending and now_s < scout.sent_s + wait_s:
            self.deadline_s = scout.sent_s + wait_s
            return None
        last = self._target_hop or min(MAX_HOPS, self.length + _MAX_SILENT_HOPS)
        unknown = (e for e in range(1, last + 1) if e not in ledger.addresses)
        if (hop := next((e for e in unknown if e > (scout.hop if scout else 0)), None)) is None:
            self._is_scouting = False
            return None
        self._scout, self.deadline_s = ledger.add(hop, 0, now_s), now_s + wait_s
        return self._scout

    def _finish(self, now_s: float) -> None:
        """Waits for the last answers, but not for hops that have had their chances."""
        ledger = self.ledger
        is_first_chance = self.rounds == 0 and not self.has_reached
        awaited = [e for e in ledger.pending if e.hop in ledger.addresses or is_first_chance]
        self.deadline_s = max((each.sent_s for each in awaited), default=-inf) + ledger.patience_s
        if now_s >= self.deadline_s:
            ledger.expire(now_s, 0)
            self.is_done, self.deadline_s = True, inf
