"""From the probes and the load of one phase to its figures."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import median
from typing import NamedTuple

from pathgauge.base.statistics import percentile
from pathgauge.base.units import NS_PER_S, to_mbps
from pathgauge.metrics.capacity.analysis.timeline import (
    Timeline,
    between,
    build_timeline,
    mean_mbps,
)
from pathgauge.metrics.capacity.conditions import STATUS_PAYLOAD_BYTES
from pathgauge.metrics.capacity.filling import BOUND_MS
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.settings import Direction
from pathgauge.metrics.quality.results import PhaseName, QualityPhase, RoundTrips

_LEAST_SAMPLES = 20  # for a 95th percentile that is not simply the greatest value
# The ramp and its overshoot are left out: this long, and some round trips, but half a phase at most.
_RAMP_S, _RAMP_ROUND_TRIPS = 2.0, 8
_AT_BOUND_MS = 0.85 * BOUND_MS  # the load nears its bound slowly
_STANDING_QUEUE_MS, _STANDING_SHARE = 5, 0.25  # a queue this long, in this share of the reports
_RISE_FACTOR = 1.3  # from one second to the next: a ramp gains more, even on a satellite link
_RATE_SHARE = (
    0.9  # of the reports, or of the later rate; the rest can cost no more than a shaper's margin
)
_STALL_MARGIN_S = 0.5  # the probes see a stall up to a queue's delay later than the load does
_CUT_S = 1.0  # without any report before the end: more than the bound
_MAX_SHORTFALL = 0.1  # of the load that was due: more than late timers explain


class DelaySample(NamedTuple):
    """One Status PDU of the probe flow. Each one-way delay includes the offset between the clocks.

    The offset cancels in their sum, and in the rise of either above its idle value.
    """

    arrival_ns: int
    up_ms: float | None  # None if no probe arrived in its interval
    down_ms: float
    up_received: int
    up_lost: int
    down_lost: int  # Status PDUs missing before this one


def round_trips_ms(samples: Sequence[DelaySample]) -> list[float]:
    return [max(0, each.up_ms + each.down_ms) for each in samples if each.up_ms is not None]


def one_way_ms(samples: Sequence[DelaySample], way: Direction) -> list[float]:
    delays_ms = (each.down_ms if way == "down" else each.up_ms for each in samples)
    return [each for each in delays_ms if each is not None]


def _delays_ms(samples: Sequence[DelaySample]) -> tuple[list[float], ...]:
    return round_trips_ms(samples), one_way_ms(samples, "down"), one_way_ms(samples, "up")


def lost_probes(samples: Sequence[DelaySample], way: Direction) -> int:
    return sum(each.down_lost if way == "down" else each.up_lost for each in samples)


def one_way_loss_ratio(samples: Sequence[DelaySample], way: Direction) -> float:
    lost = lost_probes(samples, way)
    received = len(samples) if way == "down" else sum(each.up_received for each in samples)
    return lost / max(lost + received, 1)


def loss_ratio(down: Sequence[DelaySample], up: Sequence[DelaySample]) -> float:
    """There and back, from the samples for each direction."""
    return 1 - (1 - one_way_loss_ratio(down, "down")) * (1 - one_way_loss_ratio(up, "up"))


def has_enough(samples: Sequence[DelaySample]) -> bool:
    return len(round_trips_ms(samples)) >= _LEAST_SAMPLES


def ramp_s(idle: Sequence[DelaySample], duration_s: float) -> float:
    return min(_RAMP_S + _RAMP_ROUND_TRIPS * median(round_trips_ms(idle)) / 1000, duration_s / 2)


class Load:
    """One direction's load in one phase, less its stalls. `steady` also leaves out its ramp."""

    def __init__(
        self, record: FlowRecord, from_s: float, stalls_s: Sequence[tuple[float, float]] = ()
    ) -> None:
        self.record = record
        self._to_s = float(record.settings.duration_s)
        timeline = between(build_timeline([record], []), 0, self._to_s)
        self.whole: Timeline = [
            each
            for each in timeline
            if not any(a - _STALL_MARGIN_S < each.to_s < b + _STALL_MARGIN_S for a, b in stalls_s)
        ]
        self.steady = between(self.whole, from_s, self._to_s)
        self.mbps = mean_mbps(self.steady)
        self.was_cut_short = not self.steady or timeline[-1].to_s < self._to_s - _CUT_S

    @property
    def shows_rate(self) -> bool:
        """The link was full for so much of the time that the mean rate is its own."""
        queued = sum(each.queued for each in self.steady)
        has_settled = self.mbps > _RATE_SHARE * mean_mbps(self.steady[len(self.steady) // 2 :])
        return queued > _RATE_SHARE * len(self.steady) or (has_settled and not self.why_not_full())

    @property
    def feedback_mbps(self) -> float:
        """Of its Status PDUs, which share the other direction."""
        ip_bytes = STATUS_PAYLOAD_BYTES + self.record.header_bytes
        return to_mbps(ip_bytes * 1000 / self.record.settings.feedback_interval_ms, NS_PER_S)

    @property
    def is_at_bound(self) -> bool:
        return any((each.least_delay_ms or 0) >= _AT_BOUND_MS for each in self.steady)

    def why_not_full(self) -> str | None:
        trials, timeline = self.record.trials or [], self.steady
        queued = sum((each.least_delay_ms or 0) >= _STANDING_QUEUE_MS for each in timeline)
        has_queue = queued > _STANDING_SHARE * len(timeline)
        # A full buffer on the sender's own interface refuses load in place of dropping it.
        overflowed = any(each.lost for each in self.whole) or self.record.refused_sends
        if self.is_at_bound:
            return None
        if 2 * sum(each.local_drops for each in trials) > sum(each.lost for each in trials):
            return "this host could not receive it fast enough"
        if has_queue and overflowed:
            return None
        if sum(self.record.slots_missed) > _MAX_SHORTFALL * self.record.sent_ip_bytes:
            return "this host could not send it fast enough"
        before, last = (
            mean_mbps(between(timeline, self._to_s - s, self._to_s - s + 1)) for s in (2, 1)
        )
        if has_queue or last > _RISE_FACTOR * before:
            return "the phase ended too soon (raise --duration)"
        if not any(each.lost for each in timeline):
            return "a bandwidth limit, or the CPU at one end, held its rate"
        return None


def _rates_mbps(
    loads: Mapping[Direction, Load], probe_mbps: Mapping[Direction, float]
) -> Iterator[float | None]:
    """Down and up. The link carried our probes and feedback too, which matters on a slow one."""
    for way, own_mbps in probe_mbps.items():
        own_mbps += sum(load.feedback_mbps for other, load in loads.items() if other != way)
        yield round(loads[way].mbps + own_mbps, 3) if way in loads else None


def summarize_phase(
    name: PhaseName,
    samples: Sequence[DelaySample],
    idle: Sequence[DelaySample],
    loads: Mapping[Direction, Load],
    probe_mbps: Mapping[Direction, float],
    started_ns: int,
) -> QualityPhase:
    delays_ms = _delays_ms(samples)
    added_ms, down_ms, up_ms = (
        round(max(0, percentile(sorted(loaded), 95) - median(unloaded)), 1)
        for loaded, unloaded in zip(delays_ms, _delays_ms(idle), strict=True)
    )
    percentiles = {
        each: round(percentile(sorted(delays_ms[0]), float(each[1:].replace("_", "."))), 1)
        for each in RoundTrips.__struct_fields__
    }
    down_mbps, up_mbps = _rates_mbps(loads, probe_mbps)
    # With flow queueing the load can be at its bound while the probes never wait.
    waited_ms: dict[Direction, float] = {"down": down_ms, "up": up_ms}
    return QualityPhase(
        name=name,
        down_mbps=down_mbps,
        up_mbps=up_mbps,
        loss_ratio=round(loss_ratio(samples, samples), 6),
        round_trip_ms=RoundTrips(**percentiles),
        added_ms=added_ms,
        added_down_ms=down_ms,
        added_up_ms=up_ms,
        at_least=any(
            load.why_not_full() or (load.is_at_bound and waited_ms[way] >= _AT_BOUND_MS)
            for way, load in loads.items()
        ),
        samples=len(delays_ms[0]),
        from_s=round((samples[0].arrival_ns - started_ns) / NS_PER_S, 2),
        duration_s=round((samples[-1].arrival_ns - samples[0].arrival_ns) / NS_PER_S, 2),
    )
