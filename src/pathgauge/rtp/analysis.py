"""From a capture file to its report."""

import os
from pathlib import Path
from typing import Protocol

from pathgauge.capture.frames import CutOff, Damaged, NotACapture, read_frames
from pathgauge.errors import Failure, UsageError
from pathgauge.registry.entries import find_entry
from pathgauge.registry.metrics import identity
from pathgauge.registry.results import Metric
from pathgauge.report import Caveat, MeasurementError, check_note
from pathgauge.rtp import caveats
from pathgauge.rtp.results import JitterBuffer, RtpReport, RtpStream
from pathgauge.rtp.settings import DEFAULT_BUFFER_S, REGISTERED_GMIN, Settings
from pathgauge.rtp.survey import Survey
from pathgauge.units import to_datetime

_INTERRUPTED = Failure("interrupted", "Reading was interrupted.", "Run it again for a full result.")
_PACKERS = {b"PK\3\4": "zip", b"\xfd7zX": "xz", b"\x28\xb5\x2f\xfd": "zstd", b"BZh9": "bzip2"}


class _Stop(Protocol):
    def is_set(self) -> bool: ...


def _not_a_capture(name: str, start: bytes) -> UsageError:
    message = f"{name} is not a pcap or pcapng capture." if start else f"{name} is empty."
    hint = "Give a file written by `tcpdump -w` or Wireshark, gzipped or not."
    if start in _PACKERS:
        hint = f"It looks like {_PACKERS[start]} data: unpack it first."
    return UsageError("not_a_capture", message, hint)


def _read(path: Path, name: str, survey: Survey, stop: _Stop | None) -> list[Caveat]:
    try:
        with path.open("rb") as file:
            for frame in read_frames(file):
                if stop and stop.is_set():
                    break
                survey.add(frame)
    except OSError as error:
        message = f"Cannot read {name}: {error.strerror}."
        raise UsageError("unreadable_file", message, "Check the path and permissions.") from None
    except NotACapture as error:
        raise _not_a_capture(name, error.args[0]) from None
    except CutOff:
        return [caveats.CUT_OFF]
    except Damaged as error:
        if survey.frames:
            return [caveats.damaged(str(error))]
        hint = "Capture or copy it again."
        raise UsageError("capture_damaged", f"{name} is damaged: {error}.", hint) from None
    return []


def _metric(index: int, stream: RtpStream, gmin: int) -> Metric:
    deviations = [] if gmin == REGISTERED_GMIN else [f"gmin is {gmin}, not {REGISTERED_GMIN}"]
    return Metric(
        **identity(find_entry("draft-11"), deviations),
        value=stream.discards.in_bursts if stream.discards else None,
        samples=sum(each.packets for each in stream.payload_types if each.clock_rate_hz),
        reliable=not stream.warnings,
        stream=index,
    )


def analyze_rtp(
    path: str | os.PathLike[str],
    *,
    jitter_buffer_s: float = DEFAULT_BUFFER_S,
    gmin: int = REGISTERED_GMIN,
    clock_rate_hz: int | None = None,
    port: int | None = None,
    note: str | None = None,
    masked: bool = False,
    stop: _Stop | None = None,
) -> RtpReport:
    """The packets that a fixed jitter buffer would discard in bursts, for each RTP stream.

    `clock_rate_hz` is for payload types without a standard rate. Raises UsageError for wrong
    arguments or a file that is no capture, and MeasurementError, whose `report` holds what was
    read, once the event `stop` is set.
    """
    settings = Settings(
        jitter_buffer_s=jitter_buffer_s, gmin=gmin, clock_rate_hz=clock_rate_hz, port=port
    )
    settings.check()
    check_note(note)
    name = os.fsencode(path).decode(errors="replace")  # JSON cannot hold a name that is not text
    survey = Survey(settings)
    warnings = [*_read(Path(path), name, survey, stop), *caveats.of_capture(survey)]
    if 0 < survey.frames == survey.troubles["unknown_link_type"]:
        message = f"{name} has link type {survey.unknown_link_type}, which pathgauge does not read."
        hint = "Capture on an Ethernet, loopback or raw IP interface, or with `tcpdump -i any`."
        raise UsageError("unknown_link_type", message, hint)
    spoiling = [each.code for each in warnings if each.code in caveats.SPOILING]
    streams = [each.finish(spoiling) for each in survey.finder.streams.values()]
    streams.sort(key=lambda stream: stream.started_at)
    warnings += caveats.of_streams(streams) if streams else [caveats.no_streams(port)]
    error = _INTERRUPTED if stop and stop.is_set() else None
    report = RtpReport(
        ok=error is None,
        error=error,
        started_at=to_datetime(survey.first_ns or 0),
        note=note,
        masked=masked,
        file=name,
        metrics=[_metric(index, stream, gmin) for index, stream in enumerate(streams)],
        warnings=warnings,
        jitter_buffer=JitterBuffer(nominal_s=jitter_buffer_s, maximum_s=2 * jitter_buffer_s),
        gmin=gmin,
        frames=survey.frames,
        streams=streams,
        xr_blocks=list(survey.xr_blocks),
    )
    if error:
        raise MeasurementError(report)
    return report
