"""Latency and DNS on the page: one run in full, and the trend of many."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from pathgauge.base.caveats import Caveat
from pathgauge.metrics.probes.results import DnsReport, Metric, ProbeReport, ProbeStream
from pathgauge.output import words
from pathgauge.output.page import axes, figures, plot
from pathgauge.output.page.figures import Figure, counted
from pathgauge.output.page.parts import Key, Observed, Part, Remark, Table, Tile
from pathgauge.output.page.plot import Plot, Series
from pathgauge.output.page.trend import Line, Trend
from pathgauge.output.probes.registry_text import label, stream_words
from pathgauge.output.probes.text import figure_rows, remarks, stream_facts

TERMS = {
    "Registry entries": "are the IETF's fixed recipes for a metric (RFC 8912 and its draft). "
    "A custom metric departs from its recipe.",
}
MOST_STREAMS = 12  # more than the registry has
_UNRELIABLE = Caveat("unreliable", "A figure is marked as unreliable.")


def describe(report: ProbeReport) -> Part:
    part = Part(tables=metric_tables(report.metrics))
    for name, sentence in remarks(report):
        part.remarks.append(
            Remark(name.title(), sentence, "warning" if name == "warning" else "plain")
        )
    part.remarks += unreliable_remarks(report.metrics)
    streams = list(zip(stream_names(report), report.streams, strict=True))[:MOST_STREAMS]
    if report.ok and streams:
        _add_answer(part, report, f" ({streams[0][0]})" if len(streams) > 1 else "")
    for name, stream in streams:
        part.plots += _plots(stream, f": {name}" if len(streams) > 1 else "")
    rows = [
        [f"{stream.source} to {stream.destination}", "; ".join(stream_facts(stream))]
        for _, stream in streams
    ]
    part.tables += [Table("Probes", ["Path", "What was seen"], rows)] if rows else []
    return part


def unreliable_remarks(metrics: list[Metric]) -> list[Remark]:
    names = dict.fromkeys(label(e.quantity, e.statistic) for e in metrics if not e.reliable)
    return [Remark("Unreliable", f"Do not quote: {'; '.join(names)}.", "warning")] if names else []


def metric_tables(metrics: list[Metric], first_stream: int = 1) -> list[Table]:
    has_streams = len({metric.stream for metric in metrics}) > 1
    rows = [
        [
            name.capitalize() + (f" (stream {each.stream + first_stream})" if has_streams else ""),
            value,
            entry,
        ]
        for each in metrics
        for name, value, entry in figure_rows(each, each.entry)
    ]
    return [Table("Metrics", ["Metric", "Value", "Registry entry"], rows)] if rows else []


def _add_answer(part: Part, report: ProbeReport, which: str) -> None:
    stream, known = report.streams[0], stream_figures(report, 0)
    noun = "queries" if stream.probes.protocol == "dns" else "probes"
    if "median" in known:
        median, p95 = (known[name].text(figures.delay) for name in ("median", "p95"))
        part.verdict.append(f"A round trip typically took {median}, and 95 % took {p95} or less.")
        part.tiles.append(Tile("Typical round trip", median, "the median", "first"))
        part.tiles.append(Tile("Slow round trip", p95, "the 95th percentile", "second"))
    if "loss" in known:
        share = f"{stream.lost:,} of {stream.sent:,} {noun}"
        part.verdict.append(f"{share}{which} went unanswered.")
        part.tiles.append(Tile("Loss", known["loss"].text(figures.loss), share))


def _plots(stream: ProbeStream, suffix: str) -> Iterator[Plot]:
    def in_ms(value_s: float | None) -> float | None:
        return None if value_s is None else 1000 * value_s

    slices = stream.slices
    x = axes.linear(0, max((each.from_s for each in slices), default=0), "Time into the run (s)")
    delays = [
        Series("Median", "first", [(each.from_s, in_ms(each.median_s)) for each in slices]),
        Series("Longest", "second", [(each.from_s, in_ms(each.max_s)) for each in slices]),
    ]
    yield from plot.draw(f"Delay{suffix}", "Round trip (ms)", x, delays, wide=True)
    losses = [(each.from_s, 100 * each.lost / each.sent if each.sent else None) for each in slices]
    yield from plot.draw(f"Loss{suffix}", "% of probes", x, [Series("", "first", losses)])
    if stream.round_trip and 1 < len(ranks_s := stream.round_trip.percentiles_s) <= 101:
        points = [(1000 * s, 100 * at / (len(ranks_s) - 1)) for at, s in enumerate(ranks_s)]
        yield from plot.cumulative(
            f"Delay distribution{suffix}",
            "answers",
            [Series("", "first", points)],
            "Further left is faster, and steeper is steadier.",
        )


def stream_names(report: ProbeReport) -> list[str]:
    """A distinct name for each stream, so that no two share a line in a plot."""
    names, seen = [], Counter[str]()
    for stream in report.streams:
        dscp = stream.probes.dscp
        name = stream_words(stream.probes) + (f", DSCP {dscp}" if dscp else "")
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


def stream_figures(report: ProbeReport, index: int) -> dict[str, Figure]:
    stream, figures = report.streams[index], {}
    unreliable = {
        each.quantity for each in report.metrics if each.stream == index and not each.reliable
    }
    if (delays := stream.round_trip) and "round_trip" not in unreliable:
        figures = {"median": Figure(1000 * delays.median_s), "p95": Figure(1000 * delays.p95_s)}
    if stream.sent and "round_trip_loss" not in unreliable:
        figures["loss"] = Figure(100 * stream.lost / stream.sent)
    return figures


def warnings_of(report: Any) -> list[Caveat]:
    if all(each.reliable for each in report.metrics):
        return list(report.warnings)
    return [*report.warnings, _UNRELIABLE]


def observe(report: ProbeReport) -> Observed:
    return Observed(
        _title(report),
        list(_probe_figures(report)) if report.ok else [],
        warnings_of(report),
        report.streams[0].source if report.streams else None,
        words.line_name(report.interface, report.source_address),
        # Under --watch, every report has the whole run's start.
        min((stream.started_at for stream in report.streams), default=None),
    )


def _title(report: ProbeReport) -> str:
    if isinstance(report, DnsReport):
        asked = f" for {report.name} {report.type}" if report.name else ""
        return f"DNS answers{asked} from {report.host or 'an unnamed resolver'}"
    what = "Calibration on" if getattr(report, "is_calibration", False) else "Delay and loss to"
    return f"{what} {report.host or 'an unnamed host'}"


def _probe_figures(report: ProbeReport) -> Iterator[tuple[Key, Figure]]:
    for index, name in enumerate(stream_names(report)[:MOST_STREAMS]):
        for quantity, figure in stream_figures(report, index).items():
            yield (name, quantity), figure


def describe_trend(part: Part, trend: Trend) -> None:
    counts = Counter(
        {name: len(each) for (name, what), each in trend.values.items() if what == "loss"}
    )
    streams = [name for name, _ in counts.most_common(MOST_STREAMS)]
    if len(counts) > MOST_STREAMS:
        text = (
            f"The trend has only the {MOST_STREAMS} most frequent of {len(counts)} kinds of probe."
        )
        part.remarks.append(Remark("Left out", text))
    for name in streams:
        suffix = f": {name}" if len(streams) > 1 else ""
        delays: list[Line] = [
            ("Median", "first", (name, "median")),
            ("95th percentile", "second", (name, "p95")),
        ]
        losses: list[Line] = [("", "first", (name, "loss"))]
        part.plots += [
            *trend.plot(f"Delay{suffix}", "Round trip (ms)", delays, wide=True),
            *trend.plot(f"Loss{suffix}", "% of probes", losses, wide=True),
            *trend.spread(delays, f"Delay distribution{suffix}"),
            *trend.by_hour(f"Delay by time of day{suffix}", "Round trip (ms)", delays),
        ]
    main = streams[0] if streams else ""
    which = f" ({main})" if len(streams) > 1 else ""
    if (main, "median") in trend.values:
        median, p95 = (trend.at((main, q), 0.5).text(figures.delay) for q in ("median", "p95"))
        part.verdict.append(f"A round trip typically took {median}{which}.")
        part.tiles.append(
            Tile("Typical round trip", median, "the median of a typical run", "first")
        )
        part.tiles.append(Tile("Slow round trip", p95, "its 95th percentile", "second"))
    if lossy := sum(each.value > 0 for each in trend.figures((main, "loss"))):
        worst = trend.at((main, "loss"), 1).text(figures.loss)
        part.verdict.append(f"{counted(lossy, 'completed run')} lost probes: {worst} at worst.")
    if streams:
        completed = f"of {len(trend.values[main, 'loss']):,} completed"
        part.tiles.append(Tile("Runs with loss", f"{lossy:,}", completed))
    part.tables = trend.tables(
        [
            ("Median delay", (main, "median"), figures.delay),
            ("95th percentile", (main, "p95"), figures.delay),
            ("Loss", (main, "loss"), figures.loss),
        ]
    )
