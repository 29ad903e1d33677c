"""Capacity on the page: one test in full, and the trend of many."""

from collections.abc import Callable, Iterator

from pathgauge.base.caveats import Caveat, has_warning
from pathgauge.metrics.capacity.advice import run_sentence
from pathgauge.metrics.capacity.analysis.assessment import figure_to_quote_mbps, reaches
from pathgauge.metrics.capacity.analysis.fixed_rate import is_fixed
from pathgauge.metrics.capacity.analysis.mean_rate import is_mean_lower_bound, steady_mean_mbps
from pathgauge.metrics.capacity.analysis.modes import FLAT_RATIO
from pathgauge.metrics.capacity.analysis.sub_intervals import WHOLE_SHARE
from pathgauge.metrics.capacity.results import (
    CapacityReport,
    CapacityResult,
    SubInterval,
    is_lower_bound,
)
from pathgauge.output import words
from pathgauge.output.capacity.text import (
    differing_mean_mbps,
    loss_ratio,
    remarks,
    search_name,
    searches,
    worst_rtt_ms,
)
from pathgauge.output.page import axes, plot
from pathgauge.output.page.figures import Figure, counted
from pathgauge.output.page.parts import Key, Observed, Part, Remark, Table, Tile
from pathgauge.output.page.plot import Plot, Series, Tone
from pathgauge.output.page.trend import Column, Line, Trend

NAMES = {"down": "Download", "up": "Upload"}
TONES: dict[str, Tone] = {"down": "first", "up": "second"}
LOSS_CAPTION = "The test overfills the path on purpose, so some loss is normal."
_FIXED_CAPTION = "Only runs at a fixed rate are shown."

TERMS = {
    "Capacity": "is the highest rate at which IP packets crossed the path, headers included, "
    "measured with UDP as RFC 9097 describes. A file transfer is a few percent slower. The path is "
    "all that lies between the two hosts, so it includes any Wi-Fi and home router. "
    "If the path let a short burst through at the start, its capacity is the rate after that.",
    "The mean rate": "is a test's average after its ramp and any burst. A verdict on a contract "
    "compares this rate. On a link whose rate varies, it is lower than the capacity.",
    "At least": "marks a test that something else may have held back, such as a busy computer. "
    "The path carries that much, and perhaps more.",
}
_MISSED = Caveat("minimum_not_met", "The test did not reach the minimum that was set for it.")
_LIMITS = {
    "path": "the path itself",
    "ramp": "the test's length",
    "loss": "random loss",
    "sender": "the sending host",
    "receiver": "the receiving host",
    "cap": "a set cap",
    None: "an unknown cause",
}
_LEAST_RISE_MS = 5  # a smaller rise of the round trip is not worth a sentence


def describe(report: CapacityReport) -> Part:
    results = list({result.direction: result for result in searches(report)}.values())
    measured = [result for result in results if _has_figure(result)]
    return Part(
        verdict=list(_verdict(measured)),
        tiles=[*map(_rate_tile, results), *_delay_tiles(measured)],
        remarks=list(_remarks(report, measured)),
        plots=_plots(results),
        tables=[_table(report, results)] if results else [],
    )


def _has_figure(result: CapacityResult) -> bool:
    return result.valid and result.capacity_mbps is not None


def _rate(result: CapacityResult, mbps: float | None) -> str:
    if mbps is None or not result.valid:
        return "no figure"
    return Figure(mbps, is_lower_bound(result)).text(words.rate)


def _mean(result: CapacityResult) -> Figure | None:
    mbps = steady_mean_mbps(result) if result.valid else None
    return None if mbps is None else Figure(mbps, is_mean_lower_bound(result))


def _mean_text(result: CapacityResult) -> str:
    mean = _mean(result)
    return mean.text(words.rate) if mean else "no figure"


