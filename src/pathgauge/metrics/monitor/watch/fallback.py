"""While the home is online over another uplink, the main line counts as down."""

from collections.abc import Callable
from math import inf

from msgspec.structs import replace

from pathgauge.metrics.evidence.records import LineChange, Outage, Record
from pathgauge.metrics.monitor.timeline import Timeline
from pathgauge.metrics.monitor.watch.beats import Beat
from pathgauge.metrics.monitor.watch.silences import UPDATE_S
from pathgauge.metrics.monitor.watch.uplinks import Change, Sighting, Uplinks

# An outage's end is held back until the uplink has been checked, since it may be a failover.
_HOLD_S, _LONGEST_HOLD_S = 1.5, 10.0
_FAILOVER_S = 20.0  # between an outage's end and the first sign of the fallback
_UNSEEN_S = 8.0  # in a longer silence on the fallback, the main line may have come back unseen
_REMEMBER_S = 3600.0  # between saves of the uplinks' time in use


class Fallback:
    def __init__(
        self, timeline: Timeline, uplinks: Uplinks, save: Callable[[Record], None]
    ) -> None:
        self.must_remember = False  # the uplinks' state
        self._timeline, self._uplinks, self._save = timeline, uplinks, save
        self._latest: tuple[Outage, float] | None = None  # that has ended, with its start
        self._is_held = False
        self._open: tuple[Outage, float, float] | None = None  # its start, and the fallback's
        self._seen: Sighting | None = None
        self._watched_s = inf  # since when it has not looked away
        self._end_s = self._saved_s = self._remembered_s = -inf

    @property
    def is_open(self) -> bool:
        return self._open is not None or self._is_held

    def on_outage(self, outage: Outage, start_s: float) -> None:
        self._release()
        if self._open and outage.duration_s < _UNSEEN_S:
            return
        if self._open:
            self._end_s = max(start_s, self._open[2])
            self._close(ended=False)
        if self._uplinks.is_on_fallback:  # this says nothing sure of the main line
            self._save(replace(outage, confirmed=False))
        elif outage.ended and outage.cause == "line":
            self._latest, self._is_held = (outage, start_s), True
        else:
            self._save(outage)

    def _release(self) -> None:
        if self._is_held and self._latest:
            outage, start_s = self._latest  # the clock may have been corrected since
            self._save(replace(outage, started_at=self._timeline.moment(start_s)))
        self._is_held = False

    def _latest_end_s(self) -> float:
        return self._latest[1] + self._latest[0].duration_s if self._latest else -inf

    def add(self, beat: Beat) -> None:
        uplinks = self._uplinks
        if beat.fate == "unobserved" and beat.link != "up":
            self.end()
            return
        self._watched_s = min(self._watched_s, beat.sent_s)
        if beat.sighting:
            self._see(beat.sighting)
        self._end_s = beat.end_s
        hold_s = _LONGEST_HOLD_S if beat.is_checking else _HOLD_S
        if self._is_held and beat.end_s - self._latest_end_s() > hold_s:
            self._release()
        if beat.is_alive and uplinks.use(beat.end_s - beat.sent_s, beat.end_s):
            self._close(ended=False)
            self._announce("new_main", beat.end_s)
        if beat.end_s - self._remembered_s >= _REMEMBER_S:
            self._remembered_s, self.must_remember = beat.end_s, True
        if self._open:
            beat.fate = "outage"
            if beat.end_s - self._saved_s >= UPDATE_S:
                self._save_open(ended=False)
        elif uplinks.known.current != uplinks.known.main and beat.fate != "outage":
            beat.fate = "unobserved"

    def _see(self, seen: Sighting) -> None:
        uplinks, self._seen = self._uplinks, seen
        before = self._latest if abs(seen.noticed_s - self._latest_end_s()) < _FAILOVER_S else None
        change = uplinks.see(seen, bool(before), bool(before and before[0].confirmed))
        if self._open and change in ("return", "elsewhere"):
            self._end_s = max(seen.noticed_s, self._open[2])
            self._close(ended=change == "return")
        if uplinks.past_detour:
            (detour, number), uplinks.past_detour = uplinks.past_detour, None
            since_s, self._end_s = max(detour.since_s, self._watched_s), seen.noticed_s
            if since_s < seen.noticed_s:
                self._begin(None, since_s, number, is_confirmed=False)
                self._close(ended=True)
        if uplinks.is_on_fallback and not self._open:
            since_s = max(seen.noticed_s, self._watched_s)
            self._begin(before, since_s, uplinks.known.current, uplinks.known.has_failed_over)
        if change:
            self._announce(change, seen.noticed_s)

    def _begin(
        self, before: tuple[Outage, float] | None, since_s: float, uplink: int, is_confirmed: bool
    ) -> None:
        if before:
            since_s, self._is_held, self._latest = self._latest_end_s(), False, None
        alone = Outage(
            started_at=self._timeline.moment(since_s),
            duration_s=0,
            confirmed=is_confirmed,
            after_hop=0 if is_confirmed else None,
        )
        outage, start_s = before or (alone, since_s)
        self._open = replace(outage, fallback_uplink=uplink), start_s, since_s
        self._saved_s = -inf

    def _save_open(self, ended: bool) -> None:
        assert self._open
        outage, start_s, since_s = self._open
        self._saved_s = self._end_s
        self._save(
            replace(
                outage,
                started_at=self._timeline.moment(start_s),
                duration_s=round(self._end_s - start_s, 2),
                fallback_s=round(self._end_s - since_s, 2),
                ended=ended,
            )
        )

    def _close(self, ended: bool) -> None:
        if self._open:
            self._save_open(ended)
        self._open = None

    def _announce(self, change: Change, at_s: float) -> None:
        seen, known, self.must_remember = self._seen, self._uplinks.known, True
        self._save(
            LineChange(
                started_at=self._timeline.moment(at_s),
                change=change,
                uplink=known.current,
                main_uplink=known.main,
                public_address=seen.public_address if seen else None,
                first_hops=tuple(seen.hops.values()) if seen else (),
            )
        )

    def end(self) -> None:
        self._release()
        self._close(ended=False)
        self._latest, self._watched_s = None, inf
