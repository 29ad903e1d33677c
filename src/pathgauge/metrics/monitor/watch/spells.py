"""Finds the times in which the line loses probes, or delays them."""

from collections import deque
from collections.abc import Callable
from math import inf

from pathgauge.metrics.evidence.records import SLOW_MS, BadSpell
from pathgauge.metrics.monitor.timeline import Timeline
from pathgauge.metrics.monitor.watch.beats import BEATS_PER_S, PATTERN_BEATS, Beat
from pathgauge.metrics.monitor.watch.route import Route
from pathgauge.metrics.monitor.watch.spell_blame import loaded_round, place_delay, place_loss
from pathgauge.metrics.monitor.watch.tally import Blame, Tally
from pathgauge.metrics.trace.bottleneck import LoadedRound

_DELAYED_MS = 100.0  # above the line's least round trip, which a call or a game notices
QUEUED_MS = 10.0  # more than the jitter of a healthy line
# A spell begins with so many bad probes among so many: over a tenth in 20 s, or 3 % in 5 minutes.
_SHORT_WINDOW, _LONG_WINDOW = 20 * BEATS_PER_S, 300 * BEATS_PER_S
_ONSETS = ((7, _SHORT_WINDOW), (27, _LONG_WINDOW))
_SUSPECT = 3  # bad probes in the short window, from which the hops are probed
_LONGEST_PAUSE_S = 45.0  # for a test or an outage, that a spell may span
_PART_S = 900.0  # the party at fault may change in a long spell
_SHORT_PART_S = 120.0  # too short to be placed by itself
_UPDATE_S = 30.0
_LEAST_EVIDENCE = 3  # probes that were lost or delayed, beside probes to the hops
_KEPT_ROUNDS = 60
_BUSY_SHARE, _QUIET_SHARE = 0.1, 0.8  # of the probes; the router's samples come late


def _is_bad(beat: Beat) -> bool:
    return not beat.is_alive or beat.added_ms > _DELAYED_MS


class _Spell:
    def __init__(self, start_s: float, route: Route, inherited: Blame | None) -> None:
        self.start_s = self.end_s = start_s
        self.saved_s = -inf
        self.sent = self.lost = self.slow = self.delayed = self.queued = self.busy = self.quiet = (
            0.0
        )
        self.max_ms: float | None = None
        self.tally, self._inherited = Tally(route), inherited
        self._rounds: deque[LoadedRound] = deque(maxlen=_KEPT_ROUNDS)
        self.latest: deque[Beat] = deque(maxlen=PATTERN_BEATS)
        self._routers, self._blame = dict(route.routers), inherited or Blame(None)
        self._paired_lost = 0
        self._since_hops = [0, 0]  # sent and lost, since the hops have been probed

    def _count(self, beat: Beat, weight: float) -> None:
        self.sent += weight
        self.lost += weight * (not beat.is_alive)
        self.delayed += weight * (beat.added_ms > _DELAYED_MS)
        self.queued += weight * (beat.added_ms > QUEUED_MS)
        self.busy += weight * (beat.household == "busy")
        self.quiet += weight * (beat.household == "quiet")
        if (delay_ms := beat.round_trip_ms) is not None:
            self.slow += weight * (delay_ms > SLOW_MS)
            self.max_ms = max(delay_ms, self.max_ms or 0)

    def add(self, beat: Beat) -> None:
        self.end_s = beat.end_s
        self._count(beat, 1)
        self.latest.append(beat)
        if beat.hops and not beat.is_checking:
            self.tally.add(beat.hops)
            self._paired_lost += not beat.is_alive
            if beat.added_ms > _DELAYED_MS:
                self._rounds.append(loaded_round(beat, self.tally.route))
        if self.tally.hops:
            self._since_hops[0] += 1
            self._since_hops[1] += not beat.is_alive
        if beat.steady_s:
            for each in self.latest:
                self._count(each, beat.steady_s * BEATS_PER_S / len(self.latest))

    def blame(self) -> Blame:
        """Once the route has changed, the evidence is no longer of its hops."""
        routers = self.tally.route.routers
        if all(routers.get(hop) is each for hop, each in self._routers.items()):
            self._blame = self._judge()
        return self._blame

    def _judge(self) -> Blame:
        if self._inherited and self.end_s - self.start_s < _SHORT_PART_S:
            return self._inherited
        found, route = [], self.tally.route
        if len(self._rounds) >= _LEAST_EVIDENCE:
            found.append(place_delay(self._rounds, route))
        if self._paired_lost >= _LEAST_EVIDENCE:
            sent, lost = self._since_hops
            found.append(place_loss(self.tally, lost / sent))
        found = [each for each in found if each.after_hop is not None]
        if not found or len({each.party for each in found if each.party}) > 1:
            return Blame(None)
        best = next((each for each in found if each.party), found[0])
        # The household's own traffic fills the access link in just the same way.
        has_queue = self.delayed >= _LEAST_EVIDENCE or self.queued > (self.sent - self.lost) / 2
        may_be_own = (
            has_queue and best.segment != "beyond" and self.quiet < _QUIET_SHARE * self.sent
        )
        if best.party != "home" and (may_be_own or self.is_busy):
            return best._replace(party=None)
        return best

    @property
    def is_busy(self) -> bool:
        return self.busy > _BUSY_SHARE * self.sent