def _most_loaded(results: list[CapacityResult]) -> tuple[float, float] | None:
    """The idle and the loaded round trip, in the direction where load costs the most."""
    pairs = [
        (result.idle_rtt_ms, result.loaded_rtt_ms)
        for result in results
        if result.idle_rtt_ms is not None and result.loaded_rtt_ms is not None
        if not is_fixed(result)  # its best second says little
    ]
    return max(pairs, key=lambda pair: pair[1], default=None)


def _verdict(measured: list[CapacityResult]) -> Iterator[str]:
    if rates := [
        f"{_rate(each, figure_to_quote_mbps(each))} {each.direction}" for each in measured
    ]:
        yield f"The path carried {' and '.join(rates)}."
    for each in measured:
        if has_warning(each.warnings, "varying") and each.typical_mbps is not None:
            typical = words.rate(each.typical_mbps)
            yield f"The {NAMES[each.direction].lower()} varied, and was typically {typical}."
        if differing_mean_mbps(each) is not None:
            yield f"The {NAMES[each.direction].lower()}'s mean rate was {_mean_text(each)}."
        if is_fixed(each):
            loss, worst = words.percent(loss_ratio(each)), words.whole_ms(worst_rtt_ms(each))
            yield (
                f"At its fixed rate, the {NAMES[each.direction].lower()} lost {loss} in all, "
                f"and its worst round trip was {worst}."
            )
    if pair := _most_loaded(measured):
        idle, loaded = map(words.whole_ms, pair)
        if pair[1] - pair[0] >= _LEAST_RISE_MS:
            yield f"Under load, the round trip rose from {idle} to {loaded}."
        else:
            yield f"Under load, the round trip was {loaded}."


def _rate_tile(result: CapacityResult) -> Tile:
    name = NAMES[result.direction]
    if not _has_figure(result):
        return Tile(name, "Failed", "no figure", "failed")
    detail = f"limited by {_LIMITS[result.limited_by]}"
    if has_warning(result.warnings, "shared"):
        detail = "this test's share of a shared link"
    elif has_warning(result.warnings, "varying") and result.typical_mbps is not None:
        typical, lowest = words.rate(result.typical_mbps), words.rate(result.lowest_mbps)
        detail = f"the best second; typical {typical}, lowest {lowest}"
    elif has_warning(result.warnings, "burst"):
        detail = "after a burst at the start"
    elif is_fixed(result) and result.lowest_mbps is not None:
        detail = f"the best second at a fixed rate; lowest {words.rate(result.lowest_mbps)}"
    figure = words.rate(figure_to_quote_mbps(result))
    return Tile(name, figure, detail, TONES[result.direction], is_lower_bound(result))


def _delay_tiles(measured: list[CapacityResult]) -> Iterator[Tile]:
    if pair := _most_loaded(measured):
        yield Tile("Idle round trip", words.whole_ms(pair[0]), "the least seen")
        yield Tile("Loaded round trip", words.whole_ms(pair[1]), "at the highest rate")


def _remarks(report: CapacityReport, measured: list[CapacityResult]) -> Iterator[Remark]:
    for label, text, command in remarks(report):
        if label == "missed":
            yield _missed(report.min_capacity_mbps, measured)
        else:
            title = NAMES.get(label, label.capitalize())
            sentence = text + run_sentence(command)
            yield Remark(title, sentence, "warning" if label.startswith("warning") else "plain")


def _missed(least_mbps: float | None, measured: list[CapacityResult]) -> Remark:
    text = f"The test did not reach the minimum that was set, {words.rate(least_mbps)}."
    under = [each for each in measured if not reaches(each, least_mbps or 0)]
    if any(map(is_fixed, under)):
        text += " At a fixed rate, every interval must reach it."
    elif all(map(is_lower_bound, under)):
        text += " The path was not shown to be the limit, so it may carry that much."
    return Remark("Under the minimum", text, "warning")


def _series(
    results: list[CapacityResult], value_of: Callable[[SubInterval], float | None]
) -> list[Series]:
    lines = []
    for result in results:
        least_s = WHOLE_SHARE * result.granted.sub_interval_ms / 1000
        points = [
            (each.from_s + each.duration_s / 2, value_of(each))
            for each in result.sub_intervals
            if each.duration_s >= least_s
        ]
        name = NAMES[result.direction] + ("" if result.valid else " (incomplete)")
        lines.append(Series(name, TONES[result.direction], points))
    return lines


