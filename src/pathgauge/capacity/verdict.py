"""What set a figure: the path, or something short of it. It uses only what this end has seen."""

from collections.abc import Sequence

from msgspec import Struct

from pathgauge.capacity.load import SLOT_NS
from pathgauge.capacity.rates import row_at_most, row_mbps
from pathgauge.capacity.record import FlowRecord
from pathgauge.capacity.results import Limit, SubInterval
from pathgauge.capacity.search import Signal
from pathgauge.capacity.settings import Settings
from pathgauge.capacity.sub_intervals import end_s, offered_mbps, sum_sub_interval
from pathgauge.capacity.timeline import Block, Tick, between, typical_mbps
from pathgauge.units import NS_PER_MS, NS_PER_S

NEAR = 0.985  # a figure this near to the rate of the full path is the path's
_MAX_SHORTFALL = 0.02
_MAX_LOCAL_DROPS = 0.005
_MAX_UPSTREAM_MBPS = 20_000  # of one connection: all that the sending-rate structure can say


class Verdict(Struct, frozen=True):
    limited_by: Limit
    advice: str | None = None


class Evidence(Struct, frozen=True, kw_only=True):
    records: Sequence[FlowRecord]
    granted: Settings
    ticks: list[Tick]
    groups: list[list[Block]]  # of each mode
    peak: SubInterval
    last: SubInterval  # the last whole one


def sustained_mbps(seen: Evidence) -> float | None:
    """What the full path carried from the maximum on, within the maximum's mode."""
    peak = seen.peak
    begun = [group for group in seen.groups if group[0].from_s < end_s(peak)] or seen.groups[:1]
    if not begun:
        return None
    # A sub-interval that straddles a change owes its height to the faster side.
    touching = [group for group in begun if group[-1].to_s > peak.from_s] or begun[-1:]
    group = max(touching, key=typical_mbps)
    if following := [block for block in group if block.from_s >= peak.from_s]:
        return typical_mbps(following)
    return typical_mbps(group) if peak.mbps <= 1.02 * typical_mbps(group) else None


def shortfall_ratio(
    records: Sequence[FlowRecord], from_s: float = 0, to_s: float | None = None
) -> float | None:
    """The share of the load that was due and never sent. Known only where this end sends."""
    slots_per_s = NS_PER_S // SLOT_NS
    span = slice(round(from_s * slots_per_s), None if to_s is None else round(to_s * slots_per_s))
    missed = sum(sum(record.slots_missed[span]) for record in records)
    due = missed + sum(sum(record.slots_sent[span]) for record in records)
    return missed / due if due else None


def _receiver_drops(seen: Evidence) -> Verdict | None:
    if (seen.peak.local_drops or 0) <= _MAX_LOCAL_DROPS * seen.peak.datagrams:
        return None
    advice = "This host's socket overflowed. Raise net.core.rmem_max, or add --connections."
    return Verdict("receiver", advice)


def _sender_behind(seen: Evidence) -> Verdict | None:
    if (shortfall_ratio(seen.records, seen.peak.from_s) or 0) <= _MAX_SHORTFALL:
        return None
    advice = "This host's CPU or interface could not send faster. Try more --connections."
    return Verdict("sender", advice)


def _receiver_behind(seen: Evidence) -> Verdict | None:
    """A receiver without CPU time reports late, and the search backs off for it."""
    trials = seen.records[0].trials or []
    period_ns = seen.granted.feedback_interval_ms * NS_PER_MS
    late_ns = sum(each.duration_ns for each in trials[1:] if each.duration_ns > 3 * period_ns)
    drops = sum(each.local_drops for record in seen.records for each in record.trials or [])
    lost = sum(each.lost for record in seen.records for each in record.trials or [])
    overflowed = drops > seen.granted.sequence_errors and 2 * drops > lost
    if not overflowed and late_ns <= 0.1 * sum(each.duration_ns for each in trials):
        return None
    who = "This host" if seen.records[0].received else "The server"
    return Verdict("receiver", f"{who} could not keep up. Free its CPU, or add --connections.")


def _reached(record: FlowRecord, peak: SubInterval, limit_mbps: float | None) -> bool:
    # A quick test's figure spans several sub-intervals: the last has the least of the ramp.
    own = sum_sub_interval(
        [record], round(end_s(peak) * 1000 / record.settings.sub_interval_ms) - 1
    )
    if own is None or limit_mbps is None:
        return False
    row_limit_mbps = row_mbps(row_at_most(limit_mbps))
    return offered_mbps(own) >= 0.97 * row_limit_mbps and own.mbps >= 0.9 * row_limit_mbps


def _capped(seen: Evidence) -> Verdict | None:
    """One connection at its limit is enough: the sum could be higher."""
    peak, mbps = seen.peak, seen.peak.mbps
    if any(_reached(each, peak, each.settings.rate_mbps) for each in seen.records):
        return Verdict("cap", "The rate was fixed. Leave out --rate to search for the capacity.")
    if any(_reached(each, peak, each.settings.max_bandwidth_mbps) for each in seen.records):
        return Verdict("cap", "The test reached its bandwidth limit. Raise --max-bandwidth.")
    if not seen.records[0].received and mbps >= 0.97 * _MAX_UPSTREAM_MBPS * len(seen.records):
        return Verdict("cap", "One connection sends 20 Gbit/s at most. Add --connections.")
    return None


def _held_back(seen: Evidence) -> Verdict | None:
    at_end = between(seen.ticks, seen.last.from_s, end_s(seen.last))
    called_for_mbps = min((tick.called_for_mbps for tick in at_end), default=0)
    if max(map(offered_mbps, (seen.peak, seen.last))) >= 0.9 * called_for_mbps:
        return None
    if seen.records[0].received:
        advice = "The server sent less than our reports called for. Check its CPU and its limits."
        return Verdict("sender", advice)
    return Verdict("cap", "The server held the rate down. Check its limit, or this key's.")


def _lossy(seen: Evidence) -> Verdict | None:
    lossy = [tick for tick in seen.ticks if tick.signal is Signal.CONGESTED and tick.lost]
    if len([tick for tick in lossy if not tick.full]) < max(seen.granted.bad_reports, 3):
        return None
    advice = "Random loss held the search down. Raise --sequence-errors, or add --connections."
    return Verdict("loss", advice)


def judge_limit(seen: Evidence, sustained: float | None) -> Verdict:
    peak = seen.peak
    if verdict := _receiver_drops(seen):
        return verdict
    # Loss alone may be a host's doing, or random. A standing queue, or a rate like clockwork, is the path's.
    is_sure = any((tick.full and tick.queued) or tick.clocked for tick in seen.ticks)
    other = _capped(seen) or _sender_behind(seen) or _receiver_behind(seen)
    if sustained and peak.mbps >= NEAR * sustained and (is_sure or not other):
        return Verdict("path")
    if other:
        return other
    if sustained and any(tick.full for tick in between(seen.ticks, 0, seen.last.from_s)):
        return Verdict("path")  # with the warning that no whole sub-interval was full
    climbing = Verdict("ramp", "The search had not settled. Raise --duration, or use --quick.")
    return climbing if sustained else _lossy(seen) or _held_back(seen) or climbing
