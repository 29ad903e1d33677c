"""The words for each warning."""

from collections.abc import Iterator, Sequence

from pathgauge.base.caveats import Caveat, WarningCode
from pathgauge.captures.reader.reading import Capture, name_some
from pathgauge.captures.rtp.finder import MAX_CANDIDATES, MAX_STREAMS
from pathgauge.captures.rtp.results import RtpStream
from pathgauge.captures.rtp.survey import MAX_XR_BLOCKS, Survey
from pathgauge.captures.sip.calls import MAX_CALLS

_OF_STREAMS: dict[WarningCode, str] = {
    "clock_rate_unknown": "the capture does not show the clock rate of a payload type, so those "
    "packets are not judged. Give --clock-rate TYPE=HZ, from the SDP's a=rtpmap line.",
    "clock_rate_mismatch": "the timestamps run at another rate than the given, announced or standard one, "
    "so the discards are unreliable. Check --clock-rate.",
    "events_only": "there are telephone events alone, and no media to discard.",
    "buffer_off_centre": "the delay crept out of the buffer, faster than a clock drifts: a queue "
    "grew or drained, or the sender's timing is wrong. Receivers differ in what that costs.",
    "sender_restart": "the sequence numbers started anew. The buffer did too, and any loss or "
    "discard at the break is not counted.",
    "stray_packets": "some sequence numbers fit nowhere, so those packets are not judged. One "
    "that was only very late is counted as lost.",
    "fragments": "some packets were fragmented. Each is counted and timed by its first fragment, "
    "though the rest may have come late or never.",
    "time_runs_backwards": "the capture's times run backwards, so its clock stepped or it is out "
    "of order. Wireshark's reordercap sorts a file.",
}
_OF_CAPTURES: dict[WarningCode, str] = {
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
_TOO_MANY_CALLS = Caveat(
    "too_many_calls",
    f"The SDP of at most {MAX_CALLS} calls is read, so later streams have no call and no codec. "
    "Wireshark's editcap splits a file.",
)


def no_streams(capture: Capture, survey: Survey, port: int | None) -> Caveat:
    sentences = [capture.contents()]
    if survey.calls.has_sip:
        count = len(survey.calls.dialogs)
        noun = "call" if count == 1 else "calls"
        sentences.append(f"It has SIP messages, and SDP for {count} {noun}.")
        sentences += ["Their media may take another path."] if count else []
    if count := survey.packets_on_other_ports:
        why = f"are not on port {port}" if port else "use a port below 1024, which needs --port"
        sentences.append(f"Packets that start like RTP but {why}: {count}.")
    sentences.append("A stream takes four RTP packets in sequence, over UDP.")
    return Caveat("no_streams", " ".join(sentences))


def of_capture(survey: Survey) -> Iterator[Caveat]:
    for code, message in _OF_CAPTURES.items():
        if count := survey.troubles[code]:
            yield Caveat(code, message.format(count))
    if survey.finder.has_too_many_streams:
        yield _TOO_MANY_STREAMS
    if survey.finder.has_too_many_candidates:
        yield _TOO_MANY_CANDIDATES
    if survey.calls.has_too_many:
        yield _TOO_MANY_CALLS


def of_streams(streams: Sequence[RtpStream]) -> Iterator[Caveat]:
    for code, message in _OF_STREAMS.items():
        if found := [at for at, stream in enumerate(streams) if code in stream.warnings]:
            yield Caveat(code, f"{name_some('stream', found)}, {message}")
    if found := [at for at, stream in enumerate(streams) if stream.timestamp_jumps]:
        message = "the timestamps jumped or changed rate, and the buffer was anchored anew."
        yield Caveat("timestamp_jump", f"{name_some('stream', found)}, {message}")
