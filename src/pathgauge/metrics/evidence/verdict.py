"""From the runs and the monitor's records to the verdict."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from pathgauge.base.zones import Zone
from pathgauge.metrics.evidence import rules
from pathgauge.metrics.evidence.contract import Contract
from pathgauge.metrics.evidence.records import LineLog
from pathgauge.metrics.evidence.results import (
    Campaign,
    Condition,
    ContractOutcome,
    ContractVerdict,
    LeftOut,
)
from pathgauge.metrics.evidence.runs import Run, counts

_NOTES = [
    "The figure compared is the IP-layer capacity in the best second of each test, or its sustained "
    "rate after a shaper's burst. It includes the packets' headers, so it is a few percent above "
    "what a speed test in a browser shows.",
    "This is no certified measurement. The rules are modelled on the regulators' own, from "
    "secondary sources. A claim against a provider may need the regulator's official test.",
]
_UNCONFIRMED = (
    "In {} of the outages only the test server was probed, so the server may have been the cause. "
    "`monitor --also HOST` tells the two apart."
)


def _moment(unix_s: float) -> datetime:
    return datetime.fromtimestamp(unix_s, UTC)


class _Judgement(NamedTuple):
    outcome: ContractOutcome | None
    conditions: list[Condition]
    needs: str | None
    campaigns: list[Campaign]
    left_out: list[LeftOut]


def _judge(contract: Contract, runs: list[Run], log: LineLog, zone: Zone) -> _Judgement:
    rule = rules.RULES[contract.rule]
    conditions: list[Condition] = []
    campaigns: list[Campaign] = []
    left_out: list[LeftOut] = []
    judged: list[Run] = []
    for way, speeds in contract.speeds.items():
        own = [run for run in runs if run.direction == way]
        usable = [run for run in own if counts(run, rule.highest_level_mbps(speeds))]
        sets = rule.choose(rules.by_day(usable, zone), zone)
        conditions += rule.judge(way, speeds, sets[0])
        if contract.rule == "bnetza":
            for days in sets:
                outcome = rules.overall(each.outcome for each in rule.judge(way, speeds, days))
                if outcome != "not_enough_data":
                    campaigns.append(Campaign(way, list(days), outcome))
        reasons: dict[Run, str | None] = {run: run.doubt for run in own}
        reasons |= dict.fromkeys(usable, "off_schedule")
        reasons |= dict.fromkeys(_runs_in(sets[1:]), "other_campaign")
        reasons |= dict.fromkeys(_runs_in(sets[:1]))
        left_out += [LeftOut(_moment(run.at_s), way, why) for run, why in reasons.items() if why]
        judged += _runs_in(sets[:1])
    if contract.rule == "fcc":
        conditions.append(rules.fcc_latency(judged, log.stretches.values(), zone))
    lacks_data = any(each.outcome == "not_enough_data" for each in conditions)
    return _Judgement(
        outcome=rules.overall(each.outcome for each in conditions),
        conditions=conditions,
        needs=rule.needs if lacks_data else None,
        campaigns=campaigns,
        left_out=sorted(left_out, key=lambda each: each.started_at),
    )


def _runs_in(sets: list[rules.Days]) -> Iterator[Run]:
    return (run for days in sets for runs in days.values() for run in runs)


def judge(
    contract: Contract | None, every_run: Iterable[Run], log: LineLog, zone: Zone
) -> ContractVerdict:
    runs = sorted(dict.fromkeys(every_run), key=lambda run: run.at_s)  # a copy counts once
    stretches = log.stretches.values()
    edges_s = [edge for each in stretches for edge in (each.from_s, each.to_s)]
    watched_s = max(edges_s, default=0) - min(edges_s, default=0)
    edges_s += [run.at_s for run in runs]
    every = [log.outages[key] for key in sorted(log.outages)]
    outages = [each for each in every if each.cause == "line"]
    observed_s, down_s = sum(e.observed_s for e in stretches), sum(e.duration_s for e in outages)
    unconfirmed = sum(not each.confirmed for each in outages)
    notes = [_UNCONFIRMED.format(unconfirmed)] if unconfirmed else []
    if contract:
        notes += _NOTES
    found = _Judgement(outcome=None, conditions=[], needs=None, campaigns=[], left_out=[])
    if contract:
        found = _judge(contract, runs, log, zone)
    return ContractVerdict(
        outcome=found.outcome,
        conditions=found.conditions,
        needs=found.needs,
        campaigns=found.campaigns,
        left_out=found.left_out,
        rule=contract.rule if contract else None,
        contract=contract,
        time_zone=zone.name,
        first_at=_moment(min(edges_s)) if edges_s else None,
        last_at=_moment(max(edges_s)) if edges_s else None,
        availability=round(max(0, 1 - down_s / observed_s), 9) if observed_s else None,
        observed_s=round(observed_s, 1),
        unobserved_s=round(max(0, watched_s - observed_s), 1),
        outages=outages,
        server_outages=[each for each in every if each.cause == "server"],
        postponed=dict(Counter(each.cause for each in log.postponed.values())),
        notes=notes,
    )
