"""An RTP report on the page."""

from collections.abc import Iterator

from pathgauge.captures.rtp.results import RtpReport, RtpStream
from pathgauge.output import words
from pathgauge.output.page import axes, plot
from pathgauge.output.page.figures import counted
from pathgauge.output.page.parts import Observed, Part, Remark, Table, Tile
from pathgauge.output.page.plot import Plot, Series
from pathgauge.output.page.trend import Trend
from pathgauge.output.probes.page import metric_tables, unreliable_remarks, warnings_of
from pathgauge.output.rtp.text import call_sentence, codec_text

TERMS = {
    "Jitter": "is RFC 3550's running estimate of how much the delay changes from packet to packet.",
    "A discard": "is a packet that arrived, but too late or too early for the jitter buffer.",
}
_MAX_PLOTTED = 24  # streams, which bounds the page's size


def observe(report: RtpReport) -> Observed:
    """Each file is a subject of its own, since the streams of two have nothing in common."""
    return Observed(f"RTP streams in {words.capture_name(report.file)}", [], warnings_of(report))


def _discarded(stream: RtpStream) -> int:
    return stream.discards.late + stream.discards.early if stream.discards else 0


def _row(index: int, stream: RtpStream) -> list[str]:
    return [
        f"{index}: {stream.source} to {stream.destination}",
        codec_text(stream),
        f"{stream.packets:,}",
        f"{stream.lost:,}",
        f"{_discarded(stream):,}" if stream.discards else words.MISSING,
        words.short_delay(stream.jitter_mean_s),
        words.short_delay(stream.jitter_max_s),
    ]


def _plots(index: int, stream: RtpStream) -> Iterator[Plot]:
    slices = [each for each in stream.slices if each.packets]
    if len(slices) < 2:  # one point shows no course
        return
    x = axes.linear(0, max((each.from_s for each in slices), default=0), "Time into the stream (s)")
    delays = [(e.from_s, None if e.variation_s is None else 1000 * e.variation_s) for e in slices]
    title = f"Stream {index}: delay variation"
    yield from plot.draw(title, "Above the least delay (ms)", x, [Series("", "first", delays)])
    lost = [(e.from_s, 100 * e.lost / (e.packets + e.lost)) for e in slices]
    discarded = [(e.from_s, 100 * e.discarded / (e.packets + e.lost)) for e in slices]
    series = [Series("Lost", "first", lost)]
    series += [Series("Discarded", "second", discarded)] if stream.discards else []
    yield from plot.draw(f"Stream {index}: loss and discards", "% of packets", x, series)


def _add_streams(part: Part, report: RtpReport) -> None:
    streams = list(enumerate(report.streams))
    expected = max(1, sum(each.expected for _, each in streams))
    lost, discarded = sum(e.lost for _, e in streams), sum(_discarded(e) for _, e in streams)
    part.verdict.append(
        f"In {counted(len(streams), 'stream')}, {lost:,} of {expected:,} packets were lost, and "
        f"a jitter buffer would discard {discarded:,}."
    )
    part.tiles += [
        Tile("Lost", words.percent(lost / expected), "never arrived", "first"),
        Tile("Discarded", words.percent(discarded / expected), "too late or too early", "second"),
    ]
    worst = sorted(streams, key=lambda e: -(e[1].lost + _discarded(e[1])) / max(1, e[1].expected))
    for index, stream in sorted(worst[:_MAX_PLOTTED], key=lambda each: each[0]):
        part.plots += _plots(index, stream)
    if len(streams) > _MAX_PLOTTED:
        text = f"The plots show the {_MAX_PLOTTED} streams with the most loss and discards."
        part.remarks.append(Remark("Plots", text))
    heading = ["Stream", "Codec", "Packets", "Lost", "Discarded", "Mean jitter", "Greatest jitter"]
    part.tables.append(Table("Streams", heading, [_row(*each) for each in streams]))
    if report.calls:
        part.tables.append(Table("Calls", ["Call"], [[call_sentence(e)] for e in report.calls]))


def describe(report: RtpReport) -> Part:
    part = Part(remarks=[Remark("Warning", each.message, "warning") for each in report.warnings])
    part.remarks += unreliable_remarks(report.metrics)
    if report.streams:
        _add_streams(part, report)
    part.tables += metric_tables(report.metrics, first_stream=0)
    return part


def describe_trend(part: Part, trend: Trend) -> None:
    part.tables = trend.tables([])
