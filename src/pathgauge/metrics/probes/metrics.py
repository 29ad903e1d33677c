"""From a stream's sample to the value of each entry, and the reasons not to trust one."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from msgspec.structs import replace

from pathgauge.base.caveats import Caveat
from pathgauge.base.units import NS_PER_MS, to_datetime
from pathgauge.metrics.probes.entries import RegistryEntry
from pathgauge.metrics.probes.plan import Planned
from pathgauge.metrics.probes.probing import Probe
from pathgauge.metrics.probes.results import Metric, ProbeStream, RawValue
from pathgauge.metrics.probes.statistics import describe, percent
from pathgauge.metrics.probes.streams import optional_s, success_ns

# Any host may send a few probes late. Above this share, the stream is not the registered one.
_MAX_OFF_SCHEDULE_SHARE = 0.05
# A smaller change of clock offset can be timestamp noise. A larger one distorts one-way delay.
_MAX_CLOCK_CHANGE_NS = NS_PER_MS
_MAX_DRIFT_NS = 100_000  # over a run. Synchronised clocks seldom agree more closely than this.

_UNSYNCHRONISED = Caveat(
    "clocks_not_synchronised",
    "One-way delay is unreliable: the two ends do not both report synchronised clocks, so it "
    "includes the offset between them, and can be negative. Round-trip times and delay variation "
    "are not affected.",
)
_CLOCKS_WRONG = Caveat(
    "clocks_disagree",
    "One-way delay is unreliable: both ends claim synchronised clocks, yet it is negative or longer "
    "than the round trip. The offset between the clocks is larger than the delay of the path.",
)
_CLOCK_MOVED = Caveat(
    "clock_step",
    "A clock stepped or changed its rate during the run, so one-way delay and its variation are unreliable. "
    "Round-trip times are not affected.",
)
_DRIFTED = Caveat(
    "clock_drift",
    "One-way delay is unreliable: the two clocks run at different rates. Delay variation is "
    "corrected for that, and round-trip times are not affected.",
)
_NO_LATER_REPLY = Caveat(
    "loss_direction_unknown",
    "No reply came after the last lost probes, so they may have been lost in either direction.",
)
_NO_DIRECTION = Caveat(
    "loss_direction_unknown",
    "The reflector's numbers do not tell forward loss from return loss.",
)
_BAD_HOLDING = Caveat(
    "holding_time_impossible",
    "The reflector claimed holding times that cannot be true. Those round trips include it.",
)
_UNEQUAL = Caveat("unequal_sizes", "The reflector's replies are not the size of the probes.")
NO_PROBES = Caveat("no_samples", "No probe fell within the run. Raise --duration.")


def new_metric(
    entry: RegistryEntry,
    deviations: list[str],
    *,
    value: float | None,
    samples: int,
    stream: int,
    reliable: bool = True,
    timing_error_s: float | None = None,
    raw: list[RawValue] | None = None,
    minimum_at: datetime | None = None,
) -> Metric:
    """With any deviation it is a custom metric, which may not bear the entry's id and name."""
    return Metric(
        id=None if deviations else entry.id,
        name=f"custom_{entry.quantity}_{entry.statistic}" if deviations else entry.name,
        value=value,
        unit=entry.unit,
        custom=bool(deviations),
        deviations=deviations,
        entry=entry.key,
        quantity=entry.quantity,
        statistic=entry.statistic,
        samples=samples,
        reliable=reliable,
        timing_error_s=timing_error_s,
        stream=stream,
        raw=raw,
        minimum_at=minimum_at,
    )


def _pairs_ns(probes: Sequence[Probe]) -> list[tuple[int, int]]:
    pairs = ((probe.one_way_ns, probe.round_trip_ns) for probe in probes)
    return [(one_way, rtt) for one_way, rtt in pairs if one_way is not None and rtt is not None]


def _drift_ns(stream: ProbeStream, probes: Sequence[Probe], probe: Probe) -> int:
    """How far the clocks had moved apart by the time of the probe."""
    return round((stream.timing.clock_drift_ppm or 0) * (probe.sent_ns - probes[0].sent_ns) / 1e6)


def _steady_one_way_ns(stream: ProbeStream, probes: Sequence[Probe]) -> list[int | None]:
    return [
        None if each.one_way_ns is None else each.one_way_ns - _drift_ns(stream, probes, each)
        for each in probes
    ]


def _downstream_variation_s(stream: ProbeStream, probes: Sequence[Probe]) -> float | None:
    """The 95th percentile. A reply's delay is unknown without the reflector's holding time."""
    delays_ns = [
        (probe.round_trip_ns or 0) - one_way_ns
        for probe, one_way_ns in zip(probes, _steady_one_way_ns(stream, probes), strict=True)
        if one_way_ns is not None and probe.holding_ns is not None
    ]
    least_ns = min(delays_ns, default=0)
    variation = describe(each - least_ns for each in delays_ns)
    return variation.p95_s if variation else None


def _clock_moved(stream: ProbeStream, probes: Sequence[Probe]) -> bool:
    """Whether a clock moved in a way that a steady drift does not explain.

    Each probe bounds the offset between the two clocks to within its round trip, and a constant
    offset fits all of those bounds.
    """
    own_offsets_ns = [probe.wall_ns - probe.sent_ns for probe in probes] or [0]
    if max(own_offsets_ns) - min(own_offsets_ns) > _MAX_CLOCK_CHANGE_NS:
        return True
    steady = zip(_steady_one_way_ns(stream, probes), probes, strict=True)
    pairs = [(one_way, e.round_trip_ns or 0) for one_way, e in steady if one_way is not None]
    least_ns = min((one_way for one_way, _ in pairs), default=0)
    return any(one_way - rtt > least_ns + _MAX_CLOCK_CHANGE_NS for one_way, rtt in pairs)


