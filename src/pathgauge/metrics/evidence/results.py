"""The verdict on a line, as `report --json` prints it."""

from datetime import date, datetime
from typing import Literal

from msgspec import Struct

from pathgauge.base.report import SCHEMA_VERSION
from pathgauge.metrics.capacity.settings import Direction
from pathgauge.metrics.evidence.contract import Contract, RuleName
from pathgauge.metrics.evidence.records import Outage

ContractOutcome = Literal["met", "short", "not_enough_data"]


class Condition(Struct, frozen=True, kw_only=True):
    name: Literal["maximum", "normal", "minimum", "speed", "latency"]
    direction: Direction | None
    outcome: ContractOutcome
    level: float  # what was compared: Mbit/s, or for latency ms
    unit: Literal["runs", "days", "probes"]  # of the three counts
    total: int
    failed: int
    allowed: int  # to fail, for the outcome "met"
    text: str


class LeftOut(Struct, frozen=True):
    started_at: datetime
    direction: Direction
    reason: str


class Campaign(Struct, frozen=True):
    """Three measuring days of the rule `bnetza`."""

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
    needs: str | None  # what the rule still lacks
    campaigns: list[Campaign]
    left_out: list[LeftOut]
    time_zone: str
    first_at: datetime | None
    last_at: datetime | None
    availability: float | None  # the share of the observed time without an outage
    observed_s: float
    unobserved_s: float
    outages: list[Outage]
    server_outages: list[Outage]  # the line was up; these are in no other figure
    postponed: dict[str, int]  # tests, by cause
    notes: list[str]
