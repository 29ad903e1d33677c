"""From the records of one phase to its result (RFC 9097 §6.3, §9)."""

from collections.abc import Sequence
from datetime import timedelta
from itertools import zip_longest
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from pathgauge.base.caveats import Caveat, has_warning
from pathgauge.base.units import NS_PER_S, to_datetime, to_mbps
from pathgauge.metrics.capacity.advice import run_sentence
from pathgauge.metrics.capacity.analysis import caveats, fixed_rate
from pathgauge.metrics.capacity.analysis.assessment import assess, idle_rtt_ms
from pathgauge.metrics.capacity.analysis.ecn import ecn_warnings
from pathgauge.metrics.capacity.analysis.sub_intervals import is_whole, sum_sub_intervals
from pathgauge.metrics.capacity.analysis.timeline import build_timeline
from pathgauge.metrics.capacity.analysis.verdict import Verdict, shortfall_ratio
from pathgauge.metrics.capacity.analysis.verification import Target, judge_target
from pathgauge.metrics.capacity.conditions import Conditions, interface_warnings
from pathgauge.metrics.capacity.load import SLOT_NS
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.results import CapacityResult, Flow
from pathgauge.metrics.capacity.settings import Direction, Settings

_MAX_CONNECTIONS = 24  # what a server allows by default, ours and udpst


class PhaseRecord(Struct, frozen=True, kw_only=True):
    """The raw data of one phase. It holds only the connections that started."""

    direction: Direction
    engine: Literal["native", "portable"]
    records: Sequence[FlowRecord]
    completed: bool
    asked: Settings | None = None
    target: Target | None = None  # of a verify phase
    command: str = "pathgauge test HOST"  # that repeats this test, but for its connections
    conditions: Conditions | None = None
    other_traffic_mbps: float | None = None  # on this host's interface, in the load's direction


def _advised_command(verdict: Verdict, run: PhaseRecord) -> str | None:
    if not verdict.wants_connections or len(run.records) >= _MAX_CONNECTIONS:
        return None
    return f"{run.command} --connections {min(2 * len(run.records), _MAX_CONNECTIONS)}"


def _sender_mbps(records: Sequence[FlowRecord]) -> list[float] | None:
    slots = zip_longest(*(record.slots_sent for record in records), fillvalue=0)
    return [round(to_mbps(sum(slot), SLOT_NS), 2) for slot in slots] or None


def _flow(record: FlowRecord) -> Flow:
    marking = record.received.traffic_class if record.received else None
    return Flow(
        client=record.client,
        server=record.server,
        completed=not record.ended_early,
        socket_buffer_bytes=record.socket_buffer_bytes,
        dscp_received=None if marking is None else marking >> 2,
        ecn_received=None if marking is None else marking & 3,
        sender_mbps=_sender_mbps([record]),
    )


def load_ip_bytes(record: FlowRecord) -> int:
    if totals := record.received:
        return totals.payload_bytes + totals.datagrams * record.header_bytes
    return record.sent_ip_bytes


def _granted(run: PhaseRecord) -> Settings:
    """One connection's settings, with the whole test's rates and its true packet size."""
    records, rates = run.records, {}
    for name in ("rate_mbps", "start_rate_mbps", "max_bandwidth_mbps"):
        rates[name] = sum(getattr(record.settings, name) or 0 for record in records) or None
    # With several servers, the result claims the tracking search only if all of them ran it.
    first = min(records, key=lambda record: record.settings.algorithm == "tracking")
    size = first.settings.packet_bytes
    if size and run.asked:
        size = caveats.largest_packet_bytes(records)
    return replace(first.settings, connections=len(records), packet_bytes=size, **rates)


