"""What set a figure: the path, or something short of it.

The first rule in `_RULES` that applies gives the verdict. The rules use only what this end has
seen, and docs/results.md lists them under the same names.
"""

from collections.abc import Callable, Sequence
from math import inf

from msgspec import Struct

from pathgauge.base.units import NS_PER_MS, NS_PER_S
from pathgauge.metrics.capacity.analysis.modes import FLAT_RATIO
from pathgauge.metrics.capacity.analysis.sub_intervals import end_s, offered_mbps, sum_sub_interval
from pathgauge.metrics.capacity.analysis.timeline import (
    CLEAR_SHORTFALL,
    Timeline,
    between,
    during,
    full_share,
    mean_mbps,
)
from pathgauge.metrics.capacity.analysis.variation import Variation
from pathgauge.metrics.capacity.load import SLOT_NS
from pathgauge.metrics.capacity.rates import GIGABIT_ROW, row_at_most, row_mbps
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.results import Limit, SubInterval
from pathgauge.metrics.capacity.search import Signal
from pathgauge.metrics.capacity.settings import Settings

NEAR = 1 - FLAT_RATIO  # a figure this near to the rate of the full path is the path's
OVER_LIMIT = 1.05  # of a rate limit: pacing and timing explain less
_MAX_LOCAL_DROPS = 0.005  # of the datagrams: fewer cannot move the figure
_MAX_SHORTFALL = 0.02  # of the load that was due: late timers cost less than this
_AT_LIMIT = 0.97  # of a limit: pacing, and the last step of the ramp, cost no more
_DELIVERED_AT_LIMIT = 0.9  # of a limit: random loss that the search tolerates costs no more
_MAX_UPSTREAM_MBPS = 20_000  # of one connection: all that the sending-rate structure can say
_FULL_AT_MAXIMUM = 0.5  # the path set the maximum if it was full for half of that sub-interval
_FULL_IN_TEST = 0.25  # of the test's time; a host's pauses make a queue far more rarely
_LATE_PERIODS = 3  # a report that spans more feedback intervals was late, beyond any jitter
_MAX_LATE_SHARE = 0.1  # of the test's time; a few late reports do not slow the search
_RISE_WINDOW_S = 0.25  # plus a round trip, so that each window holds a step of any search
_LEAST_RISE_WINDOWS = 3  # the newest window, and two earlier ones to compare it with
_TRACKING_RISE = 1.4  # in one window: that search at least doubles, and a busy host wanders less
_LOSSY_SHARE = 0.1  # of the reports, over the error threshold: enough to hold a search


class Verdict(Struct, frozen=True):
    limited_by: Limit
    advice: str | None = None
    wants_connections: bool = False  # the advice then gets a command with more of them


class Evidence(Struct, frozen=True, kw_only=True):
    records: Sequence[FlowRecord]
    granted: Settings
    timeline: Timeline
    variation: Variation
    peak: SubInterval
    last: SubInterval  # the last whole one
    idle_rtt_ms: float
    is_plateau: bool  # the peak is a quick test's

    @property
    def is_downstream(self) -> bool:
        return self.records[0].received is not None


def shortfall_ratio(
    records: Sequence[FlowRecord], from_s: float = 0, to_s: float | None = None
) -> float | None:
    """The share of the load that was due and never sent. Known only where this end sends."""
    slots_per_s = NS_PER_S // SLOT_NS
    span = slice(round(from_s * slots_per_s), None if to_s is None else round(to_s * slots_per_s))
    missed = sum(sum(record.slots_missed[span]) for record in records)
    due = missed + sum(sum(record.slots_sent[span]) for record in records)
    return missed / due if due else None


def _link_limited_share(timeline: Timeline) -> float:
    """The share with a queue or a constant rate. Loss does not count: a host can cause it."""
    return sum(each.full not in (None, "policer") for each in timeline) / max(len(timeline), 1)


def _is_held_by_loss(timeline: Timeline) -> bool:
    lossy = sum(bool(each.lost) and each.signal is Signal.CONGESTED for each in timeline)
    return lossy > _LOSSY_SHARE * len(timeline)


def _is_rising(seen: Evidence) -> bool:
    """The maximum came last, and the search had more to gain."""
    if seen.is_plateau or end_s(seen.peak) < seen.last.from_s + seen.last.duration_s / 2:
        return False
    variation = seen.variation
    if variation.levels and seen.peak.mbps < NEAR * (variation.sustained_mbps or 0):
        return True  # the path became full only within the maximum
    window_s, to_s = _RISE_WINDOW_S + seen.idle_rtt_ms / 1000, end_s(seen.last)
    newest_mbps, *earlier = (
        mean_mbps(between(seen.timeline, to_s - (back + 1) * window_s, to_s - back * window_s))
        for back in range(max(_LEAST_RISE_WINDOWS, int(to_s / window_s)))
    )
    if seen.granted.algorithm == "tracking":
        return newest_mbps > _TRACKING_RISE * max(earlier)
    return newest_mbps > earlier[0] >= max(earlier[1:])


