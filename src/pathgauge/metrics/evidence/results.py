"""The verdict on a line, as `report --json` prints it."""

from datetime import date, datetime
from typing import Literal

from msgspec import Struct

from pathgauge.base.report import SCHEMA_VERSION
from pathgauge.metrics.capacity.settings import Direction
from pathgauge.metrics.evidence.contract import Contract, RuleName
from pathgauge.metrics.evidence.records import BadSpell, Outage

ContractOutcome = Literal["met", "short", "not_enough_data"]


class Condition(Struct, frozen=True, kw_only=True):
    name: Literal["maximum", "normal", "minimum", "speed", "latency", "availability"]
    direction: Direction | None
    outcome: ContractOutcome
    level: float  # what was compared: Mbit/s, for latency ms, or for availability percent
    unit: Literal["runs", "days", "probes", "seconds"]  # of the counts
    total: int
    failed: int  # surely
    doubtful: int = 0  # more that may have failed
    allowed: int  # to fail, for the outcome "met"
    text: str


class LeftOut(Struct, frozen=True, gc=False):
    started_at: datetime
    direction: Direction
    reason: str


class Excluded(Struct, frozen=True):
    since: datetime
    until: datetime


class Campaign(Struct, frozen=True):
    """Three measuring days of the rule `bnetza`, or a week of the rule `fcc`."""

    direction: Direction
    days: list[date]
    outcome: ContractOutcome


class ContractVerdict(Struct, frozen=True, kw_only=True, tag_field="kind", tag="verdict"):
    """Without a contract it has the availability and the outages alone."""

    schema: int = SCHEMA_VERSION
    ok: bool = True
    error: None = None
    outcome: ContractOutcome | None
    rule: RuleName | None
    contract: Contract | None
    conditions: list[Condition]
    needs: str | None  # what would settle the conditions that are open
    campaigns: list[Campaign]
    left_out: list[LeftOut]
    doubtful: list[LeftOut] = []  # runs that count both ways
    time_zone: str
    # The period that was asked for.
    since: datetime | None = None
    until: datetime | None = None
    excluded: list[Excluded] = []
    first_at: datetime | None
    last_at: datetime | None
    uplink: int = 1  # the judged line, as in the monitor's `line_change` records
    other_lines_s: float = 0.0  # in which another line was watched; it is in no other figure
    misdated: int = 0  # records from a wrong clock; they are in no other figure
    availability: float | None  # the share of the observed time without any of `outages`
    availability_at_best: float | None = None  # if no unplaced outage was the line's
    observed_s: float
    unobserved_s: float
    outages: list[Outage]
    server_outages: list[Outage]  # the line was up; these are in no other figure
    home_outages: list[Outage] = []  # the line could not be observed
    probe_loss_ratio: float | None = None  # outside outages, wherever the probes were lost
    bad_spells: list[BadSpell] = []
    postponed: dict[str, int]  # tests, by cause
    notes: list[str]
