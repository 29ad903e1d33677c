"""When a monitor's next test is due. The answer depends only on the history, so a restart keeps it."""

from collections.abc import Sequence
from datetime import timedelta
from random import Random

from pathgauge.base.zones import Zone
from pathgauge.metrics.evidence import rules
from pathgauge.metrics.evidence.line.latency import PEAK_HOURS
from pathgauge.metrics.evidence.runs import Run

LEAST_INTERVAL_S = 60
_JITTER = 0.1  # of the interval: monitors that start together drift apart, and visit every minute
_FIRST_HOUR, _FIRST_WINDOW_S = 12, 3600  # a measuring day then reaches into the evening peak
_USUAL_GAP_S = 40 * 60
_MARGIN_S = 60  # on each gap, since a test takes a moment to start
_MAX_ATTEMPTS_A_DAY = 2 * rules.RUNS_A_DAY
_FCC_WINDOW_S = 45 * 60  # the rest of the hour is left for a test that is put off


def _chance(*seeds: object) -> float:
    return Random(repr(seeds)).random()


def plain(now_s: float, attempts_s: Sequence[float], every_s: float) -> float:
    if not attempts_s:
        return now_s
    factor = 1 + _JITTER * (2 * _chance(attempts_s[-1]) - 1)
    return attempts_s[-1] + max(LEAST_INTERVAL_S, every_s * factor)


def fcc(now_s: float, attempts_s: Sequence[float], zone: Zone) -> float:
    """Once in each evening hour."""
    last_s = attempts_s[-1] if attempts_s else 0
    days = (zone.local(now_s).date() + timedelta(days=ahead) for ahead in (0, 1))
    hours_s = (zone.unix_s(day, hour) for day in days for hour in PEAK_HOURS)
    hour_s = next(each for each in hours_s if each > last_s and each + 3600 > now_s + _MARGIN_S)
    is_first = not attempts_s and hour_s <= now_s
    offset_s = 0.0 if is_first else _FCC_WINDOW_S * _chance(last_s)
    return max(hour_s + offset_s, last_s + LEAST_INTERVAL_S)


def bnetza(now_s: float, attempts_s: Sequence[float], usable: Sequence[Run], zone: Zone) -> float:
    """Ten usable runs on every second day. `usable` has one run for each test that counts."""
    today, days = zone.local(now_s).date(), rules.by_day(usable, zone)
    last_s = attempts_s[-1] if attempts_s else 0

    def start_s(days_ahead: int) -> float:
        first_s = zone.unix_s(today + timedelta(days=days_ahead), _FIRST_HOUR)
        return first_s + _FIRST_WINDOW_S * _chance(last_s)

    done = rules.fitting(days.get(today, []))
    if len(done) == rules.RUNS_A_DAY:
        return start_s(2)
    gaps_s = [
        rules.gap_after_s(count) + _MARGIN_S for count in range(max(1, len(done)), rules.RUNS_A_DAY)
    ]
    due_s = done[-1].at_s + gaps_s.pop(0) if done else start_s(0) if attempts_s else now_s
    due_s = max(due_s, last_s + rules.LEAST_GAP_S + _MARGIN_S)
    spare_s = zone.unix_s(today + timedelta(days=1)) - _MARGIN_S - sum(gaps_s) - due_s
    is_free_day = len(rules.fitting(days.get(today - timedelta(days=1), []))) == rules.RUNS_A_DAY
    attempts = sum(each >= zone.unix_s(today) for each in attempts_s)
    if is_free_day or spare_s < max(0, now_s - due_s) or attempts >= _MAX_ATTEMPTS_A_DAY:
        return start_s(1)
    is_usual_gap = done and len(done) != rules.RUNS_BEFORE_BREAK and last_s == done[-1].at_s
    # Part of the spare time is kept for runs that must be repeated.
    more_s = min(_USUAL_GAP_S - rules.LEAST_GAP_S, spare_s / (len(gaps_s) + 3))
    return due_s + (more_s if is_usual_gap else 0)
