"""The rules. Each chooses its runs by their times alone, before it looks at any figure."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date
from typing import Any, NamedTuple

from pathgauge.base.zones import Zone
from pathgauge.metrics.capacity.settings import Direction
from pathgauge.metrics.evidence.contract import RuleName, Speeds
from pathgauge.metrics.evidence.records import SLOW_MS, Stretch
from pathgauge.metrics.evidence.results import Condition, ContractOutcome
from pathgauge.metrics.evidence.runs import Run

Days = dict[date, list[Run]]

_MAXIMUM_SHARE = 0.9  # of the maximum speed, as the BNetzA asks
# The plain rule: enough for one slow run to be under a tenth, and for more than one day's weather.
_PLAIN_RUNS, _PLAIN_DAYS = 20, 3
# The Bundesnetzagentur's order of 8 December 2021.
RUNS_A_DAY, RUNS_BEFORE_BREAK = 10, 5
LEAST_GAP_S, BREAK_S = 5 * 60, 3 * 3600
_CAMPAIGN_DAYS, _CAMPAIGN_SPAN_DAYS = 3, 14
# The FCC's orders DA 18-710 and FCC 19-104. A week has 42 such hours, and half must have a run.
PEAK_HOURS = range(18, 24)
_FCC_SPEED_SHARE, _FCC_DAYS, _FCC_RUNS = 0.8, 7, 21
_WAYS = {"down": "Download", "up": "Upload"}


def overall(outcomes: Iterable[ContractOutcome]) -> ContractOutcome:
    found = set(outcomes)
    return "short" if "short" in found else "met" if found == {"met"} else "not_enough_data"


def by_day(runs: Iterable[Run], zone: Zone) -> Days:
    days: Days = defaultdict(list)
    for run in runs:
        days[zone.local(run.at_s).date()].append(run)
    return dict(days)


def _condition(failed: int, allowed: int, has_enough: bool, **fields: Any) -> Condition:
    outcome: ContractOutcome = "short" if failed > allowed else "met"
    outcome = outcome if has_enough else "not_enough_data"
    return Condition(outcome=outcome, failed=failed, allowed=allowed, **fields)


def _under(runs: Iterable[Run], mbps: float) -> list[bool]:
    return [(run.mbps or 0) < mbps for run in runs]


def _three_speeds(
    way: Direction, speeds: Speeds, days: Days, has_enough: bool, slow_days: int, low_days: int
) -> Iterator[Condition]:
    """The last two arguments are the days that may miss the maximum, and the minimum."""

    def condition(
        name: str, level: float, unit: str, marks: list[bool], most: int, how: str
    ) -> Condition:
        text = f"{_WAYS[way]}, {name} speed: {sum(marks)} of {len(marks)} {unit} {how} "
        text += f"{level:g} Mbit/s. The rule allows {most}."
        fields = {"name": name, "direction": way, "level": level, "unit": unit, "text": text}
        return _condition(sum(marks), most, has_enough, total=len(marks), **fields)

    if speeds.maximum:
        level = round(_MAXIMUM_SHARE * speeds.maximum, 6)
        marks = [all(_under(runs, level)) for runs in days.values()]
        yield condition("maximum", level, "days", marks, slow_days, "never reached")
    if speeds.normal:
        marks = _under((run for runs in days.values() for run in runs), speeds.normal)
        yield condition("normal", speeds.normal, "runs", marks, len(marks) // 10, "fell under")
    if speeds.minimum:
        marks = [any(_under(runs, speeds.minimum)) for runs in days.values()]
        yield condition("minimum", speeds.minimum, "days", marks, low_days, "had a run under")


def _highest_of_three(speeds: Speeds) -> float:
    return max(
        round(_MAXIMUM_SHARE * (speeds.maximum or 0), 6), speeds.normal or 0, speeds.minimum or 0
    )


def _plain(way: Direction, speeds: Speeds, days: Days) -> Iterator[Condition]:
    has_enough = len(days) >= _PLAIN_DAYS and sum(map(len, days.values())) >= _PLAIN_RUNS
    return _three_speeds(way, speeds, days, has_enough, len(days) // 2, max(1, len(days) // 10))


def gap_after_s(count: int) -> int:
    """That the BNetzA asks for after a day's first `count` runs."""
    return BREAK_S if count == RUNS_BEFORE_BREAK else LEAST_GAP_S


def fitting(runs: Sequence[Run]) -> list[Run]:
    """Of one day, the earliest ten that keep the gaps."""
    chosen: list[Run] = []
    for run in runs:
        if not chosen or run.at_s - chosen[-1].at_s >= gap_after_s(len(chosen)):
            chosen.append(run)
    return chosen[:RUNS_A_DAY]


