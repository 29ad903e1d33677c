"""Axes with round ticks, few enough for a phone."""

from datetime import UTC, datetime
from math import ceil, floor, log10

from msgspec import Struct

DAY_S = 86_400
_MAX_STEPS = 5  # more tick labels would overlap on a phone's screen
_CLOCK_STEPS_S = (1, 2, 5, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200)
_DAY_STEPS_S = tuple(days * DAY_S for days in (1, 2, 4, 7, 14, 21))


class Axis(Struct, frozen=True):
    least: float
    most: float
    ticks: list[tuple[float, str]]
    title: str
    cycle: float | None = None  # a period that the values may follow

    def percent(self, value: float) -> float:
        return 100 * (value - self.least) / (self.most - self.least)


def linear(least: float, most: float, title: str) -> Axis:
    """It always includes zero, so that a small change looks small."""
    least, most = min(least, 0), max(most, 0)
    if most - least < 1e-6:
        least, most = 0, 1
    rough = (most - least) / _MAX_STEPS
    unit = 10.0 ** floor(log10(rough))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough * 0.999)
    values = [step * at for at in range(floor(least / step), ceil(most / step - 1e-9) + 1)]
    return Axis(values[0], values[-1], [(value, f"{value:,g}") for value in values], title)


def hours() -> Axis:
    return Axis(0, 24, [(hour, f"{hour:02}:00") for hour in range(0, 25, 6)], "Time of day (UTC)")


def dates(first_s: float, last_s: float) -> Axis:
    begun = datetime.fromtimestamp(first_s, UTC)
    margin_s = max((last_s - first_s) / 50, 1)
    first_s, last_s = first_s - margin_s, last_s + margin_s
    first, last = datetime.fromtimestamp(first_s, UTC), datetime.fromtimestamp(last_s, UTC)
    rough_s = (last_s - first_s) / _MAX_STEPS
    step_s = next((each for each in _CLOCK_STEPS_S + _DAY_STEPS_S if each >= rough_s), None)
    if step_s is None:
        return Axis(first_s, last_s, _months(first, last), "Date (UTC)", DAY_S)
    ticks = []
    for at in range(ceil(first_s / step_s), floor(last_s / step_s) + 1):
        when = datetime.fromtimestamp(at * step_s, UTC)
        clock = f"{when:%H:%M:%S}" if step_s < 60 else f"{when:%H:%M}"
        ticks.append((when.timestamp(), clock if at * step_s % DAY_S else f"{when.day} {when:%b}"))
    title = "Date (UTC)" if step_s >= DAY_S else f"Time (UTC), from {begun.day} {begun:%b %Y}"
    return Axis(first_s, last_s, ticks, title, DAY_S)


def _months(first: datetime, last: datetime) -> list[tuple[float, str]]:
    months = range(first.year * 12 + first.month, last.year * 12 + last.month)
    rough = len(months) / (_MAX_STEPS - 1)
    step = next((each for each in (1, 2, 3, 6) if each >= rough), 12 * ceil(rough / 12))
    starts = (datetime(at // 12, at % 12 + 1, 1, tzinfo=UTC) for at in months if at % step == 0)
    return [(start.timestamp(), f"{start:%b %Y}") for start in starts]