def _plots(results: list[CapacityResult]) -> list[Plot]:
    rates = _series(results, lambda each: each.mbps)
    losses = _series(results, lambda e: None if e.loss_ratio is None else 100 * e.loss_ratio)
    delays = _series(results, lambda each: each.rtt_max_ms)
    end_s = max((at_s for line in rates for at_s, _ in line.points), default=0)
    x = axes.linear(0, end_s, "Time into each direction's test (s)")
    samples = [(e.name, e.tone, [ms for _, ms in e.points if ms is not None]) for e in delays]
    longest = "The longest round trip of each interval."
    return [
        *plot.draw("Rate", "Mbit/s", x, rates, caption="The test climbs until it meets a limit."),
        *plot.draw("Loss", "% of packets", x, losses, caption=LOSS_CAPTION),
        *plot.draw("Delay", "Round trip (ms)", x, delays, caption=longest),
        *plot.distribution(
            "Delay distribution", "intervals", samples, f"{longest} Further left is better."
        ),
    ]


def _loss_name(at_fixed_rate: bool) -> str:
    return "Loss of the whole test" if at_fixed_rate else "Loss at the highest rate"


def _facts(result: CapacityResult) -> dict[str, str]:
    granted, fixed = result.granted, is_fixed(result)
    loaded_ms = worst_rtt_ms(result) if fixed else result.loaded_rtt_ms
    return {
        "Capacity": _rate(result, figure_to_quote_mbps(result)),
        "Mean rate": _mean_text(result),
        "Highest interval": _rate(result, result.capacity_mbps),
        "Typical second": _rate(result, result.typical_mbps),
        "Lowest second": _rate(result, result.lowest_mbps),
        "Sustained while full": _rate(result, result.sustained_mbps),
        "Within the loss and delay criteria": _rate(result, result.qualified_mbps),
        _loss_name(fixed): words.percent(loss_ratio(result) if result.valid else None),
        "Idle round trip": words.whole_ms(result.idle_rtt_ms),
        "Worst round trip" if fixed else "Loaded round trip": words.whole_ms(loaded_ms),
        "Intervals": f"{len(result.sub_intervals)} of {granted.sub_interval_ms} ms",
        "Search": search_name(result),
        "Connections": str(len(result.flows)),
        "Client": result.flows[0].client if result.flows else words.MISSING,
        "Server": result.flows[0].server if result.flows else words.MISSING,
    }


def _table(report: CapacityReport, results: list[CapacityResult]) -> Table:
    columns = list(map(_facts, results))
    rows = [[name, *(column[name] or words.MISSING for column in columns)] for name in columns[0]]
    caption = f"The test used {words.volume(report.ip_bytes)} of data. "
    caption += " ".join(words.conditions_lines(report.conditions)).replace(
        "interface:", "Interface:"
    )
    return Table("Figures", ["", *(NAMES[each.direction] for each in results)], rows, caption)


def observe(report: CapacityReport) -> Observed:
    warnings = [each for result in searches(report) for each in result.warnings]
    # Results of the first release have the line only in their settings.
    asked = (report.results[0].asked if report.results else None) or report
    return Observed(
        f"Capacity to {', '.join(sorted(report.hosts)) or 'an unnamed server'}",
        list(_capacity_figures(report)),
        [*warnings, _MISSED] if report.threshold_met is False else warnings,
        next((flow.client for result in report.results for flow in result.flows), None),
        words.line_name(asked.interface, asked.source_address),
    )