def _campaigns(days: Days, zone: Zone) -> list[Days]:
    """The latest first. No two share a day."""
    full = {day: runs for day in days if len(runs := fitting(days[day])) == RUNS_A_DAY}
    campaigns, left = [], sorted(full, reverse=True)
    while left:
        chosen = left[:1]
        for day in left[1:_CAMPAIGN_SPAN_DAYS]:
            if (chosen[-1] - day).days > 1 and (chosen[0] - day).days < _CAMPAIGN_SPAN_DAYS:
                chosen.append(day)
        del chosen[_CAMPAIGN_DAYS:]
        if len(chosen) == _CAMPAIGN_DAYS:
            campaigns.append({day: full[day] for day in reversed(chosen)})
            left = left[left.index(chosen[-1]) :]
        left = left[1:]
    latest = [
        day
        for day in sorted(full)[-_CAMPAIGN_SPAN_DAYS:]
        if (max(full) - day).days < _CAMPAIGN_SPAN_DAYS
    ]
    return campaigns or [{day: full[day] for day in latest[-2:]}]


def _bnetza(way: Direction, speeds: Speeds, days: Days) -> Iterator[Condition]:
    return _three_speeds(way, speeds, days, len(days) == _CAMPAIGN_DAYS, 1, 1)


def _peak_hours(days: Days, zone: Zone) -> list[Days]:
    every = (run for runs in days.values() for run in runs)
    return [by_day((run for run in every if zone.local(run.at_s).hour in PEAK_HOURS), zone)]


def _fcc_level(speeds: Speeds) -> float:
    return round(_FCC_SPEED_SHARE * (speeds.normal or speeds.maximum or speeds.minimum or 0), 6)


def _fcc(way: Direction, speeds: Speeds, days: Days) -> Iterator[Condition]:
    level = _fcc_level(speeds)
    marks = _under((run for runs in days.values() for run in runs), level)
    text = f"{_WAYS[way]} speed: {sum(marks)} of {len(marks)} evening runs fell under {level:g} "
    text += f"Mbit/s. The rule allows {len(marks) // 5}."
    has_enough = len(days) >= _FCC_DAYS and len(marks) >= _FCC_RUNS
    fields = {"name": "speed", "direction": way, "level": level, "unit": "runs", "text": text}
    yield _condition(sum(marks), len(marks) // 5, has_enough, total=len(marks), **fields)


def fcc_latency(runs: Sequence[Run], stretches: Iterable[Stretch], zone: Zone) -> Condition:
    """By the monitor's probes. Without those, by the idle round trip of each test."""
    parts = [(e.from_s, e.quiet_sent, e.quiet_failed) for e in stretches if e.quiet_sent]
    parts = [part for part in parts if zone.local(part[0]).hour in PEAK_HOURS]
    unit = "probes" if parts else "runs"
    idle_ms = {e.at_s: e.idle_rtt_ms for e in runs if e.idle_rtt_ms is not None and not e.doubt}
    parts = parts or [(at_s, 1, each_ms > SLOW_MS) for at_s, each_ms in idle_ms.items()]
    total, failed = (sum(int(part[at]) for part in parts) for at in (1, 2))
    days = {zone.local(part[0]).date() for part in parts}
    text = f"Latency: {failed} of {total} evening {unit} were lost or took over {SLOW_MS} ms. "
    text += f"The rule allows {total // 20}."
    fields = {"name": "latency", "direction": None, "level": SLOW_MS, "unit": unit, "text": text}
    has_enough = len(days) >= _FCC_DAYS and total >= _FCC_RUNS
    return _condition(failed, total // 20, has_enough, total=total, **fields)


class Rule(NamedTuple):
    choose: Callable[[Days, Zone], list[Days]]  # the sets of runs to judge; the first decides
    judge: Callable[[Direction, Speeds, Days], Iterator[Condition]]
    highest_level_mbps: Callable[[Speeds], float]
    needs: str


RULES: dict[RuleName, Rule] = {
    "plain": Rule(
        lambda days, _: [days],
        _plain,
        _highest_of_three,
        f"The rule needs {_PLAIN_RUNS} usable runs, on at least {_PLAIN_DAYS} days.",
    ),
    "bnetza": Rule(
        _campaigns,
        _bnetza,
        _highest_of_three,
        "The rule needs ten usable runs on each of three days within 14, with a free day between "
        "them. The runs must be 5 minutes apart, and 3 hours between the fifth and the sixth.",
    ),
    "fcc": Rule(
        _peak_hours,
        _fcc,
        _fcc_level,
        f"The rule needs {_FCC_RUNS} usable runs between 18:00 and 24:00, on at least {_FCC_DAYS} days.",
    ),
}
