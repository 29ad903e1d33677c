"""From a capture file to its report."""

from collections import defaultdict
from collections.abc import Mapping

from pathgauge.base.report import MeasurementError, check_note
from pathgauge.base.units import to_datetime
from pathgauge.captures.reader.reading import Source, Stop, read_capture
from pathgauge.captures.rtp import caveats
from pathgauge.captures.rtp.results import Call, JitterBuffer, RtpReport, RtpStream
from pathgauge.captures.rtp.settings import DEFAULT_BUFFER_S, REGISTERED_GMIN, Settings
from pathgauge.captures.rtp.survey import Survey
from pathgauge.captures.sip.calls import Calls
from pathgauge.metrics.probes.entries import find_entry
from pathgauge.metrics.probes.metrics import new_metric
from pathgauge.metrics.probes.results import Metric


def _calls(calls: Calls, streams: list[RtpStream]) -> list[Call]:
    indexes = defaultdict(list)
    for index, stream in enumerate(streams):
        if stream.call_id is not None:
            indexes[stream.call_id].append(index)
    return [
        Call(
            call_id=call_id,
            caller=dialog.caller,
            callee=dialog.callee,
            started_at=to_datetime(dialog.started_ns),
            streams=indexes[call_id],
        )
        for call_id, dialog in calls.dialogs.items()
        if call_id in indexes
    ]


def _metric(index: int, stream: RtpStream, gmin: int) -> Metric:
    deviations = [] if gmin == REGISTERED_GMIN else [f"gmin is {gmin}, not {REGISTERED_GMIN}"]
    return new_metric(
        find_entry("draft-11"),
        deviations,
        value=stream.discards.in_bursts if stream.discards else None,
        samples=sum(each.packets for each in stream.payload_types if each.clock_rate_hz),
        reliable=not stream.warnings,
        stream=index,
    )


def analyze_rtp(
    path: Source,
    *,
    jitter_buffer_s: float = DEFAULT_BUFFER_S,
    gmin: int = REGISTERED_GMIN,
    clock_rate_hz: int | Mapping[int | None, int] | None = None,
    port: int | None = None,
    note: str | None = None,
    masked: bool = False,
    stop: Stop | None = None,
) -> RtpReport:
    """The loss, the jitter and a jitter buffer's discards, for each RTP stream in a capture.

    `path` may also be an open binary file. `clock_rate_hz` is one rate for all dynamic payload
    types, or a rate for each type, in which the key None stands for the other dynamic ones.
    Raises UsageError for wrong arguments or a file that is no capture, and MeasurementError, whose
    `report` holds what was read, once the event `stop` is set.
    """
    if not isinstance(clock_rate_hz, Mapping):
        clock_rate_hz = {} if clock_rate_hz is None else {None: clock_rate_hz}
    settings = Settings(
        jitter_buffer_s=jitter_buffer_s, gmin=gmin, clock_rates_hz=clock_rate_hz, port=port
    )
    settings.check()
    check_note(note)
    survey = Survey(settings)
    capture = read_capture(path, False, survey.add, stop)
    survey.finder.add_announced()
    found = survey.finder.streams
    streams = [found.pop(key).finish(capture.spoiling) for key in list(found)]
    streams.sort(key=lambda stream: stream.started_at)
    warnings = [*capture.warnings, *caveats.of_capture(survey)]
    warnings += (
        caveats.of_streams(streams) if streams else [caveats.no_streams(capture, survey, port)]
    )
    report = RtpReport(
        ok=capture.error is None,
        error=capture.error,
        started_at=capture.started_at,
        file=capture.name,
        frames=capture.counts.total(),
        note=note,
        masked=masked,
        metrics=[_metric(index, stream, gmin) for index, stream in enumerate(streams)],
        warnings=warnings,
        jitter_buffer=JitterBuffer(nominal_s=jitter_buffer_s, maximum_s=2 * jitter_buffer_s),
        gmin=gmin,
        streams=streams,
        xr_blocks=list(survey.xr_blocks),
        calls=_calls(survey.calls, streams),
    )
    if capture.error:
        raise MeasurementError(report)
    return report
