"""Between a receiver's counts and the fields of a Status PDU (RFC 9946 §8.2)."""

from pathgauge.base.statistics import Spread
from pathgauge.base.units import NS_PER_MS, NS_PER_US
from pathgauge.metrics.capacity.counts import Counts, Interval, Totals
from pathgauge.metrics.capacity.record import Trial
from pathgauge.metrics.capacity.search import Feedback, Signal
from pathgauge.protocols.udpstp.messages import Status, SubIntervalReport

_HALF_MS_NS = NS_PER_MS // 2
_MAX_SUM_MS = 2**28  # udpst multiplies the sum by ten in 32 bits


def _ms(duration_ns: int) -> int:
    return (duration_ns + _HALF_MS_NS) // NS_PER_MS


def _delays(spread: Spread) -> tuple[int | None, int, int, int]:
    """Least, greatest, sum and count. A sum too large for its field shrinks with the count."""
    if not spread.count:
        return None, 0, 0, 0
    sum_ms, count = _ms(spread.sum_ns), spread.count
    if sum_ms >= _MAX_SUM_MS:
        shrink = sum_ms // _MAX_SUM_MS + 1
        sum_ms, count = sum_ms // shrink, max(1, count // shrink)
    return _ms(spread.min_ns), _ms(spread.max_ns), sum_ms, count


def _with_duplicates(counts: Counts) -> tuple[int, int]:
    if not counts.duplicates:
        return counts.datagrams, counts.payload_bytes
    received = counts.datagrams + counts.duplicates
    return received, counts.payload_bytes * received // max(counts.datagrams, 1)


def _without_duplicates(report: Status | SubIntervalReport) -> tuple[int, int]:
    if report.datagrams and not report.duplicates:
        return report.datagrams, report.payload_bytes
    unique = max(0, report.datagrams - report.duplicates)
    return unique, round(report.payload_bytes * unique / max(report.datagrams, 1))


def report_interval(interval: Interval, elapsed_ns: int, totals: Totals) -> SubIntervalReport:
    counts, round_trip = interval.counts, interval.counts.round_trip
    least_ms = _ms(totals.least_round_trip_ns or 0)
    datagrams, payload_bytes = _with_duplicates(counts)
    return SubIntervalReport(
        datagrams,
        payload_bytes,
        interval.duration_ns // NS_PER_US,
        counts.lost,
        counts.reordered,
        counts.duplicates,
        *_delays(counts.delay_variation),
        _ms(round_trip.min_ns) - least_ms if round_trip.count else None,
        _ms(round_trip.max_ns) - least_ms if round_trip.count else 0,
        _ms(elapsed_ns),
    )


def report_trial(number: int, trial: Counts, duration_ns: int, totals: Totals) -> Status:
    """The caller sets the flags, the rate and the sub-interval."""
    datagrams, payload_bytes = _with_duplicates(trial)
    min_ms, max_ms, sum_ms, count = _delays(trial.delay_variation)
    least_ms = variation_ms = None
    if totals.least_round_trip_ns is not None:
        least_ms = _ms(totals.least_round_trip_ns)
        if trial.round_trip.count:
            variation_ms = _ms(totals.latest_round_trip_ns or 0) - least_ms
    return Status(
        number=number,
        lost=trial.lost,
        reordered=trial.reordered,
        duplicates=trial.duplicates,
        least_transit_ms=_ms(totals.least_transit_ns),
        delay_min_ms=min_ms,
        delay_max_ms=max_ms,
        delay_sum_ms=sum_ms,
        delay_count=count,
        least_round_trip_ms=least_ms,
        round_trip_variation_ms=variation_ms,
        duration_us=duration_ns // NS_PER_US,
        datagrams=datagrams,
        payload_bytes=payload_bytes,
    )


def reported_feedback(status: Status, header_bytes: int) -> Feedback:
    datagrams, payload_bytes = _without_duplicates(status)
    mean_ms = status.delay_sum_ms / status.delay_count if status.delay_count else None
    return Feedback(
        lost=status.lost,
        disordered=status.reordered + status.duplicates,
        one_way_variation_ms=mean_ms,
        round_trip_variation_ms=status.round_trip_variation_ms,
        datagrams=status.datagrams,
        ce_marks=status.ce_marks,
        ip_bytes=payload_bytes + datagrams * header_bytes,
        duration_ns=status.duration_us * NS_PER_US,
        least_one_way_variation_ms=status.delay_min_ms or 0,
        most_one_way_variation_ms=status.delay_max_ms,
        least_round_trip_ms=status.least_round_trip_ms,
    )


def reported_trial(status: Status, signal: Signal, header_bytes: int, local_drops: int) -> Trial:
    least_ms, variation_ms = status.least_round_trip_ms, status.round_trip_variation_ms
    datagrams, payload_bytes = _without_duplicates(status)
    return Trial(
        status.number,
        status.duration_us * NS_PER_US,
        datagrams,
        payload_bytes + datagrams * header_bytes,
        status.lost,
        local_drops,
        status.delay_min_ms if status.delay_count else None,
        None if least_ms is None or variation_ms is None else least_ms + variation_ms,
        signal,
    )


def reported_interval(status: Status, counts_marks: bool) -> Interval:
    report = status.sub_interval
    counts = Counts(*_without_duplicates(report), report.lost, report.reordered, report.duplicates)
    counts.ce_marks = status.sub_interval_ce_marks if counts_marks else 0
    if report.delay_count and report.delay_min_ms is not None:
        counts.delay_variation = Spread(
            report.delay_count,
            report.delay_min_ms * NS_PER_MS,
            report.delay_max_ms * NS_PER_MS,
            report.delay_sum_ms * NS_PER_MS,
        )
    least_ms = status.least_round_trip_ms
    if least_ms is not None and report.round_trip_variation_min_ms is not None:
        # The wire has only the extremes.
        counts.round_trip.add((least_ms + report.round_trip_variation_min_ms) * NS_PER_MS)
        counts.round_trip.add((least_ms + report.round_trip_variation_max_ms) * NS_PER_MS)
    return Interval(status.sub_interval_number - 1, report.duration_us * NS_PER_US, counts)
