"""The rules. Each chooses its runs by their times alone, before it looks at any figure."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date, timedelta
from math import ceil, floor
from typing import Any, NamedTuple

from pathgauge.base.zones import Zone
from pathgauge.metrics.capacity.settings import Direction
from pathgauge.metrics.evidence.contract import RuleName, Speeds
from pathgauge.metrics.evidence.line.account import Account
from pathgauge.metrics.evidence.line.latency import PEAK_HOURS, Tally
from pathgauge.metrics.evidence.line.log import span_of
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
_FCC_SPEED_SHARE, _FCC_DAYS, _FCC_RUNS = 0.8, 7, 21
# Availability. A week has each day's habits once. With over a tenth of the time unobserved, the
# rest is no fair sample: a monitor may be off for the same reason as the line.
_AVAILABILITY_DAYS, _LEAST_OBSERVED_SHARE = 7, 0.9
_WAYS = {"down": "Download", "up": "Upload"}


class Finding(NamedTuple):
    condition: Condition
    needs: str  # what would settle it, if it is open


def overall(outcomes: Iterable[ContractOutcome]) -> ContractOutcome:
    found = set(outcomes)
    return "short" if "short" in found else "met" if found == {"met"} else "not_enough_data"


def by_day(runs: Iterable[Run], zone: Zone) -> Days:
    days: Days = defaultdict(list)
    for run in runs:
        days[zone.local(run.at_s).date()].append(run)
    return dict(days)


def runs_in(days: Days) -> list[Run]:
    return [run for runs in days.values() for run in runs]


def _condition(tally: Tally, allowed: int, has_enough: bool, text: str, **fields: Any) -> Condition:
    """It is met only if every doubt goes against the line, and short only if none does."""
    outcome: ContractOutcome = "not_enough_data"
    if has_enough and not tally.least <= allowed < tally.most:
        outcome = "short" if tally.least > allowed else "met"
    doubtful = tally.most - tally.least
    text += f", and {doubtful} more may have" if doubtful else ""
    return Condition(
        outcome=outcome,
        total=tally.total,
        failed=tally.least,
        doubtful=doubtful,
        allowed=allowed,
        text=f"{text}. The rule allows {allowed}.",
        **fields,
    )


def _misses(
    groups: Sequence[list[Run]], level_mbps: float, of: Callable[[Iterable[bool]], bool] = any
) -> Tally:
    least = sum(of(run.surely_misses(level_mbps) for run in runs) for runs in groups)
    most = sum(of(run.may_miss(level_mbps) for run in runs) for runs in groups)
    return Tally(len(groups), least, most)


def _runs_under(days: Days, level_mbps: float) -> Tally:
    runs = runs_in(days)
    least = sum(run.surely_misses(level_mbps) for run in runs)
    return Tally(len(runs), least, sum(run.may_miss(level_mbps) for run in runs))


def _three_speeds(
    way: Direction, speeds: Speeds, days: Days, has_enough: bool, slow_days: int, low_days: int
) -> Iterator[Condition]:
    """The last two arguments are the days that may miss the maximum, and the minimum."""

    def condition(
        name: str, level: float, unit: str, tally: Tally, most: int, how: str
    ) -> Condition:
        text = f"{_WAYS[way]}, {name} speed: {tally.least} of {tally.total} {unit} {how} "
        text += f"{level:g} Mbit/s"
        fields = {"name": name, "direction": way, "level": level, "unit": unit}
        return _condition(tally, most, has_enough, text, **fields)

    if speeds.maximum:
        level = round(_MAXIMUM_SHARE * speeds.maximum, 6)
        tally = _misses(list(days.values()), level, all)
        yield condition("maximum", level, "days", tally, slow_days, "stayed under")
    if speeds.normal:
        tally = _runs_under(days, speeds.normal)
        yield condition("normal", speeds.normal, "runs", tally, tally.total // 10, "fell under")
    if speeds.minimum:
        tally = _misses(list(days.values()), speeds.minimum)
        yield condition("minimum", speeds.minimum, "days", tally, low_days, "had a run under")


def _highest_of_three(speeds: Speeds) -> float:
    return max(
        round(_MAXIMUM_SHARE * (speeds.maximum or 0), 6), speeds.normal or 0, speeds.minimum or 0
    )


def _is_plenty(days: Days) -> bool:
    return len(days) >= _PLAIN_DAYS and sum(map(len, days.values())) >= _PLAIN_RUNS


def _plain(way: Direction, speeds: Speeds, days: Days) -> Iterator[Condition]:
    has_enough = _is_plenty(days)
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


def _is_campaign(days: Days) -> bool:
    return len(days) == _CAMPAIGN_DAYS


def _bnetza(way: Direction, speeds: Speeds, days: Days) -> Iterator[Condition]:
    return _three_speeds(way, speeds, days, _is_campaign(days), 1, 1)


def _week_until(last: date) -> list[date]:
    return [last - timedelta(days=back) for back in reversed(range(_FCC_DAYS))]


def _is_week(days: Days) -> bool:
    return len(days) == _FCC_DAYS and sum(map(len, days.values())) >= _FCC_RUNS


def _weeks(days: Days, zone: Zone) -> list[Days]:
    """Of evening runs, the latest first. No two share a day."""
    evenings = by_day((e for e in runs_in(days) if zone.local(e.at_s).hour in PEAK_HOURS), zone)
    weeks: list[Days] = []
    latest: Days = {}
    for last in sorted(evenings, reverse=True):
        week = {day: evenings[day] for day in _week_until(last) if day in evenings}
        latest = latest or week
        if _is_week(week) and not (weeks and last >= min(weeks[-1])):
            weeks.append(week)
    return weeks or [latest]


def _fcc_level(speeds: Speeds) -> float:
    return round(_FCC_SPEED_SHARE * (speeds.normal or speeds.maximum or speeds.minimum or 0), 6)


def _fcc(way: Direction, speeds: Speeds, days: Days) -> Iterator[Condition]:
    level = _fcc_level(speeds)
    tally = _runs_under(days, level)
    text = f"{_WAYS[way]} speed: {tally.least} of {tally.total} evening runs fell under "
    text += f"{level:g} Mbit/s"
    fields = {"name": "speed", "direction": way, "level": level, "unit": "runs"}
    yield _condition(tally, tally.total // 5, _is_week(days), text, **fields)


def fcc_latency(
    runs: Sequence[Run], evenings: dict[date, Tally], limit_ms: float, zone: Zone
) -> Finding:
    """In the week of the judged runs: by the probes, or without any by each test's idle round trip."""
    days = by_day(runs, zone)
    week = _week_until(max(days or evenings)) if days or evenings else []
    unit, tallies = "probes", [evenings[day] for day in week if day in evenings]
    if not tallies:
        unit, tallies = "runs", [_idle_tally(days[e], limit_ms) for e in week if e in days]
    tally = Tally(*(sum(getattr(e, name) for e in tallies) for name in Tally.__struct_fields__))
    text = f"Latency: {tally.least} of {tally.total} evening {unit} were lost or took over "
    text += f"{limit_ms:g} ms"
    needs = f"Latency needs the monitor's probes on {_FCC_DAYS} evenings in a row."
    if has_enough := len(tallies) == _FCC_DAYS and tally.total >= _FCC_RUNS:
        needs = "Latency needs a week with less loss and delay of unknown cause. Use a cable."
    fields = {"name": "latency", "direction": None, "level": limit_ms, "unit": unit}
    return Finding(_condition(tally, tally.total // 20, has_enough, text, **fields), needs)


def _idle_tally(runs: list[Run], limit_ms: float) -> Tally:
    tests = {run.at_s: run for run in runs}.values()
    late = [run for run in tests if run.idle_rtt_ms is None or run.idle_rtt_ms > limit_ms]
    sure = [run for run in late if run.idle_rtt_ms is not None and not run.doubt]
    return Tally(len(tests), len(sure), len(late))


def _unseen_ends_s(account: Account) -> float:
    """An outage whose end nobody saw may have lasted until the line was observed again."""
    starts_s = [each.from_s for each in account.stretches if each.observed_s]
    gaps_s: dict[int, float] = {}
    for end_s in (span_of(each)[1] for each in account.outages if not each.ended):
        at = bisect_left(starts_s, end_s - 1)
        if at < len(starts_s):
            gaps_s.setdefault(at, account.hidden.outside_s(end_s, starts_s[at]))
    return sum(gaps_s.values())


def availability(percent: float, account: Account) -> Finding:
    """Short even if all unobserved time was good, or met in the time that was observed."""
    share, observed_s = 1 - percent / 100, account.observed_s
    least_s, unseen_s = floor(account.surely_down_s), _unseen_ends_s(account)
    most_s = ceil(account.down_s + unseen_s)
    allowed_s = floor(round(share * observed_s, 6))
    outcome: ContractOutcome = "not_enough_data"
    needs = f"Availability needs {_AVAILABILITY_DAYS} days of observed time."
    if observed_s >= _LEAST_OBSERVED_SHARE * _AVAILABILITY_DAYS * 86_400 and (
        account.watched_s >= _AVAILABILITY_DAYS * 86_400 - 60
    ):
        is_sample = observed_s >= _LEAST_OBSERVED_SHARE * account.watched_s
        if least_s > share * max(account.watched_s, observed_s):
            outcome = "short"
        elif most_s <= allowed_s and is_sample:
            outcome = "met"
        needs = "Availability needs a period with less unobserved time. Keep the monitor running, "
        needs += "or choose the period with --since and --exclude."
        if is_sample and least_s <= allowed_s:
            needs = "Availability needs a period with fewer outages of unknown cause or length."
    text = f"Availability: the line was down for {least_s} s of the {round(observed_s)} s observed"
    text += f", and may have been for {most_s - least_s} s more" if most_s > least_s + 1 else ""
    condition = Condition(
        name="availability",
        direction=None,
        outcome=outcome,
        level=percent,
        unit="seconds",
        total=round(observed_s),
        failed=least_s,
        doubtful=most_s - least_s,
        allowed=allowed_s,
        text=f"{text}. {percent:g} % allows {allowed_s} s.",
    )
    return Finding(condition, needs)


class Rule(NamedTuple):
    choose: Callable[[Days, Zone], list[Days]]  # the sets of runs to judge; the first decides
    judge: Callable[[Direction, Speeds, Days], Iterator[Condition]]
    highest_level_mbps: Callable[[Speeds], float]
    is_complete: Callable[[Days], bool]
    needs: str


RULES: dict[RuleName, Rule] = {
    "plain": Rule(
        lambda days, _: [days],
        _plain,
        _highest_of_three,
        _is_plenty,
        f"The rule needs {_PLAIN_RUNS} usable runs, on at least {_PLAIN_DAYS} days.",
    ),
    "bnetza": Rule(
        _campaigns,
        _bnetza,
        _highest_of_three,
        _is_campaign,
        "The rule needs ten usable runs on each of three days within 14, with a free day between "
        "them. The runs must be 5 minutes apart, and 3 hours between the fifth and the sixth.",
    ),
    "fcc": Rule(
        _weeks,
        _fcc,
        _fcc_level,
        _is_week,
        f"The rule needs {_FCC_RUNS} usable runs between 18:00 and 24:00, on {_FCC_DAYS} days in a row.",
    ),
}
