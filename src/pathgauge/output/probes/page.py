"""One run of latency or DNS probes in full, and the metrics of any other kind of run."""

from collections.abc import Iterator
from typing import Any

from pathgauge.output.page import axes, figures, plot
from pathgauge.output.page.history import MOST_STREAMS, stream_figures, stream_names
from pathgauge.output.page.parts import Part, Remark, Table, Tile
from pathgauge.output.page.plot import Plot, Series
from pathgauge.output.probes.registry_text import label
from pathgauge.output.probes.text import remarks, stream_facts, value_text
from pathgauge.registry.results import Metric, ProbeReport, ProbeStream


def describe(report: ProbeReport) -> Part:
    part = Part(tables=_metric_tables(report.metrics))
    for name, sentence in remarks(report):
        part.remarks.append(
            Remark(name.title(), sentence, "warning" if name == "warning" else "plain")
        )
    part.remarks += _doubts(report.metrics)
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


def describe_metrics(report: Any) -> Part:
    """For a kind that has no layout of its own."""
    metrics = getattr(report, "metrics", [])
    warnings = [Remark("Warning", e.message, "warning") for e in getattr(report, "warnings", [])]
    return Part(remarks=warnings + _doubts(metrics), tables=_metric_tables(metrics))


def _doubts(metrics: list[Metric]) -> list[Remark]:
    names = dict.fromkeys(label(e.quantity, e.statistic) for e in metrics if not e.reliable)
    return [Remark("Unreliable", f"Do not quote: {'; '.join(names)}.", "warning")] if names else []


def _metric_tables(metrics: list[Metric]) -> list[Table]:
    has_streams = len({metric.stream for metric in metrics}) > 1
    rows = [
        [
            label(each.quantity, each.statistic).capitalize()
            + (f" (stream {each.stream + 1})" if has_streams else ""),
            value_text(each) + ("" if each.reliable else " (unreliable)"),
            "custom" if each.custom else each.entry,
        ]
        for each in metrics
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
    if stream.round_trip and 1 < len(ladder_s := stream.round_trip.percentiles_s) <= 101:
        points = [(1000 * s, 100 * at / (len(ladder_s) - 1)) for at, s in enumerate(ladder_s)]
        yield from plot.cumulative(
            f"Delay distribution{suffix}",
            "answers",
            [Series("", "first", points)],
            "Further left is faster, and steeper is steadier.",
        )
