"""From each connection's counts to the test's sub-intervals (RFC 9097 §5.3, §5.4)."""

from collections.abc import Sequence

from pathgauge.base.statistics import Spread
from pathgauge.base.units import NS_PER_MS, NS_PER_S, to_mbps
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.results import SubInterval

WHOLE_SHARE = 0.74  # of a sub-interval's length: an edge moves by a quarter at most


def _extremes_ms(spreads: list[Spread], digits: int) -> tuple[float | None, float | None]:
    sampled = [spread for spread in spreads if spread.count]
    if not sampled:
        return None, None
    least_ns = min(spread.min_ns for spread in sampled)
    most_ns = max(spread.max_ns for spread in sampled)
    return round(least_ns / NS_PER_MS, digits), round(most_ns / NS_PER_MS, digits)


def _mean_round_trip_ms(records: Sequence[FlowRecord], index: int) -> float | None:
    spreads = [
        record.intervals[index].counts.round_trip
        if record.received
        else record.reported_round_trips.get(index, Spread())
        for record in records
    ]
    samples = sum(spread.count for spread in spreads)
    sum_ms = sum(spread.sum_ns for spread in spreads) / NS_PER_MS
    return round(sum_ms / samples, 0) if samples else None


def _least_transit_ms(records: Sequence[FlowRecord], index: int) -> float | None:
    known_ns = [
        each.least_transits_ns[index] for each in records if index in each.least_transits_ns
    ]
    return round(min(known_ns) / NS_PER_MS, 3) if known_ns else None


def sum_sub_interval(records: Sequence[FlowRecord], index: int) -> SubInterval | None:
    """A test's connections start together, so equal indexes cover the same time."""
    parts = [(record, record.intervals[index]) for record in records if index in record.intervals]
    if not parts:
        return None
    counts = [interval.counts for _, interval in parts]
    datagrams = sum(part.datagrams for part in counts)
    missing = sum(part.lost for part in counts)
    local_drops = sum(part.local_drops for part in counts)
    ce_marks = sum(part.ce_marks for part in counts)
    mbps = sum(
        to_mbps(interval.counts.ip_bytes(record.header_bytes), interval.duration_ns)
        for record, interval in parts
    )
    # The sender's holding time crosses the wire in whole milliseconds.
    rtt_min_ms, rtt_max_ms = _extremes_ms([part.round_trip for part in counts], 0)
    delays = [part.delay_variation for part in counts]
    delay_min_ms, delay_max_ms = _extremes_ms(delays, 3)
    samples = sum(delay.count for delay in delays)
    delay_sum_ms = sum(delay.sum_ns for delay in delays) / NS_PER_MS
    expected = datagrams + missing
    return SubInterval(
        number=index + 1,
        from_s=index * records[0].settings.sub_interval_ms / 1000,
        duration_s=round(min(interval.duration_ns for _, interval in parts) / NS_PER_S, 6),
        connections=len(parts),
        mbps=round(mbps, 4),
        loss_ratio=round((missing - local_drops) / expected, 9) if expected else None,
        datagrams=datagrams,
        lost=missing - local_drops,
        local_drops=local_drops if parts[0][0].received else None,
        reordered=sum(part.reordered for part in counts),
        duplicates=sum(part.duplicates for part in counts),
        ce_marks=ce_marks if records[0].settings.ce_threshold else None,
        rtt_min_ms=rtt_min_ms,
        rtt_max_ms=rtt_max_ms,
        delay_variation_min_ms=delay_min_ms,
        delay_variation_mean_ms=round(delay_sum_ms / samples, 3) if samples else None,
        delay_variation_max_ms=delay_max_ms,
        rtt_mean_ms=_mean_round_trip_ms([record for record, _ in parts], index),
        least_transit_ms=_least_transit_ms([record for record, _ in parts], index),
    )


def sum_sub_intervals(records: Sequence[FlowRecord]) -> list[SubInterval]:
    indexes = sorted({index for record in records for index in record.intervals})
    return [summed for index in indexes if (summed := sum_sub_interval(records, index))]


def is_whole(sub_interval: SubInterval, sub_interval_ms: int) -> bool:
    """A short or empty sub-interval is never a maximum."""
    least_ms = WHOLE_SHARE * sub_interval_ms
    return sub_interval.datagrams > 0 and sub_interval.duration_s * 1000 >= least_ms


def without_restart(
    sub_intervals: Sequence[SubInterval], restarted_at_s: int | None
) -> list[SubInterval]:
    """The second after a restart holds a ramp, which says nothing of the link."""
    return [each for each in sub_intervals if int(each.from_s) != restarted_at_s]


def end_s(sub_interval: SubInterval) -> float:
    return sub_interval.from_s + sub_interval.duration_s


def merged_mbps(parts: Sequence[SubInterval]) -> float:
    duration_s = sum([part.duration_s for part in parts])
    return round(sum([part.mbps * part.duration_s for part in parts]) / duration_s, 4)


def merged(parts: Sequence[SubInterval]) -> SubInterval:
    """Combines adjacent sub-intervals into one."""

    def known(name: str) -> list[float]:
        return [value for part in parts if (value := getattr(part, name)) is not None]

    duration_s = sum(part.duration_s for part in parts)
    datagrams, lost = sum(part.datagrams for part in parts), sum(part.lost for part in parts)
    local_drops = int(sum(known("local_drops")))
    expected = datagrams + lost + local_drops
    delay_sum_ms = sum((part.delay_variation_mean_ms or 0) * part.datagrams for part in parts)
    round_trips_ms = known("rtt_mean_ms")  # samples come evenly in time
    has_delays = datagrams and known("delay_variation_mean_ms")
    return SubInterval(
        number=parts[0].number,
        from_s=parts[0].from_s,
        duration_s=round(duration_s, 6),
        connections=min(part.connections for part in parts),
        mbps=merged_mbps(parts),
        loss_ratio=round(lost / expected, 9) if expected else None,
        datagrams=datagrams,
        lost=lost,
        local_drops=local_drops if known("local_drops") else None,
        reordered=sum(part.reordered for part in parts),
        duplicates=sum(part.duplicates for part in parts),
        ce_marks=int(sum(known("ce_marks"))) if known("ce_marks") else None,
        rtt_min_ms=min(known("rtt_min_ms"), default=None),
        rtt_max_ms=max(known("rtt_max_ms"), default=None),
        delay_variation_min_ms=min(known("delay_variation_min_ms"), default=None),
        delay_variation_mean_ms=round(delay_sum_ms / datagrams, 3) if has_delays else None,
        delay_variation_max_ms=max(known("delay_variation_max_ms"), default=None),
        rtt_mean_ms=round(sum(round_trips_ms) / len(round_trips_ms), 0) if round_trips_ms else None,
        least_transit_ms=min(known("least_transit_ms"), default=None),
    )


def offered_mbps(each: SubInterval) -> float:
    sent = each.datagrams + each.lost + (each.local_drops or 0)
    return each.mbps * sent / max(each.datagrams, 1)
