"""An RTP report for a person."""

from collections.abc import Iterator

from pathgauge.captures.rtp.results import Call, PayloadType, RtpReport, RtpStream, XrBlock
from pathgauge.output import words


def _ssrc(ssrc: int) -> str:
    return f"0x{ssrc:08x}"


def _answers(report: RtpReport) -> list[str]:
    rows = [["Stream", "SSRC", "Discarded in bursts", "In gaps", "Lost", "Packets", "Jitter"]]
    for metric, stream in zip(report.metrics, report.streams, strict=True):
        value, in_gaps = "no figure", words.MISSING
        if found := stream.discards:
            value = f"{found.in_bursts}" + ("" if metric.reliable else " (unreliable)")
            in_gaps = str(found.in_gaps)
        counts = (value, in_gaps, str(stream.lost), str(stream.packets))
        rows.append(
            [str(metric.stream), _ssrc(stream.ssrc), *counts, words.short_delay(stream.jitter_s)]
        )
    return words.table(rows, 2)


def _payload(kind: PayloadType) -> str:
    if kind.clock_rate_hz is None:
        clock = "telephone events" if kind.clock_source == "events" else "clock rate unknown"
        return f"{kind.number} ({clock})"
    source = {"static": "", "sdp": ", from SDP"}.get(kind.clock_source, f", {kind.clock_source}")
    return (
        f"{kind.number} ({f'{kind.codec}, ' if kind.codec else ''}{kind.clock_rate_hz} Hz{source})"
    )


def codec_text(stream: RtpStream) -> str:
    media = [each for each in stream.payload_types if each.clock_source != "events"]
    return ", ".join(each.codec or f"type {each.number}" for each in media) or "telephone events"


def call_sentence(call: Call) -> str:
    noun = "streams" if len(call.streams) > 1 else "stream"
    streams = f"{noun} {', '.join(map(str, call.streams))}"
    return f"{call.caller} to {call.callee} at {words.moment(call.started_at)}: {streams}"


def _facts(stream: RtpStream, verbose: bool) -> Iterator[str]:
    span_s = (stream.ended_at - stream.started_at).total_seconds()
    yield f"{span_s:.1f} s, payload type {', '.join(map(_payload, stream.payload_types))}"
    if stream.jitter_s is not None:
        mean, most = (words.short_delay(e) for e in (stream.jitter_mean_s, stream.jitter_max_s))
        yield f"jitter: mean {mean}, greatest {most}"
    counts = {
        "duplicates": stream.duplicates,
        "reordered": stream.reordered,
        "strays": stream.strays,
        "restarts": stream.restarts,
        "timestamp jumps": stream.timestamp_jumps,
        "buffer moves": stream.buffer_moves,
    }
    if found := stream.discards:
        counts = {
            "late": found.late,
            "early": found.early,
            "bursts": found.bursts,
            "expected in bursts": found.expected_in_bursts,
        } | counts
    if verbose:
        counts |= {"expected": stream.expected, "suppressed in silence": stream.suppressed}
    yield ", ".join(f"{name} {count}" for name, count in counts.items() if count or verbose)
    if verbose:
        yield f"{words.moment(stream.started_at)} to {words.moment(stream.ended_at)}"


def _xr_sentence(block: XrBlock) -> str:
    span = (
        f"all {block.cumulative_s:.1f} s" if block.cumulative else f"{block.interval_s:.1f} s alone"
    )
    return (
        f"{_ssrc(block.ssrc)}: discarded in bursts {block.discarded_in_bursts}, expected in bursts "
        f"{block.expected_in_bursts}, Gmin {block.gmin}, over {span}; from {block.source} at "
        f"{words.moment(block.time)}"
    ).replace("_", " ")


def _xr_lines(blocks: list[XrBlock], verbose: bool) -> list[str]:
    latest = {(block.reporter_ssrc, block.ssrc, block.cumulative): block for block in blocks}
    shown = blocks if verbose else list(latest.values())
    which = f" (the latest of {len(blocks)}; -v lists all)" if len(shown) < len(blocks) else ""
    lines = ["", *words.paragraph(f"RTCP-XR from the endpoints, by their own buffers{which}:")]
    return lines + [line for each in shown for line in words.paragraph(_xr_sentence(each), "  ")]


def _method(report: RtpReport) -> list[str]:
    if not report.metrics or not (buffer := report.jitter_buffer):
        return []
    metric = report.metrics[0]
    lines = words.paragraph(
        f"{buffer.policy}, {buffer.nominal_s * 1000:g} ms of delay, holding at most "
        f"{buffer.maximum_s * 1000:g} ms. Gmin {report.gmin}.",
        "buffer: ",
    )
    if metric.custom:
        return lines + words.paragraph(
            f"Not as registered: {'; '.join(metric.deviations)}.", "custom: "
        )
    return [*lines, f"entry {metric.entry}: {metric.name}"]


def summary_lines(report: RtpReport, verbose: bool = False) -> list[str]:
    lines = _answers(report) if report.streams else ["No RTP stream was found."]
    for index, stream in enumerate(report.streams):
        lines += ["", *words.paragraph(f"{stream.source} to {stream.destination}", f"{index}: ")]
        lines += [line for each in _facts(stream, verbose) for line in words.paragraph(each, "   ")]
    if report.calls:
        lines.append("")
    lines += [line for e in report.calls for line in words.paragraph(call_sentence(e), "call: ")]
    if report.xr_blocks:
        lines += _xr_lines(report.xr_blocks, verbose)
    lines.append("")
    for warning in report.warnings:
        lines += words.paragraph(warning.message, "warning: ")
    return lines + _method(report) + words.capture_lines(report)
