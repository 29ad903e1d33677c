"""The words for each warning."""

from collections.abc import Iterator, Sequence

from pathgauge.report import Caveat
from pathgauge.rtp.finder import MAX_CANDIDATES, MAX_STREAMS
from pathgauge.rtp.results import RtpStream
from pathgauge.rtp.survey import MAX_XR_BLOCKS, Survey

# Faults of the capture that can falsify any stream's figures.
SPOILING = ("capture_damaged", "coarse_timestamps", "snap_length", "untimed_frames")

_NAMED_STREAMS = 8
_OF_STREAMS = {
    "clock_rate_unknown": "the capture does not show the clock rate of a payload type, so those "
    "packets are not judged. Give --clock-rate, from the SDP's a=rtpmap line.",
    "clock_rate_mismatch": "the timestamps run at another rate than the given or standard one, "
    "so the discards are unreliable. Check --clock-rate.",
    "events_only": "there are telephone events alone, and no media to discard.",
    "buffer_off_centre": "the delay moved far from the first packet's, by clock drift, a standing "
    "queue, a new route or a pause. A real receiver would adapt, and discard fewer.",
    "sender_restart": "the sequence numbers started anew. The buffer did too, and any loss or "
    "discard at the break is not counted.",
    "timestamp_jump": "the timestamps jumped or changed rate. The buffer started anew, and any "
    "discard that the jump would cause is not counted.",
    "stray_packets": "some sequence numbers fit nowhere, so those packets are not judged. One "
    "that was only very late is counted as lost.",
    "fragments": "some packets were fragmented. Each is counted and timed by its first fragment, "
    "though the rest may have come late or never.",
    "time_runs_backwards": "the capture's times run backwards, so its clock stepped or it is out "
    "of order. Wireshark's reordercap sorts a file.",
}
_OF_CAPTURES = {
    "coarse_timestamps": "Packets timed in steps of over 1 ms, too coarse for a jitter buffer: {}.",
    "snap_length": "Frames cut before the end of any RTP header, and so skipped: {}. Capture with "
    "a snap length of 128 or more.",
    "untimed_frames": "Frames skipped for having no time: {}.",
    "unknown_link_type": "Frames skipped for a link type that pathgauge does not read: {}.",
    "rtcp_unreadable": "RTCP packets that are encrypted, cut short or malformed, and so could "
    "hide XR blocks: {}.",
    "xr_invalid": "XR discard blocks dropped as RFC 7003 requires, for a wrong length or flag, or "
    "for no Measurement Information block: {}.",
    "too_many_xr_blocks": f"XR blocks left out, before the last {MAX_XR_BLOCKS}: {{}}.",
}
_TOO_MANY_STREAMS = Caveat(
    "too_many_streams", f"Only the first {MAX_STREAMS} streams are measured. Narrow it with --port."
)
_TOO_MANY_CANDIDATES = Caveat(
    "too_many_candidates",
    f"Over {MAX_CANDIDATES} flows looked like RTP at once, so a stream or its start may be missed. "
    "Narrow it with --port.",
)
CUT_OFF = Caveat(
    "capture_cut_off", "The file ends inside a record. The figures cover what came before it."
)


def damaged(how: str) -> Caveat:
    return Caveat("capture_damaged", f"Reading stopped early, as the file is damaged: {how}.")


def no_streams(port: int | None) -> Caveat:
    where = "Ports below 1024 need --port" if port is None else f"Only port {port} was read"
    return Caveat(
        "no_streams",
        f"A stream takes four RTP packets in sequence, directly over UDP. {where}.",
    )


def of_capture(survey: Survey) -> Iterator[Caveat]:
    for code, message in _OF_CAPTURES.items():
        if count := survey.troubles[code]:
            yield Caveat(code, message.format(count))
    if survey.finder.has_too_many_streams:
        yield _TOO_MANY_STREAMS
    if survey.finder.has_too_many_candidates:
        yield _TOO_MANY_CANDIDATES


def of_streams(streams: Sequence[RtpStream]) -> Iterator[Caveat]:
    for code, message in _OF_STREAMS.items():
        if found := [str(at) for at, stream in enumerate(streams) if code in stream.warnings]:
            more = f" and {len(found) - _NAMED_STREAMS} more" * (len(found) > _NAMED_STREAMS)
            named = ", ".join(found[:_NAMED_STREAMS]) + more
            yield Caveat(code, f"In stream{'s' * (len(found) > 1)} {named}, {message}")