def _run_warnings(run: PhaseRecord, granted: Settings) -> list[Caveat]:
    warnings = []
    survivors = sum(not record.ended_early for record in run.records)
    if not run.completed:
        warnings.append(caveats.incomplete(run.records))
    elif run.asked and survivors < (run.asked.connections or 1):
        message = f"Only {survivors} of {run.asked.connections} connections ran to the end."
        warnings.append(Caveat("connections_lost", message))
    if at_s := run.records[0].restarted_at_s:
        warnings.append(caveats.restarted(at_s, granted))
    if run.asked:
        warnings += caveats.misalignment(run.records)
        warnings += caveats.changed_parameters(run.asked, granted)
        warnings += caveats.oversize_packets(run.records, run.asked.packet_bytes)
    return warnings


def summarize(run: PhaseRecord) -> CapacityResult:
    records, granted = run.records, _granted(run)
    implausible = any(map(caveats.is_implausible, records))
    sub_intervals = [] if implausible else sum_sub_intervals(records)
    whole = [each for each in sub_intervals if is_whole(each, granted.sub_interval_ms)]
    timeline = [] if implausible else build_timeline(records, whole)
    found = assess(records, granted, sub_intervals, timeline, run.other_traffic_mbps)
    peak, verdict = found.peak, found.verdict
    warnings = [caveats.IMPLAUSIBLE] if implausible else []
    warnings += _run_warnings(run, granted) + found.warnings
    is_fixed = granted.rate_mbps is not None and run.target is None
    if is_fixed and run.asked:  # a server does not know the client's criteria
        warnings += fixed_rate.missed_criteria(sub_intervals, granted)
    if run.direction == "down" and run.asked and run.target is None:
        warnings += caveats.excess_rate(granted, whole)
    warnings += caveats.marking(records, run.direction)
    warnings += caveats.conditions(records, sub_intervals)
    warnings += ecn_warnings(run.direction, run.asked, records)
    warnings += interface_warnings(run.conditions, peak.mbps if peak else None)
    if run.engine == "portable":
        warnings.append(caveats.PORTABLE_ENGINE)
    started_at = to_datetime(min(record.started_wall_ns or 0 for record in records))
    sender_mbps, shortfall = _sender_mbps(records), shortfall_ratio(records)
    verification = advice = command = None
    if run.target:
        verification = judge_target(run.target, granted, whole if run.completed else [], timeline)
    elif verdict and verdict.advice:
        command = _advised_command(verdict, run)
        advice = verdict.advice + run_sentence(command)
        is_of_host = verdict.wants_connections
        if has_warning(warnings, "criteria_missed") and not is_of_host:
            advice = fixed_rate.ADVICE_AFTER_MISS
    return CapacityResult(
        direction=run.direction,
        phase="verify" if run.target else "search",
        engine=run.engine,
        capacity_mbps=peak.mbps if peak else None,
        method="plateau" if found.is_plateau else "maximum",
        qualified_mbps=found.qualified.mbps if found.qualified else None,
        sustained_mbps=found.sustained_mbps,
        typical_mbps=found.typical_mbps,
        lowest_mbps=found.lowest_mbps,
        limited_by=verdict.limited_by if verdict else None,
        advice=advice,
        advised_command=command,
        valid=run.completed and peak is not None,
        warnings=warnings,
        modes=found.modes,
        verification=verification,
        idle_rtt_ms=idle_rtt_ms(records, whole),
        loaded_rtt_ms=found.loaded_rtt_ms,
        at_maximum=peak,
        at_qualified=found.qualified,
        started_at=started_at,
        maximum_at=started_at + timedelta(seconds=peak.from_s) if peak else None,
        ip_bytes=sum(map(load_ip_bytes, records)),
        asked=run.asked,
        conditions=run.conditions,
        restarted_at_s=records[0].restarted_at_s,
        granted=granted,
        flows=[_flow(record) for record in records],
        sub_intervals=sub_intervals,
        largest_packet_bytes=caveats.largest_packet_bytes(records),
        whole_test=fixed_rate.whole_test(sub_intervals) if is_fixed else None,
        sender_interval_s=SLOT_NS / NS_PER_S if sender_mbps else None,
        sender_mbps=sender_mbps,
        sender_shortfall_ratio=None if shortfall is None else round(shortfall, 6),
    )
