"""From one sample of probes to its stream's counts, delays and timing."""

from collections import defaultdict
from collections.abc import Sequence

from msgspec import Struct

from pathgauge.base.units import NS_PER_S, ClockState, to_datetime, to_ns
from pathgauge.metrics.probes.direction import LossDirection, lost_at_end
from pathgauge.metrics.probes.drift import clock_drift
from pathgauge.metrics.probes.entries import Probes, TwampMode
from pathgauge.metrics.probes.probing import Probe, Sample
from pathgauge.metrics.probes.results import (
    Calibration,
    ProbeStream,
    ResponseCode,
    Singleton,
    Slice,
    Timing,
)
from pathgauge.metrics.probes.statistics import describe, to_s

_MAX_SLICES = 100  # enough for a plot, and keeps the report of a long run small
_OFF_SCHEDULE_NS = NS_PER_S // 10  # far above normal timer jitter, so only a stall exceeds it
# RFC 1035 §4.1.1 and RFC 2136 §2.2.
_RCODES = (
    "NOERROR FORMERR SERVFAIL NXDOMAIN NOTIMP REFUSED YXDOMAIN YXRRSET NXRRSET NOTAUTH NOTZONE"
)


class Context(Struct, kw_only=True):
    """What a stream's driver knows, apart from its samples."""

    probes: Probes
    source: str
    destination: str
    direction: LossDirection
    authenticated: bool = False
    calibration: Calibration | None = None
    twamp_mode: TwampMode | None = None


def resolved(sample: Sample) -> list[Probe]:
    """The probes before the first one that is still in flight.

    Keeping later replies would hide loss.
    """
    waiting = (at for at, each in enumerate(sample.probes) if not (each.reply or each.expired))
    return sample.probes[: next(waiting, None)]


def optional_s(value_ns: int | None) -> float | None:
    return None if value_ns is None else to_s(value_ns)


def success_ns(probe: Probe) -> int | None:
    """An answer with an error code is not lost, but is timed separately (RFC 8912 §6.3.1)."""
    return None if probe.reply and probe.reply.rcode else probe.round_trip_ns


def _singleton(probe: Probe) -> Singleton:
    return Singleton(
        sequence=probe.sequence,
        time=to_datetime(probe.wall_ns),
        lost=probe.reply is None,
        round_trip_s=optional_s(probe.round_trip_ns),
        one_way_s=optional_s(probe.one_way_ns),
        holding_s=optional_s(probe.holding_ns),
        rcode=probe.reply.rcode if probe.reply else None,
        truncated=bool(probe.reply and probe.reply.truncated),
    )


def _slices(probes: Sequence[Probe]) -> list[Slice]:
    groups: defaultdict[int, list[Probe]] = defaultdict(list)
    span_ns = probes[-1].sent_ns - probes[0].sent_ns if probes else 0
    length_ns = (span_ns // (_MAX_SLICES * NS_PER_S) + 1) * NS_PER_S
    for probe in probes:
        groups[(probe.sent_ns - probes[0].sent_ns) // length_ns].append(probe)
    return [
        Slice(
            from_s=to_s(index * length_ns),
            sent=len(group),
            lost=sum(probe.reply is None for probe in group),
            median_s=delays.median_s if (delays := describe(map(success_ns, group))) else None,
            max_s=delays.max_s if delays else None,
        )
        for index, group in groups.items()
    ]


def _response_codes(probes: Sequence[Probe]) -> list[ResponseCode]:
    times_ns: defaultdict[int, list[int | None]] = defaultdict(list)
    for probe in probes:
        if probe.reply and probe.reply.rcode is not None:
            times_ns[probe.reply.rcode].append(probe.round_trip_ns)
    names = dict(enumerate(_RCODES.split()))
    return [
        ResponseCode(rcode=rcode, name=names.get(rcode, f"RCODE{rcode}"), round_trip=delays)
        for rcode in sorted(times_ns)
        if (delays := describe(times_ns[rcode]))
    ]


def _timing(probes: Sequence[Probe], skipped: int, clock: ClockState) -> Timing:
    lateness = describe(probe.lateness_ns for probe in probes)
    lag = describe(probe.lag_ns for probe in probes)
    errors_ns = [probe.reflection.clock_error_ns for probe in probes if probe.reflection]
    known_ns = [error_ns for error_ns in errors_ns if error_ns is not None]
    drift = clock_drift(probes)
    return Timing(
        timestamps="kernel" if lag and 2 * lag.samples > len(probes) else "user",
        lateness_mean_s=lateness.mean_s if lateness else None,
        lateness_max_s=lateness.max_s if lateness else None,
        off_schedule=skipped + sum(probe.lateness_ns > _OFF_SCHEDULE_NS for probe in probes),
        send_lag_s=lag.p95_s if lag else None,
        own_clock_error_s=to_s(clock.error_ns) if clock.synchronised else None,
        peer_clock_error_s=to_s(max(known_ns)) if known_ns and known_ns == errors_ns else None,
        time_offset_s=optional_s(clock.offset_ns),
        clock_drift_ppm=None if drift is None else round(drift * 1e6, 4),
    )


def summarize_stream(sample: Sample, context: Context, clock: ClockState, raw: bool) -> ProbeStream:
    probes = resolved(sample)
    lost = sum(probe.reply is None for probe in probes)
    forward, timing = None, _timing(probes, sample.skipped, clock)
    if context.probes.protocol in ("stamp", "twamp"):
        is_synchronised = None not in (timing.own_clock_error_s, timing.peer_clock_error_s)
        timeout_ns = to_ns(context.probes.timeout_s)
        forward = context.direction.forward_lost(sample, probes, timeout_ns, is_synchronised)
    hop_limits = [probe.reflection.hop_limit for probe in probes if probe.reflection]
    source, destination = sample.ends or (context.source, context.destination)
    return ProbeStream(
        probes=context.probes,
        authenticated=context.authenticated,
        twamp_mode=context.twamp_mode,
        source=source,
        destination=destination,
        started_at=to_datetime(sample.from_wall_ns),
        ended_at=to_datetime(sample.to_wall_ns),
        first_sequence=sample.first_sequence,
        sent=len(probes),
        received=len(probes) - lost,
        lost=lost,
        lost_forward=forward,
        lost_return=None if forward is None else lost - forward,
        lost_at_end=lost_at_end(probes),
        late=len(sample.late),
        duplicates=sample.duplicates,
        unmatched=sample.unmatched,
        unresolved=len(sample.probes) - len(probes),
        round_trip=describe(map(success_ns, probes)),
        one_way=describe(probe.one_way_ns for probe in probes),
        holding=describe(probe.holding_ns for probe in probes),
        reflected_hop_limit=hop_limits[-1] if hop_limits else None,
        response_codes=_response_codes(probes),
        timing=timing,
        calibration=context.calibration,
        slices=_slices(probes),
        singletons=list(map(_singleton, probes)) if raw else None,
        truncated=sum(probe.reply.truncated for probe in probes if probe.reply),
    )