def _capacity_figures(report: CapacityReport) -> Iterator[tuple[Key, Figure]]:
    """A direction that ran to its end counts, even if the other one then failed."""
    for result in searches(report):
        if not result.valid or (mbps := figure_to_quote_mbps(result)) is None:
            continue
        yield (result.direction, "rate"), Figure(mbps, is_lower_bound(result))
        if mean := _mean(result):
            yield (result.direction, "mean"), mean
        ratio = loss_ratio(result)
        others = {
            "whole_loss" if is_fixed(result) else "loss": None if ratio is None else 100 * ratio,
            "idle": result.idle_rtt_ms,
            "loaded": None if is_fixed(result) else result.loaded_rtt_ms,
            "worst": worst_rtt_ms(result) if is_fixed(result) else None,
        }
        for quantity, value in others.items():
            if value is not None:
                yield (result.direction, quantity), Figure(value)


def _means_differ(trend: Trend, way: str) -> bool:
    """Whether the mean rates, which a verdict compares, tell another story than the capacities."""
    if (way, "mean") not in trend.values:
        return False
    pairs = ((trend.at((way, "mean"), at), trend.at((way, "rate"), at)) for at in (0, 0.5, 1))
    return any(mean.value < (1 - FLAT_RATIO) * best.value for mean, best in pairs)


def describe_trend(part: Part, trend: Trend) -> None:
    ways = [way for way in NAMES if (way, "rate") in trend.values]

    def lines(quantity: str) -> list[Line]:
        return [(NAMES[way], TONES[way], (way, quantity)) for way in ways]

    def rates(share: float) -> str:
        return " and ".join(f"{trend.at((w, 'rate'), share).text(words.rate)} {w}" for w in ways)

    if ways:
        part.verdict += [f"The path typically carried {rates(0.5)}.", f"The lowest was {rates(0)}."]
    means = [line for line in lines("mean") if _means_differ(trend, line[2][0])]
    for name, _, key in means:
        typical, lowest = (trend.at(key, share).text(words.rate) for share in (0.5, 0))
        text = (
            f"The capacity is each run's best second. The mean rate was typically {typical}, and "
            f"at its lowest {lowest}. A verdict on a contract compares the mean rate."
        )
        part.remarks.append(Remark(name, text))
    for name, tone, key in lines("rate"):
        median = trend.at(key, 0.5)
        detail = f"median of {counted(len(trend.values[key]), 'run')}"
        if any(name == line[0] for line in means):
            detail += ", each by its best second"
        part.tiles.append(Tile(name, words.rate(median.value), detail, tone, median.at_least))
        part.plots += trend.plot(f"{name} capacity", "Mbit/s", [("", tone, key)], wide=True)
        if bounds := sum(each.at_least for each in trend.figures(key)):
            text = f"In {counted(bounds, 'run')}, the path was not shown to be the limit. "
            part.remarks.append(Remark(name, text + "Those figures are lower bounds."))
    loaded = [key for _, _, key in lines("loaded") if key in trend.values]
    if loaded:
        key = max(loaded, key=lambda key: trend.at(key, 0.5).value)
        detail = f"median, in {NAMES[key[0]].lower()}s"
        part.tiles.append(
            Tile("Loaded round trip", trend.at(key, 0.5).text(words.whole_ms), detail)
        )
    idle: list[Line] = [("Idle", "quiet", (way, "idle")) for way in ways[:1]]
    for name, tone, key in lines("rate"):
        part.plots += trend.by_hour(f"{name} by time of day", "Mbit/s", [("", tone, key)])
    part.plots += [
        *trend.plot("Delay, idle and loaded", "Round trip (ms)", lines("loaded") + idle, wide=True),
        *trend.plot(_loss_name(False), "% of packets", lines("loss"), LOSS_CAPTION),
        *trend.plot(_loss_name(True), "% of packets", lines("whole_loss"), _FIXED_CAPTION),
        *trend.plot("Worst delay", "Round trip (ms)", lines("worst"), _FIXED_CAPTION),
        *trend.spread(lines("loaded") + idle),
    ]
    columns: list[Column] = [(name, key, words.rate) for name, _, key in lines("rate")]
    columns += [(f"{name}, mean rate", key, words.rate) for name, _, key in means]
    columns += [("Idle round trip", key, words.whole_ms) for _, _, key in idle]
    part.tables = trend.tables(columns)
