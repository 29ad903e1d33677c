"""Axes with round ticks, few enough for a phone."""

from datetime import UTC, date, datetime
from math import ceil, floor, log10

from msgspec import Struct

from pathgauge.base.zones import UNIVERSAL, Zone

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


def hours(zone: Zone = UNIVERSAL) -> Axis:
    ticks: list[tuple[float, str]] = [(hour, f"{hour:02}:00") for hour in range(0, 25, 6)]
    return Axis(0, 24, ticks, f"Time of day ({zone.name})")


def dates(first_s: float, last_s: float, zone: Zone = UNIVERSAL) -> Axis:
    begun = zone.local(first_s)
    margin_s = max((last_s - first_s) / 50, 1)
    first_s, last_s = first_s - margin_s, last_s + margin_s
    rough_s = (last_s - first_s) / _MAX_STEPS
    step_s = next((each for each in _CLOCK_STEPS_S + _DAY_STEPS_S if each >= rough_s), None)
    if step_s is None:
        return Axis(first_s, last_s, _months(first_s, last_s, zone), f"Date ({zone.name})", DAY_S)
    # The ticks are round on the local clock, whose offset may change between two of them.
    local_first_s, local_last_s = (
        zone.local(e).replace(tzinfo=UTC).timestamp() for e in (first_s, last_s)
    )
    ticks = []
    for at in range(ceil(local_first_s / step_s), floor(local_last_s / step_s) + 1):
        when = datetime.fromtimestamp(at * step_s, UTC).replace(tzinfo=zone.rules)
        clock = f"{when:%H:%M:%S}" if step_s < 60 else f"{when:%H:%M}"
        ticks.append((when.timestamp(), clock if at * step_s % DAY_S else f"{when.day} {when:%b}"))
    title = f"Time ({zone.name}), from {begun.day} {begun:%b %Y}"
    return Axis(first_s, last_s, ticks, f"Date ({zone.name})" if step_s >= DAY_S else title, DAY_S)


def _months(first_s: float, last_s: float, zone: Zone) -> list[tuple[float, str]]:
    months = range(*(each.year * 12 + each.month for each in map(zone.local, (first_s, last_s))))
    rough = len(months) / (_MAX_STEPS - 1)
    step = next((each for each in (1, 2, 3, 6) if each >= rough), 12 * ceil(rough / 12))
    starts = (date(at // 12, at % 12 + 1, 1) for at in months if at % step == 0)
    return [(zone.unix_s(start), f"{start:%b %Y}") for start in starts]
