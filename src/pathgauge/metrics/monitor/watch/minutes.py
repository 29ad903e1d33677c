"""Sums the beats of each minute."""

from collections import deque
from collections.abc import Iterator
from math import floor
from statistics import median

from pathgauge.metrics.evidence.records import SLOW_MS, Minute
from pathgauge.metrics.monitor.timeline import Timeline
from pathgauge.metrics.monitor.watch.beats import BEATS_PER_S, PATTERN_BEATS, Beat

_STEADY_PART_S = 900  # every time zone's hours begin on a quarter


class Minutes:
    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._beats: list[Beat] = []
        self._recent: deque[Beat] = deque(maxlen=PATTERN_BEATS)
        self._number = 0

    def add(self, beat: Beat) -> list[Minute]:
        """Returns the minutes that are complete."""
        number = floor(self._timeline.wall_s(beat.sent_s) / 60)
        done = self.end() if number != self._number else []
        self._number = number
        self._beats.append(beat)
        self._recent.append(beat)
        return [*done, *self.end(), *self._steady(beat)] if beat.steady_s else done

    def so_far(self) -> list[Minute]:
        if not (beats := self._beats):
            return []
        return [self._minute(beats, beats[0].sent_s, beats[-1].sent_s + beats[-1].covers_s)]

    def end(self) -> list[Minute]:
        done, self._beats = self.so_far(), []
        return done

    def _steady(self, beat: Beat) -> Iterator[Minute]:
        alike = [each for each in self._recent if each.fate == beat.fate]
        from_s = beat.end_s - beat.steady_s
        while from_s < beat.end_s:
            left_s = _STEADY_PART_S - (self._timeline.wall_s(from_s) + 0.001) % _STEADY_PART_S
            to_s = min(beat.end_s, from_s + left_s + 0.001)
            yield self._minute(alike, from_s, to_s, (to_s - from_s) * BEATS_PER_S / len(alike))
            from_s = to_s

    def _minute(self, beats: list[Beat], from_s: float, to_s: float, weight: float = 1) -> Minute:
        counted = [each for each in beats if each.fate == "counted"]
        delays_ms = [ms for each in counted if (ms := each.round_trip_ms) is not None]
        down = sum(each.fate == "outage" for each in beats)
        unobserved_s = sum(each.covers_s for each in beats if each.fate == "unobserved")
        observed_share = 1 - unobserved_s / (sum(each.covers_s for each in beats) or 1)
        return Minute(
            started_at=self._timeline.moment(from_s),
            duration_s=round(to_s - from_s, 2),
            observed_s=round((to_s - from_s) * observed_share, 2),
            sent=round(weight * (len(counted) + down)),
            lost=round(weight * (len(counted) - len(delays_ms) + down)),
            slow=round(weight * sum(each > SLOW_MS for each in delays_ms)),
            median_ms=round(median(delays_ms), 2) if delays_ms else None,
            max_ms=round(max(delays_ms), 2) if delays_ms else None,
            busy=any(each.household == "busy" for each in counted),
            outage_lost=round(weight * down),
        )
