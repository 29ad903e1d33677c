"""From the runs and the monitor's records to the verdict."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import date
from itertools import groupby
from math import inf, isfinite
from operator import attrgetter

from pathgauge.base.zones import Zone
from pathgauge.metrics.capacity.settings import Direction
from pathgauge.metrics.evidence import rules
from pathgauge.metrics.evidence.contract import Contract
from pathgauge.metrics.evidence.line import latency
from pathgauge.metrics.evidence.line.account import Account, is_sure
from pathgauge.metrics.evidence.line.log import Fault, LineLog
from pathgauge.metrics.evidence.line.spans import ALL_TIME, Period, moment
from pathgauge.metrics.evidence.line.spells import merged, probe_loss_ratio
from pathgauge.metrics.evidence.records import SLOW_MS
from pathgauge.metrics.evidence.results import (
    Campaign,
    Condition,
    ContractVerdict,
    Excluded,
    LeftOut,
)
from pathgauge.metrics.evidence.runs import DOUBTS, SET_ASIDE, Run
from pathgauge.metrics.evidence.weighing import weighed

_NOTES = [
    "The figure compared is each test's mean IP-layer rate, after its ramp and after any burst. "
    "It includes the packets' headers, so it is a few percent above what a speed test in a "
    "browser shows.",
    "This is no certified measurement. The rules are modelled on the regulators' own, from "
    "secondary sources. A claim against a provider may need the regulator's official test.",
]
_UNPLACED = (
    "{} of the outages could not be placed, so your own network or the server may have been "
    "the cause."
)
_OLD_CONFIRMED = (
    "{} of the outages were recorded before version 0.3, which did not probe your router. They "
    "are confirmed only in that a second target was silent too, so your own network may have "
    "been the cause."
)
_MISDATED = (
    "{} of the records have a date that cannot be true, because the host's clock was wrong. They "
    "are in no figure here. `report --jsonl` shows them."
)
_MAX_WITH_HOPS = 500  # of each list, the latest. The export has the evidence of them all.
_LEAST_UNJUDGED_RUNS = 5  # fewer slow ones are chance


class _Judgement:
    def __init__(self, account: Account, zone: Zone) -> None:
        self._account, self._zone = account, zone
        self.conditions: list[Condition] = []
        self.campaigns: list[Campaign] = []
        self.left_out: list[LeftOut] = []
        self.doubtful: list[LeftOut] = []
        self.needs: list[str] = []
        self.notes: list[str] = []
        self._judged: list[Run] = []
        self._evenings: dict[date, latency.Tally] = {}

    def add_contract(self, contract: Contract, runs: list[Run]) -> None:
        limit_ms = contract.latency_ms or SLOW_MS
        if contract.rule == "fcc":
            self._evenings = latency.by_evening(self._account, limit_ms, self._zone)
        for way in contract.speeds:
            self._add_direction(contract, way, [run for run in runs if run.direction == way])
        if contract.rule == "fcc":
            self._add(rules.fcc_latency(self._judged, self._evenings, limit_ms, self._zone))
        if contract.availability:
            self._add(rules.availability(contract.availability, self._account))
        for each in (self.left_out, self.doubtful):
            each.sort(key=attrgetter("started_at"))
        self.notes += _NOTES

    def _add(self, finding: rules.Finding) -> None:
        self.conditions.append(finding.condition)
        if finding.condition.outcome == "not_enough_data" and finding.needs:
            self.needs.append(finding.needs)

    def _add_direction(self, contract: Contract, way: Direction, runs: list[Run]) -> None:
        rule, speeds, zone = rules.RULES[contract.rule], contract.speeds[way], self._zone
        level_mbps = rule.highest_level_mbps(speeds)

        def why_aside(run: Run) -> str | None:
            if run.doubt in SET_ASIDE:
                return run.doubt
            return "household" if run.met_household(level_mbps) else None

        usable = [run for run in runs if not why_aside(run)]
        sets = rule.choose(rules.by_day(usable, zone), zone)
        judged = rules.runs_in(sets[0])
        self._judged += judged
        for number, days in enumerate(sets):
            found = list(rule.judge(way, speeds, days))
            if contract.rule != "plain" and rule.is_complete(days):
                outcome = rules.overall(each.outcome for each in found)
                self.campaigns.append(Campaign(way, list(days), outcome))
            if not number:
                self.conditions += found
                is_open = any(each.outcome == "not_enough_data" for each in found)
        unsure = [e for e in judged if e.doubt and e.may_miss(level_mbps)]
        self.doubtful += [LeftOut(moment(e.at_s), way, e.doubt or "") for e in unsure]
        if is_open:
            if not rule.is_complete(sets[0]):
                self.needs.append(rule.needs)
            elif not unsure:  # then only the household's slight traffic can have left it open
                self.needs.append("Test while the household's other traffic is off.")
            self.needs += [
                DOUBTS[code][1] for code, _ in Counter(e.doubt or "" for e in unsure).most_common(3)
            ]
        judged_s = {run.at_s for run in judged}
        earlier_s = {run.at_s for days in sets[1:] for run in rules.runs_in(days)}
        for run in runs:
            if (why := why_aside(run)) or run.at_s not in judged_s:
                why = why or ("other_campaign" if run.at_s in earlier_s else "off_schedule")
                self.left_out.append(LeftOut(moment(run.at_s), way, why))
        if judged and contract.rule != "plain":
            usual_mbps = level_mbps if contract.rule == "fcc" else speeds.normal or level_mbps
            others = [e for e in usable if e.at_s >= judged[0].at_s and e.at_s not in judged_s]
            self.notes += self._unjudged_notes(way, judged, others, usual_mbps)

    def _unjudged_notes(
        self, way: Direction, judged: list[Run], others: list[Run], level_mbps: float
    ) -> Iterator[str]:
        """A rule's schedule may miss the very hours, or the latest days, in which a line is slow."""

        def in_evening(runs: list[Run]) -> list[Run]:
            return [e for e in runs if self._zone.local(e.at_s).hour in latency.PEAK_HOURS]

        def share(runs: list[Run]) -> float:
            return sum(each.surely_misses(level_mbps) for each in runs) / max(1, len(runs))

        for runs, when in ((in_evening(others), "evening "), (others, "")):
            slow = sum(each.surely_misses(level_mbps) for each in runs)
            if slow >= _LEAST_UNJUDGED_RUNS and share(runs) > share(judged) + 0.1:
                start = "No evening run was judged. " if when and not in_evening(judged) else ""
                yield (
                    f"{start}The {way}load was slow in runs that the rule did not judge: {slow} of "
                    f"{len(runs)} such {when}runs fell under {level_mbps:g} Mbit/s. "
                    'The rule "plain" judges every run.'
                )
                return


