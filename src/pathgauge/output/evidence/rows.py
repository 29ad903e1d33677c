"""Outages and bad spells as CSV. The columns are a released format: only add to their end."""

from collections.abc import Iterator

from pathgauge.metrics.evidence.line.account import is_sure
from pathgauge.metrics.evidence.results import ContractVerdict

_SHARED = "started_at", "duration_s", "ended", "cause", "segment", "after_hop", "by_hop"
_OF_OUTAGES = *_SHARED, "confirmed", "fallback_s"
_OF_SPELLS = *_SHARED, "sent", "lost", "slow", "loss_ratio", "max_delay_ms", "busy"


def _outages(verdict: ContractVerdict) -> Iterator[list[object]]:
    yield [*_OF_OUTAGES, "placed"]
    every = *verdict.outages, *verdict.home_outages, *verdict.server_outages
    for each in sorted(every, key=lambda outage: outage.started_at):
        yield [*(getattr(each, e) for e in _OF_OUTAGES), each.cause != "line" or is_sure(each)]


def _spells(verdict: ContractVerdict) -> Iterator[list[object]]:
    yield list(_OF_SPELLS)
    yield from ([getattr(each, name) for name in _OF_SPELLS] for each in verdict.bad_spells)


TABLES = {"outage": _outages, "bad_spell": _spells}  # each starts with its heading