def _one_way_warning(stream: ProbeStream, probes: Sequence[Probe]) -> Caveat | None:
    if None in (stream.timing.own_clock_error_s, stream.timing.peer_clock_error_s):
        return _UNSYNCHRONISED
    if probes and abs(_drift_ns(stream, probes, probes[-1])) > _MAX_DRIFT_NS:
        return _DRIFTED
    is_possible = all(0 <= one_way <= round_trip for one_way, round_trip in _pairs_ns(probes))
    return None if is_possible else _CLOCKS_WRONG


def _timing_error_s(stream: ProbeStream, is_one_way: bool) -> float | None:
    """The calibrated error, or else this host's send lag as an estimate of it."""
    timing, measured = stream.timing, stream.calibration
    host_s = measured.systematic_s + measured.random_high_s if measured else timing.send_lag_s
    parts = [host_s, *((timing.own_clock_error_s, timing.peer_clock_error_s) if is_one_way else ())]
    return None if None in parts else round(sum(part or 0 for part in parts), 9)


def _raw(probes: Sequence[Probe], values: Sequence[float | None]) -> list[RawValue]:
    return [
        RawValue(to_datetime(probe.wall_ns), value, probe.reply.rcode if probe.reply else None)
        for probe, value in zip(probes, values, strict=True)
    ]


def _loss(planned: Planned, index: int, stream: ProbeStream, probes: Sequence[Probe]) -> Metric:
    entry, value, raw = planned.entry, None, None
    if entry.statistic == "raw":
        raw = _raw(probes, [int(probe.reply is None) for probe in probes])
    else:
        lost = stream.lost if entry.quantity == "round_trip_loss" else stream.lost_forward
        value = percent(lost, stream.sent)
    return new_metric(
        entry, planned.deviations, value=value, samples=stream.sent, stream=index, raw=raw
    )


def _delay(planned: Planned, index: int, stream: ProbeStream, probes: Sequence[Probe]) -> Metric:
    entry, reliable, minimum_at = planned.entry, True, None
    if entry.quantity == "round_trip":
        values_ns, delays = [probe.round_trip_ns for probe in probes], stream.round_trip
    else:
        values_ns, delays = [probe.one_way_ns for probe in probes], stream.one_way
        is_unreliable = entry.quantity == "one_way" and _one_way_warning(stream, probes)
        reliable = not is_unreliable and not _clock_moved(stream, probes)
    if entry.quantity == "variation" and delays:  # RFC 5481 §4.2: above the least of the run
        values_ns = _steady_one_way_ns(stream, probes)
        least_ns = min(value for value in values_ns if value is not None)
        minimum_at = to_datetime(probes[values_ns.index(least_ns)].wall_ns)
        values_ns = [None if value is None else value - least_ns for value in values_ns]
        delays = describe(values_ns)
    if entry.statistic == "raw":
        value, samples = None, stream.sent
    elif delays:
        value, samples = getattr(delays, f"{entry.statistic}_s"), delays.samples
    else:
        value, samples = None, 0
    return new_metric(
        entry,
        planned.deviations,
        value=value,
        samples=samples,
        stream=index,
        reliable=reliable,
        timing_error_s=_timing_error_s(stream, entry.quantity == "one_way"),
        raw=_raw(probes, list(map(optional_s, values_ns))) if entry.with_raw else None,
        minimum_at=minimum_at,
    )


def _schedule_deviations(stream: ProbeStream) -> list[str]:
    """A stream that this host could not send on schedule deviates from the registry entry."""
    missed = stream.timing.off_schedule
    deviation = f"{missed} probes were off schedule, since this host stalled"
    return [deviation] if missed > _MAX_OFF_SCHEDULE_SHARE * stream.sent else []


def evaluate(planned: Planned, index: int, stream: ProbeStream, probes: Sequence[Probe]) -> Metric:
    planned = replace(planned, deviations=planned.deviations + _schedule_deviations(stream))
    measure = _delay if planned.entry.unit == "s" else _loss
    metric = measure(planned, index, stream, probes)
    if metric.quantity == "variation":
        return replace(metric, downstream_value=_downstream_variation_s(stream, probes))
    return metric


def doubts(
    entries: Sequence[RegistryEntry], stream: ProbeStream, probes: Sequence[Probe]
) -> Iterator[Caveat]:
    """The warnings for one stream and the entries that it serves."""
    quantities = {entry.quantity for entry in entries}
    reflected = [probe for probe in probes if probe.reflection]
    if not probes:
        yield NO_PROBES
    if reflected and "one_way" in quantities and (warning := _one_way_warning(stream, probes)):
        yield warning
    if quantities & {"one_way", "variation"} and _clock_moved(stream, probes):
        yield _CLOCK_MOVED
    if reflected and stream.lost_forward is None and "one_way_loss" in quantities:
        yield _NO_LATER_REPLY if stream.lost_at_end else _NO_DIRECTION
    if any(probe.holding_ns is None for probe in reflected):
        yield _BAD_HOLDING
    if any(probe.reflection and not probe.reflection.same_size for probe in probes):
        yield _UNEQUAL
    if errors := sum(probe.reply is not None and success_ns(probe) is None for probe in probes):
        message = (
            f"{errors} answers had an error code. They are timed separately, and are not loss."
        )
        yield Caveat("error_codes", message)
    if stream.truncated:
        message = (
            f"{stream.truncated} of {stream.received} answers were truncated. A client would ask "
            "again by TCP, so a whole look-up takes longer than the times shown."
        )
        yield Caveat("truncated", message)
