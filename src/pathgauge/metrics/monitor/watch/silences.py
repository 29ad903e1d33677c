"""Tells outages from chance runs of loss, and splits a silence where the party at fault changes."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import dropwhile, groupby, islice
from math import ceil, inf, log

from msgspec import Struct

from pathgauge.metrics.evidence.budget import PROBE_INTERVAL_S
from pathgauge.metrics.evidence.records import HopCount, Outage
from pathgauge.metrics.monitor.timeline import Timeline
from pathgauge.metrics.monitor.watch.beats import BEATS_PER_S, Beat
from pathgauge.metrics.monitor.watch.route import Route
from pathgauge.metrics.monitor.watch.silence_blame import UNPLACED, place_silence, tally_of
from pathgauge.metrics.monitor.watch.tally import Blame
from pathgauge.metrics.trace.samples import Sample

LEAST_BEATS = 2 * BEATS_PER_S  # of an outage
_SURE_BEATS = 4 * BEATS_PER_S  # a shorter silence waits to see whether loss follows it
_MOST_BEATS = 15 * BEATS_PER_S  # an outage at any rate of loss
_REFUSAL_BEATS = 5 * BEATS_PER_S  # a host refuses only one probe a second
_CHANCE = 1e-8  # of a run of losses; a lossy hour then has a false outage once in a thousand
_NEAR_BEATS, _RECENT_BEATS = 6 * BEATS_PER_S, 30 * BEATS_PER_S  # that give the rate of loss
# The evidence for a place, and for a change of party. The shortest serves only if steady hops die.
_EVIDENCE_BEATS, _CHANGE_BEATS, _QUICK_BEATS = (each * BEATS_PER_S for each in (30, 13, 4))
_ANSWER_S = 1.0  # a younger probe to a hop may still be answered
UPDATE_S = 5.0  # an outage under way is saved this often, which a flash card can bear
# A router that restarts drops its uplink first, and needs this long to get it back. Neither time
# is the provider's fault.
_SHUTDOWN_S, _RESTART_S = 30.0, 300.0
_DEPTH = {"home": 0, "line": 1, "server": 2, "key": 2}


class _Part(Struct):
    start_s: float
    blame: Blame = UNPLACED
    hops: tuple[HopCount, ...] = ()
    is_doubtful: bool = False
    saved_s: float = -inf


def _short_losses(beats: Iterable[Beat]) -> list[bool]:
    runs = (list(run) for _, run in groupby(not e.is_alive for e in beats if e.fate == "counted"))
    return [mark for run in runs if not run[0] or len(run) < LEAST_BEATS for mark in run]


def _beyond_chance(*windows: Sequence[bool]) -> int:
    """The fewest losses in a row that the loss in these windows cannot explain."""
    ratio = max((sum(each) / max(len(each), _NEAR_BEATS) for each in windows), default=0)
    needed = ceil(log(_CHANCE) / log(min(ratio, 0.99))) if ratio else 0
    return max(LEAST_BEATS, min(needed, _MOST_BEATS))


def _is_past(beat: Beat, blame: Blame) -> bool:
    """Whether something answered from beyond the place of a fault, which must then have ended."""
    if blame.party is None or blame.by_hop is None:
        return True
    has_router = blame.party == "home" and bool(beat.router)
    heard = (each.hop for each in beat.hops if each.answer and each.answer.kind != "unreachable")
    return has_router or max(heard, default=0) >= blame.by_hop


class Silences:
    """It sees each beat once its fate is known, and may look ahead at the later ones."""

    def __init__(
        self,
        timeline: Timeline,
        is_keyed: bool,
        route: Callable[[], Route],
        save: Callable[[Outage, float], None],
    ) -> None:
        """`save` also gets the outage's start."""
        self.restart_s = -inf  # the home may have been restarting then, with no reply since
        self.is_refusal_only = False
        self._timeline, self._is_keyed, self._route, self._save = timeline, is_keyed, route, save
        self._part: _Part | None = None
        self._feeler: Sample | None = None  # of the silence under way
        self._beats: deque[Beat] = deque(maxlen=_EVIDENCE_BEATS)  # the latest of this part
        self._losses: deque[bool] = deque(maxlen=_RECENT_BEATS)
        self._end_s = self._reviewed_s = -inf

    @property
    def party(self) -> str | None:
        """Of the silence under way, if there is one."""
        return (self._part.blame.party or "unplaced") if self._part else None

    def silent_s(self, now_s: float) -> float:
        return now_s - self._part.start_s if self._part else 0

    def take(self, waiting: deque[Beat], now_s: float, is_last: bool) -> bool:
        """Settles the first beat, unless that needs later ones. With `is_last` none will come."""
        beat = waiting[0]
        if beat.is_alive or beat.fate == "unobserved":
            self.end(beat.is_alive, has_lost_link=beat.link == "down" and not beat.is_alive)
            if beat.is_alive:
                self.restart_s = -inf
                self._losses.append(False)
            return True
        if self._part is None:
            if beat.fate != "counted" and not self.is_refusal_only:  # our own test may be the cause
                beat.fate = "unobserved"
                return True
            if (run := self._outage_at(waiting, now_s, is_last)) is None:
                return False
            if not run:
                self._losses.append(True)
                return True
            self._begin(run, now_s)
        self._go_on(beat)
        return True

    def _outage_at(self, waiting: deque[Beat], now_s: float, is_last: bool) -> list[Beat] | None:
        """The beats of the outage that begins here, none if it is loss, or None if it is too soon."""
        ends = (at for at, e in enumerate(waiting) if e.is_alive or e.fate == "unobserved")
        length = next(ends, len(waiting))
        run, after = list(islice(waiting, length)), list(islice(waiting, length, None))
        before = list(self._losses)
        needed = _beyond_chance(before, before[-_NEAR_BEATS:])
        if self.is_refusal_only:
            needed = _REFUSAL_BEATS
        elif (untested := sum(each.fate == "counted" for each in run)) < length:
            if untested < needed:  # a test began, which may have caused the rest
                return []
            return run
        if length >= max(needed, _SURE_BEATS):
            return run
        if not after and not is_last:
            return None
        if length < needed:
            return []
        settled = [each for each in after if each.is_alive or now_s - each.sent_s > _ANSWER_S]
        if len(settled) < _NEAR_BEATS and not is_last:
            return None
        return run if length >= _beyond_chance(_short_losses(settled)) else []

    def _begin(self, run: list[Beat], now_s: float) -> None:
        """It began, and will end, somewhere between two probes."""
        self._part = _Part(run[0].sent_s - PROBE_INTERVAL_S / 2)
        self._beats.clear()
        self._feeler = run[1].feeler
        self._place([each for each in run if now_s - each.sent_s >= _ANSWER_S])
        self._reviewed_s = run[-1].sent_s - _ANSWER_S

    def _judge(self, beats: Sequence[Beat]) -> Blame:
        return place_silence(beats, self._route(), self._is_keyed, self._feeler)

    def _place(self, beats: Sequence[Beat]) -> None:
        part = self._part
        assert part
        part.blame, part.hops = self._judge(beats), tally_of(beats, self._route()).evidence()
        # A hop that answered only in the last second may show no more than the fault's end.
        is_new = len(beats) > _QUICK_BEATS and part.blame.party == "server"
        if is_new and self._judge(list(beats)[:-BEATS_PER_S]).party != "server":
            part.blame = UNPLACED
        answer = self._feeler and self._feeler.answer
        is_rejected = answer and self._route().hop_of(answer.address)
        if part.blame.party in ("server", "key") and not is_rejected:
            self._feeler = None  # the last router lived after it, so it proves no cut
        part.is_doubtful = part.start_s - self.restart_s < _RESTART_S
        part.saved_s = -inf if part.blame.party else part.saved_s

    def _go_on(self, beat: Beat) -> None:
        self._beats.append(beat)
        self._end_s = beat.end_s - PROBE_INTERVAL_S / 2
        if beat.sent_s - self._reviewed_s >= 1:
            self._reviewed_s = beat.sent_s
            self._review(list(self._beats))
        part = self._part
        assert part
        beat.fate = "outage" if part.blame.party in ("line", None) else "uncounted"
        if part.blame.party == "home":
            self.restart_s = beat.end_s
        is_long_enough = self._end_s - part.start_s >= (LEAST_BEATS - 0.5) * PROBE_INTERVAL_S
        if self._end_s - part.saved_s >= UPDATE_S and is_long_enough:
            self._save_part(ended=False)

    def _review(self, beats: list[Beat]) -> None:
        part = self._part
        assert part
        party = part.blame.party
        if party is None and beats[0].sent_s - part.start_s < 1:
            self._place(beats)
        elif (
            party == "line" and part.is_doubtful and beats[-1].sent_s > self.restart_s + _RESTART_S
        ):
            self.restart_s = -inf
            self._split(beats[-_CHANGE_BEATS:])
        elif (changed := self._changed(beats, party)) is not None:
            self._split(changed)
        if party is None and self._part is part and part.blame.party is None:
            recent = beats[-_CHANGE_BEATS:]
            if len(beats) > _CHANGE_BEATS and self._judge(recent).party:
                self._split(recent)

    def _changed(self, beats: list[Beat], party: str | None) -> list[Beat] | None:
        """The latest beats, if they show another party than the earlier ones."""
        if party is None:
            return None
        quick, recent = beats[-_QUICK_BEATS:], beats[-_CHANGE_BEATS:]
        if (latest := self._judge(quick).party) == party or len(beats) <= _QUICK_BEATS:
            return None
        if latest and _DEPTH[latest] < _DEPTH[party]:
            # Hops that answer steadily cannot have run out of answers. The home's are never asked
            # past their limit, since its router has a way of its own to show life.
            before = beats[:-_QUICK_BEATS][-_CHANGE_BEATS:]
            is_steady = len(before) == _CHANGE_BEATS and self._judge(before).party == party
            if is_steady or latest == "home":
                return quick
        new = self._judge(recent).party
        if len(beats) > _CHANGE_BEATS and new not in (party, None):
            # The latest answers may only show that the silence is about to end.
            has_lasted = self._judge(recent[:-LEAST_BEATS]).party == new
            is_over = self._judge(recent[:_QUICK_BEATS]).party != party
            return recent if has_lasted and is_over else None
        is_lost = len(beats) == _EVIDENCE_BEATS and new is None and not self._judge(beats).party
        return beats if is_lost else None

    def _split(self, beats: list[Beat]) -> None:
        """A new part begins with these beats."""
        old, end_s = self._part, self._end_s
        assert old
        beats = list(dropwhile(lambda each: not _is_past(each, old.blame), beats)) or beats
        self._part = new = _Part(max(old.start_s, beats[0].sent_s - PROBE_INTERVAL_S / 2))
        self._place(beats)
        self._beats.clear()
        self._beats.extend(beats)
        if new.start_s - old.start_s < LEAST_BEATS * PROBE_INTERVAL_S:  # that was no outage
            new.start_s = old.start_s
            return
        self._part, self._end_s = old, new.start_s
        old.is_doubtful |= new.blame.party == "home" and new.start_s - old.start_s < _SHUTDOWN_S
        self._save_part(ended=True)
        self._part, self._end_s = new, end_s

    def _save_part(self, ended: bool) -> None:
        part = self._part
        assert part
        party, was_saved, part.saved_s = part.blame.party, part.saved_s > -inf, self._end_s
        if party == "key" and not was_saved:
            part.saved_s = -inf
            return
        outage = Outage(
            started_at=self._timeline.moment(part.start_s),
            duration_s=round(self._end_s - part.start_s, 2),
            ended=ended,
            cause="server" if party == "key" else party or "line",
            confirmed=party == "line" and not part.is_doubtful,
            after_hop=part.blame.after_hop,
            by_hop=part.blame.by_hop,
            segment=part.blame.segment,
            hops=part.hops,
        )
        self._save(outage, part.start_s)

    def end(self, has_reply: bool, has_lost_link: bool = False) -> None:
        if (part := self._part) is None:
            return
        if part.blame.party is None and self._beats[0].sent_s - part.start_s < 1:
            self._place(self._beats)
        part.is_doubtful |= has_lost_link and self._end_s - part.start_s < _SHUTDOWN_S
        self._save_part(ended=has_reply)
        self._part = None