class Spells:
    def __init__(
        self, timeline: Timeline, route: Callable[[], Route], save: Callable[[BadSpell], None]
    ) -> None:
        self._timeline, self._route, self._save = timeline, route, save
        self._spell: _Spell | None = None
        self._recent: deque[Beat] = deque(maxlen=_LONG_WINDOW)  # in a spell, since its last bad one
        self._bad: deque[int] = deque(maxlen=_ONSETS[-1][0])  # their numbers
        self._count = 0
        self._counted_s = -inf

    @property
    def is_open(self) -> bool:
        return self._spell is not None

    @property
    def is_suspected(self) -> bool:
        return self.is_open or self._onset(_SUSPECT, _SHORT_WINDOW) is not None

    def _onset(self, bad: int, window: int) -> int | None:
        """How many beats ago the first bad one in the window was, if it has this many."""
        if len(self._bad) < bad or self._count - self._bad[-bad] >= window:
            return None
        return next(self._count - each for each in self._bad if self._count - each < window)

    def add(self, beat: Beat) -> None:
        if beat.sent_s - self._counted_s > _LONGEST_PAUSE_S:
            self.end(ended=False)
        if beat.fate != "counted":
            return
        self._count, self._counted_s = self._count + 1, beat.end_s
        self._recent.append(beat)
        if self._spell:
            if _is_bad(beat) or beat.steady_s:
                self._extend(len(self._recent))
            elif len(self._recent) >= _SHORT_WINDOW:
                self.end(ended=True)
            return
        if _is_bad(beat):
            self._bad.append(self._count)
            for bad, window in _ONSETS:
                if (age := self._onset(bad, window)) is not None:
                    self._spell = _Spell(self._recent[-1 - age].sent_s, self._route(), None)
                    self._extend(1 + age)
                    return
        if beat.steady_s:
            self._bad.clear()

    def _extend(self, count: int) -> None:
        """By the latest beats."""
        spell = self._spell
        assert spell
        if spell.end_s - spell.start_s >= _PART_S:
            blame = self._save_spell(ended=False)
            latest, spell = spell.latest, _Spell(spell.end_s, self._route(), blame)
            self._spell, spell.latest = spell, latest
        for each in list(self._recent)[-count:]:
            spell.add(each)
        self._recent.clear()
        if spell.end_s - spell.saved_s >= _UPDATE_S:
            self._save_spell(ended=False)

    def _save_spell(self, ended: bool) -> Blame:
        spell = self._spell
        assert spell
        spell.saved_s, blame = spell.end_s, spell.blame()
        assert blame.party != "key"
        self._save(
            BadSpell(
                started_at=self._timeline.moment(spell.start_s),
                duration_s=round(spell.end_s - spell.start_s, 2),
                ended=ended,
                cause=blame.party,
                after_hop=blame.after_hop,
                by_hop=blame.by_hop,
                segment=blame.segment,
                hops=spell.tally.evidence(),
                sent=round(spell.sent),
                lost=round(spell.lost),
                slow=round(spell.slow),
                loss_ratio=round(spell.lost / spell.sent, 4),
                max_delay_ms=spell.max_ms and round(spell.max_ms, 1),
                busy=spell.is_busy,
            )
        )
        return blame

    def end(self, ended: bool) -> None:
        if self._spell:
            self._save_spell(ended)
        self._spell = None
        self._recent.clear()
        self._bad.clear()
