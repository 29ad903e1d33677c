"""A trace for a person: the findings, and then the hops.

The share of a hop's unanswered probes is never shown as loss: routers limit their answers.
"""

from collections.abc import Iterator, Sequence

from pathgauge.base.text import printable
from pathgauge.metrics.trace.results import Finding, Hop, Remark, TraceProgress, TraceReport
from pathgauge.output import words
from pathgauge.output.trace import marks

REMARKS: dict[Remark, tuple[str, str]] = {
    "silent": ("silent", "Such a hop does not answer probes. That is not loss."),
    "limits_answers": ("limits answers", "Such a hop answers only some probes. That is not loss."),
    "answers_slowly": (
        "answers slowly",
        "Later hops answer sooner, so such a hop's delay is not that of the path.",
    ),
    "in_tunnel": (
        "in a tunnel",
        "Such a hop's answers first travel to the tunnel's end, so its delay includes later links.",
    ),
}
_LEAST_ROOM = 15  # for the last column: an IPv4 address


def whole_percent(ratio: float | None) -> str:
    if ratio is None:
        return words.MISSING
    return "<1 %" if 0 < ratio < 0.005 else f"{100 * ratio:.0f} %"


def milliseconds(value_ms: float | None) -> str:
    return words.fixed(value_ms, 2 if (value_ms or 0) < 10 else 1)


def has_answers(report: TraceReport) -> bool:
    return any(each.answered for each in report.hops)


def finding_text(finding: Finding) -> str:
    probes = "1 probe" if finding.samples == 1 else f"{finding.samples} probes"
    return f"{finding.message} This rests on {probes}." if finding.samples else finding.message


def verdict(report: TraceReport) -> list[str]:
    """The findings, and what the probes could not have found."""
    sentences = [finding_text(each) for each in report.findings]
    found = {each.what for each in report.findings}
    if not found & {"loss", "delay"}:
        where = "on the path" if report.reached else f"up to hop {len(report.hops)}"
        sentences.append(f"No link {where} was found to lose packets or to add much delay.")
    if report.reached and (last := report.hops[-1].address) != report.address:
        sentences.append(
            f"The last answers came from {last}. That is another address of the target, or a "
            "firewall that answers in its place."
        )
    if not report.reached:
        sentences.append("The target did not answer, so the rest of the path is unchecked.")
        sentences += [] if "loss" in found else ["Without its answers, loss cannot be ruled out."]
    elif "loss" not in found and (least := report.detectable_loss_ratio):
        sentences.append(f"Loss under about {whole_percent(least)} may have gone unseen.")
    elif "loss" not in found:
        longer = "--duration 40" if report.duration_s < 30 else "a longer --duration"
        sentences.append(f"Too few probes were answered to rule out loss. For that, use {longer}.")
    return sentences


def remarks(report: TraceReport, verbose: bool = False) -> Iterator[tuple[str, str]]:
    present = {remark for hop in report.hops for remark in hop.remarks}
    yield from (pair for remark, pair in REMARKS.items() if remark in present)
    yield from marks.notes(report.marks) if report.marks else ()
    yield from (("warning", each.message) for each in report.warnings)
    counts = report.ignored
    if verbose or counts.cut_short or counts.foreign or counts.late:
        numbers = f"{counts.cut_short} cut short, {counts.foreign} foreign, {counts.late} late"
        yield "ignored", f"These ICMP messages are in no figure: {numbers}."


def labels(hop: Hop) -> list[str]:
    return [REMARKS[each][0] for each in hop.remarks]


def _identity_lines(hop: Hop, room: int) -> list[str]:
    """An address is never cut. A long name keeps its end, which says whose router it is."""
    name = printable(hop.name or "")
    pieces = [
        printable(hop.address or ""),
        name if len(name) <= room else "..." + name[3 - room :],
        *(f"or {printable(each)}" for each in hop.other_addresses),
        *(f"({each})" for each in labels(hop)),
    ]
    lines: list[str] = []
    for piece in filter(None, pieces):
        if lines and len(lines[-1]) + 1 + len(piece) <= room:
            lines[-1] += f" {piece}"
        else:
            lines.append(piece)
    return lines or [""]


def hop_lines(hops: Sequence[Hop], width: int = words.WIDTH) -> list[str]:
    rows = [
        [
            f"{each.hop:>3}",
            each.segment,
            milliseconds(each.median_ms),
            milliseconds(each.max_ms),
            whole_percent(each.loss_ratio),
        ]
        for each in hops
    ]
    heading, *figures = words.table([["hop", "segment", "RTT ms", "max ms", "loss"], *rows], 2)
    indent = len(heading) + 2
    lines = [f"{heading}  address"]
    for hop, row in zip(hops, figures, strict=True):
        first, *rest = _identity_lines(hop, max(width - indent, _LEAST_ROOM))
        lines += [f"{row}  {first}".rstrip(), *(" " * indent + each for each in rest)]
    return lines


def _details(report: TraceReport) -> list[str]:
    rows = [
        [f"{each.hop:>3}", str(each.sent), str(each.answered), milliseconds(each.min_ms)]
        for each in report.hops
    ]
    names = ["name", *(printable(each.name or words.MISSING) for each in report.hops)]
    table = words.table([["hop", "sent", "answered", "min ms"], *rows])
    return ["", *(f"{row}  {name}" for row, name in zip(table, names, strict=True))]


def run_facts(report: TraceReport) -> str:
    probes = sum(each.sent for each in report.hops)
    return f"{probes} {report.protocol.upper()} probes in {words.duration(report.duration_s)}"


def summary_lines(report: TraceReport, verbose: bool = False) -> list[str]:
    if not has_answers(report):
        return []
    lines = [line for sentence in verdict(report) for line in words.paragraph(sentence)]
    lines += ["", *hop_lines(report.hops), ""]
    if report.marks:
        table = words.table([["mark", "up", "down"], *marks.rows(report.marks)], 3)
        lines += [*map(printable, table), ""]
    for label, sentence in remarks(report, verbose):
        lines += words.paragraph(sentence, f"{label}: ")
    address = f" ({report.address})" if report.address not in (None, report.host) else ""
    lines += words.paragraph(f"{report.host}{address}", "target: ")
    lines += words.paragraph(
        f"{run_facts(report)}, from {words.moment(report.started_at)}", "run: "
    )
    if report.public_address:
        lines += words.paragraph(report.public_address, "public address: ")
    return lines + words.context_lines(report) + (_details(report) if verbose else [])


def short_finding(finding: Finding) -> str:
    size = {
        "loss": f"{whole_percent(finding.loss_ratio)} loss",
        "delay": f"{words.whole_ms(finding.added_ms)} of delay",
    }.get(finding.what, finding.what.upper())
    if finding.by_hop is None:
        return f"{size}, not located"
    start = f"hop {finding.after_hop}" if finding.after_hop else "this host"
    return f"{size} between {start} and hop {finding.by_hop}"


def progress_line(progress: TraceProgress) -> str:
    last = next((each for each in reversed(progress.hops) if each.answered), None)
    state = f"hop {last.hop} answers in {milliseconds(last.median_ms)} ms" if last else "no answer"
    found = "; ".join(map(short_finding, progress.findings)) or "no finding so far"
    return f"{progress.elapsed_s:>4.0f} s   {state}   {found}"


def live_lines(progress: TraceProgress, width: int) -> list[str]:
    """What matters most comes first, since a short window shows only the top."""
    title = f"round {progress.number}   {progress.elapsed_s:.0f} s"
    found = [short_finding(each) for each in progress.findings] or ["no finding so far"]
    return [title, *found, *hop_lines(progress.hops, width)]
