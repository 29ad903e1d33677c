"""From the records of one phase to its result (RFC 9097 §6.3, §9)."""

from collections.abc import Sequence
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from pathgauge.capacity import caveats
from pathgauge.capacity.record import FlowRecord
from pathgauge.capacity.results import CapacityResult, Flow, Phase
from pathgauge.capacity.settings import Direction, Settings
from pathgauge.capacity.sub_intervals import is_whole, sum_sub_intervals
from pathgauge.report import Caveat
from pathgauge.units import to_datetime


class Run(Struct, frozen=True, kw_only=True):
    """One phase as it went. Only connections that started are here."""

    direction: Direction
    phase: Phase = "search"
    engine: Literal["native", "portable"]
    records: Sequence[FlowRecord]
    completed: bool
    asked: Settings | None = None


def _flow(record: FlowRecord) -> Flow:
    marking = record.received.traffic_class if record.received else None
    return Flow(
        client=record.client,
        server=record.server,
        completed=not record.ended_early,
        socket_buffer_bytes=record.socket_buffer_bytes,
        dscp_received=None if marking is None else marking >> 2,
        ecn_received=None if marking is None else marking & 3,
    )


def _ip_bytes(record: FlowRecord) -> int:
    if totals := record.received:
        return totals.payload_bytes + totals.datagrams * record.header_bytes
    return record.sent_ip_bytes


def _granted(records: Sequence[FlowRecord]) -> Settings:
    """The first connection's settings, with rates that are the whole test's."""
    rates = {}
    for name in ("rate_mbps", "start_rate_mbps", "max_bandwidth_mbps"):
        rates[name] = sum(getattr(record.settings, name) or 0 for record in records) or None
    return replace(records[0].settings, connections=len(records), **rates)


def summarize(run: Run) -> CapacityResult:
    records, granted = run.records, _granted(run.records)
    implausible = any(map(caveats.is_implausible, records))
    sub_intervals = [] if implausible else sum_sub_intervals(records)
    whole = [each for each in sub_intervals if is_whole(each, granted.sub_interval_ms)]
    peak = max(whole, key=lambda each: each.mbps, default=None)

    warnings = [caveats.IMPLAUSIBLE] if implausible else []
    survivors = sum(not record.ended_early for record in records)
    if not run.completed:
        warnings.append(Caveat("incomplete", "The test ended early; the path may carry more."))
    elif run.asked and survivors < (run.asked.connections or 1):
        message = f"Only {survivors} of {run.asked.connections} connections ran to the end."
        warnings.append(Caveat("connections_lost", message))
    if run.asked:
        warnings += caveats.misalignment(records)
        warnings += caveats.changed_parameters(run.asked, granted)
    warnings += caveats.conditions(records, sub_intervals)
    if run.engine == "portable":
        warnings.append(caveats.PORTABLE_ENGINE)
    return CapacityResult(
        direction=run.direction,
        phase=run.phase,
        engine=run.engine,
        capacity_mbps=peak.mbps if peak else None,
        valid=run.completed and peak is not None,
        warnings=warnings,
        at_maximum=peak,
        started_at=to_datetime(min(record.started_wall_ns or 0 for record in records)),
        ip_bytes=sum(map(_ip_bytes, records)),
        asked=run.asked,
        granted=granted,
        flows=[_flow(record) for record in records],
        sub_intervals=sub_intervals,
    )