def _notes(account: Account) -> Iterator[str]:
    if count := sum(not each.confirmed for each in account.outages):
        yield _UNPLACED.format(count)
    if count := sum(each.confirmed and not is_sure(each) for each in account.outages):
        yield _OLD_CONFIRMED.format(count)
    if account.misdated:
        yield _MISDATED.format(account.misdated)


def _with_hops(faults: list[Fault], log: LineLog) -> list[Fault]:
    return faults[:-_MAX_WITH_HOPS] + [log.with_hops(each) for each in faults[-_MAX_WITH_HOPS:]]


def _once(runs: Iterable[Run]) -> Iterator[Run]:
    """In order. A copy counts once."""
    for _, same_time in groupby(sorted(runs, key=attrgetter("at_s")), attrgetter("at_s")):
        yield from dict.fromkeys(same_time)


def line_in(
    every_run: Iterable[Run], log: LineLog, period: Period, now_s: float
) -> tuple[list[Run], Account]:
    """The period's runs, each with its doubt, and the judged line's records."""
    runs = list(_once(every_run))
    account = Account(log, period, (at_s for at_s, _ in groupby(e.at_s for e in runs)), now_s)
    return list(weighed([e for e in runs if e.at_s not in account.unasked], account)), account


def judge(
    contract: Contract | None,
    every_run: Iterable[Run],
    log: LineLog,
    zone: Zone,
    period: Period = ALL_TIME,
    now_s: float = inf,
) -> ContractVerdict:
    """`now_s` serves only to find records that are dated in the future."""
    runs, account = line_in(every_run, log, period, now_s)
    found = _Judgement(account, zone)
    if contract:
        found.add_contract(contract, runs)
    edges_s = [run.at_s for run in runs if run.at_s not in account.false_times]
    if stretches := account.stretches:
        edges_s += stretches[0].from_s, stretches[-1].to_s
    return ContractVerdict(
        outcome=rules.overall(each.outcome for each in found.conditions) if contract else None,
        conditions=found.conditions,
        needs=" ".join(dict.fromkeys(found.needs)) or None,
        campaigns=found.campaigns,
        left_out=found.left_out,
        doubtful=found.doubtful,
        rule=contract.rule if contract else None,
        contract=contract,
        time_zone=zone.name,
        since=moment(period.since_s) if isfinite(period.since_s) else None,
        until=moment(period.until_s) if isfinite(period.until_s) else None,
        excluded=[Excluded(*map(moment, span)) for span in period.excluded],
        first_at=moment(min(edges_s)) if edges_s else None,
        last_at=moment(max(edges_s)) if edges_s else None,
        uplink=account.uplink,
        other_lines_s=round(account.other_lines_s, 1),
        misdated=account.misdated,
        availability=account.availability(account.down_s),
        availability_at_best=account.availability(account.surely_down_s),
        observed_s=round(account.observed_s, 1),
        unobserved_s=round(max(0, account.watched_s - account.observed_s), 1),
        outages=_with_hops(account.outages, log),
        server_outages=_with_hops(account.server_outages, log),
        home_outages=_with_hops(account.home_outages, log),
        probe_loss_ratio=probe_loss_ratio(stretches, account.down),
        bad_spells=_with_hops(merged(account.spells), log),
        postponed=dict(
            Counter(e for at_s, e in log.postponed.items() if at_s not in account.hidden)
        ),
        notes=[*_notes(account), *found.notes],
    )