def _reached(record: FlowRecord, seen: Evidence, limit_mbps: float | None) -> bool:
    # A quick test's figure spans several sub-intervals: the last has the least of the ramp.
    index = round(end_s(seen.peak) * 1000 / record.settings.sub_interval_ms) - 1
    if limit_mbps is None or (own := sum_sub_interval([record], index)) is None:
        return False
    limit_mbps = row_mbps(row_at_most(limit_mbps))
    was_full = _link_limited_share(during(seen.timeline, seen.peak)) >= _FULL_AT_MAXIMUM
    least_mbps = limit_mbps * (NEAR if was_full else _DELIVERED_AT_LIMIT)
    return offered_mbps(own) >= _AT_LIMIT * limit_mbps and own.mbps >= least_mbps


def _socket_overflowed(seen: Evidence) -> Verdict | None:
    if (seen.peak.local_drops or 0) <= _MAX_LOCAL_DROPS * seen.peak.datagrams:
        return None
    advice = "This host's socket overflowed. Raise net.core.rmem_max, or use more connections."
    return Verdict("receiver", advice, wants_connections=True)


_FIXED = Verdict("cap", "The rate was fixed, so the path may carry more.")


def _limit_reached(seen: Evidence) -> Verdict | None:
    """One connection at its limit is enough: the sum could be higher."""
    if seen.variation.is_burst:  # the path set the rate that lasted
        return None
    if any(_reached(each, seen, each.settings.rate_mbps) for each in seen.records):
        return _FIXED
    # udpst accepts a limit, and then does not keep to it.
    is_kept = mean_mbps(seen.timeline) <= OVER_LIMIT * (seen.granted.max_bandwidth_mbps or inf)
    if is_kept and any(_reached(e, seen, e.settings.max_bandwidth_mbps) for e in seen.records):
        return Verdict("cap", "The test reached its bandwidth limit. Raise --max-bandwidth.")
    most_mbps = _MAX_UPSTREAM_MBPS * len(seen.records)
    if not seen.is_downstream and seen.peak.mbps >= _AT_LIMIT * most_mbps:
        return Verdict("cap", "One connection sends 20 Gbit/s at most.", wants_connections=True)
    return None


def _has_full_rate(seen: Evidence) -> bool:
    """The maximum is the full path's rate, or the path was full well before the test ended."""
    if (sustained_mbps := seen.variation.sustained_mbps) is None:
        return False
    was_full_before = any(each.full for each in between(seen.timeline, 0, seen.last.from_s))
    return seen.peak.mbps >= NEAR * sustained_mbps or (was_full_before and not _is_rising(seen))


def _path_queued(seen: Evidence) -> Verdict | None:
    at_maximum, in_test = (
        _link_limited_share(during(seen.timeline, seen.peak)),
        _link_limited_share(seen.timeline),
    )
    was_full = at_maximum >= _FULL_AT_MAXIMUM or in_test >= _FULL_IN_TEST
    return Verdict("path") if was_full and _has_full_rate(seen) else None


def _sender_fell_behind(seen: Evidence) -> Verdict | None:
    """A sender whose load was being lost sent more than could arrive, and so was not the limit."""
    shortfall = shortfall_ratio(seen.records, seen.peak.from_s, end_s(seen.peak)) or 0
    if shortfall <= (CLEAR_SHORTFALL if _is_rising(seen) else _MAX_SHORTFALL):
        return None
    at_maximum = during(seen.timeline, seen.peak)
    if _is_held_by_loss(at_maximum) or _link_limited_share(at_maximum) >= _FULL_IN_TEST:
        return None
    advice = (
        f"This host failed to send {100 * shortfall:.0f} % of the load that was due: its CPU or its "
        "interface is the limit. One connection uses one core."
    )
    return Verdict("sender", advice, wants_connections=True)


def _receiver_fell_behind(seen: Evidence) -> Verdict | None:
    """A receiver without CPU time reports late or drops load, and the search backs off for it."""
    trials = (seen.records[0].trials or [])[1:]
    longest_ns = _LATE_PERIODS * seen.granted.feedback_interval_ms * NS_PER_MS
    late_ns = sum(each.duration_ns for each in trials if each.duration_ns > longest_ns)
    drops = sum(each.local_drops for record in seen.records for each in record.trials or [])
    lost = sum(each.lost for record in seen.records for each in record.trials or [])
    overflowed = drops > seen.granted.sequence_errors and 2 * drops > lost
    if not overflowed and late_ns <= _MAX_LATE_SHARE * sum(each.duration_ns for each in trials):
        return None
    who = "This host" if seen.is_downstream else "The server"
    advice = f"{who} could not keep up. Free its CPU, or use more cores: one for each connection."
    return Verdict("receiver", advice, wants_connections=True)


def _path_dropped(seen: Evidence) -> Verdict | None:
    """Without a lasting queue, only a flat rate shows a link: a busy host's rate wanders."""
    is_flat = seen.variation.levels and not seen.variation.is_varying
    at_maximum, in_test = full_share(during(seen.timeline, seen.peak)), full_share(seen.timeline)
    was_full = seen.is_plateau or at_maximum >= _FULL_AT_MAXIMUM or in_test >= _FULL_IN_TEST
    return Verdict("path") if is_flat and was_full and _has_full_rate(seen) else None


