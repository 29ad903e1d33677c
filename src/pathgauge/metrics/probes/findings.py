"""From one sample of each stream to what a report says of them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from pathgauge.base.caveats import Caveat, checksum_errors
from pathgauge.base.errors import Failure
from pathgauge.base.units import ClockState
from pathgauge.metrics.probes import failures
from pathgauge.metrics.probes.metrics import doubts, evaluate
from pathgauge.metrics.probes.plan import Planned
from pathgauge.metrics.probes.probing import Sample
from pathgauge.metrics.probes.results import Metric, ProbeStream
from pathgauge.metrics.probes.streams import Context, resolved, summarize_stream


class Findings(NamedTuple):
    metrics: list[Metric]
    streams: list[ProbeStream]
    warnings: list[Caveat]
    failure: Failure | None


def _address_changed(change: str) -> Caveat:
    message = f"{change} The probes sent meanwhile count as lost."
    return Caveat("session_lost" if change == failures.SESSION_LOST else "address_changed", message)


def drop_warnings(overflows: int, damaged: int) -> Iterator[Caveat]:
    if overflows:
        message = f"This host's own socket dropped {overflows} replies: they count as lost."
        yield Caveat("local_drops", message)
    if damaged:
        yield checksum_errors(damaged)


def find(
    plan: Sequence[Planned],
    samples: Sequence[tuple[Sample, Context]],
    clock: ClockState,
    keeps_raw: bool,
) -> Findings:
    metrics: dict[int, Metric] = {}  # by their place in the plan
    streams: list[ProbeStream] = []
    warnings: list[Caveat] = []
    failure: Failure | None = None
    for sample, context in samples:
        probes = resolved(sample)
        stream = summarize_stream(sample, context, clock, keeps_raw)
        served = {at: each for at, each in enumerate(plan) if each.probes == stream.probes}
        for at, planned in served.items():
            metrics[at] = evaluate(planned, len(streams), stream, probes)
            if sample.changes and metrics[at].unit != "s":  # the address change caused the loss
                metrics[at] = replace(metrics[at], reliable=False)
        warnings += map(_address_changed, sample.changes)
        failure = failure or failures.silence(stream, sample)
        warnings += doubts([planned.entry for planned in served.values()], stream, probes)
        streams.append(stream)
    if not any(stream.sent for stream in streams):
        failure = failures.NO_SAMPLES
    in_order = [metrics[at] for at in sorted(metrics)]
    return Findings(in_order, streams, list(dict.fromkeys(warnings)), failure)