def _fixed_rate_fell_short(seen: Evidence) -> Verdict | None:
    """The later rules explain a search, and none ran."""
    if seen.granted.rate_mbps is None:
        return None
    # Not the best second's loss: a run of losses counts where the next datagram arrives.
    lost = sum(each.lost for each in seen.timeline)
    if lost > (1 - _AT_LIMIT) * sum(each.expected for each in seen.timeline):
        return Verdict("loss", "The path lost packets at this fixed rate. Try a lower --rate.")
    if seen.peak.mbps >= _AT_LIMIT * sum(each.settings.rate_mbps or 0 for each in seen.records):
        return _FIXED  # a stall gave that second a queue, but the whole rate arrived
    short = "Less than the fixed rate arrived, and loss does not explain that."
    if seen.is_downstream:
        return Verdict("sender", f"{short} Check the server's CPU.", wants_connections=True)
    return Verdict("cap", f"{short} Check the server's limit, or this key's.")


def _marks_held_search(seen: Evidence) -> Verdict | None:
    congested = sum(each.signal is Signal.CONGESTED and not each.lost for each in seen.timeline)
    if not (seen.peak.ce_marks or seen.last.ce_marks) or congested < seen.granted.bad_reports:
        return None
    advice = (
        "CE marks, which ECN gives in place of loss, held the search down. "
        "Leave out --ecn to see whether the path carries more."
    )
    return Verdict("loss", advice)


_RAMP = Verdict("ramp", "The rate was still rising when the test ended. Raise --duration.")


def _still_rising(seen: Evidence) -> Verdict | None:
    is_lossy = _is_held_by_loss(during(seen.timeline, seen.last)) and not _link_limited_share(
        seen.timeline
    )
    return _RAMP if _is_rising(seen) and not is_lossy else None


def _loss_held_search(seen: Evidence) -> Verdict | None:
    lossy = [each for each in seen.timeline if each.lost and each.full != "queue"]
    congested = sum(each.signal is Signal.CONGESTED for each in lossy)
    # The tracking search reacts to loss on a slow link even under the error threshold.
    is_frequent = len(lossy) > _LOSSY_SHARE * len(seen.timeline)
    is_heeded = seen.granted.algorithm == "tracking" and is_frequent
    if congested < seen.granted.bad_reports and not is_heeded:
        return None
    advice = (
        "Loss without a queue held the search down. The path may lose packets at random, or have "
        "a policer with a small burst allowance"
    )
    if not seen.is_downstream:
        advice += ", or the server's own socket may have overflowed: its log shows local_drops"
    advice += ". Try more --connections, or a higher --sequence-errors."
    jumbo_mbps = row_mbps(GIGABIT_ROW)
    reached_jumbo = any(each.offered_mbps > _DELIVERED_AT_LIMIT * jumbo_mbps for each in lossy)
    if seen.granted.jumbo and reached_jumbo and seen.peak.mbps < jumbo_mbps:
        advice += " If the path drops the jumbo packets used above 1 Gbit/s, --no-jumbo helps."
    return Verdict("loss", advice)


def _delay_held_search(seen: Evidence) -> Verdict | None:
    at_end = [each for each in during(seen.timeline, seen.last) if each.datagrams]
    if 2 * sum(each.signal is Signal.CLEAN for each in at_end) >= len(at_end):
        return None
    advice = (
        "The delay rose and held the search down, but the test's own load did not seem to cause "
        "it. The route may have changed. Test again, or raise --low-delay and --upper-delay."
    )
    return Verdict("ramp", advice)


def _server_held_rate(seen: Evidence) -> Verdict | None:
    """Every search raises the rate after a clean report, so the server would not or could not."""
    if any(each.full for each in seen.timeline[len(seen.timeline) // 2 :]):
        return None
    stopped = "The rate stopped rising, although the path showed no queue and no loss."
    if any(record.server_has_limit for record in seen.records):
        return Verdict("cap", f"{stopped} The server has a limit for this key: ask its operator.")
    if seen.is_downstream:
        advice = f"{stopped} The cause is probably at the server: check its CPU and its limits."
        return Verdict("sender", f"{advice} One connection uses one core.", wants_connections=True)
    advice = f"{stopped} The server asked for no more: check its limit, or this key's."
    return Verdict("cap", advice)


_RULES: tuple[Callable[[Evidence], Verdict | None], ...] = (
    _socket_overflowed,
    _limit_reached,
    _path_queued,
    _sender_fell_behind,
    _receiver_fell_behind,
    _path_dropped,
    _fixed_rate_fell_short,
    _marks_held_search,
    _still_rising,
    _loss_held_search,
    _delay_held_search,
    _server_held_rate,
)
_UNSETTLED = Verdict("ramp", "The search had not settled when the test ended. Raise --duration.")


def judge_limit(seen: Evidence) -> Verdict:
    return next(filter(None, (rule(seen) for rule in _RULES)), _UNSETTLED)
