"""Many runs to one place: what is typical, what is not, and when."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

from pathgauge.capacity.results import CapacityReport
from pathgauge.output import words
from pathgauge.output.capacity.page import LOSS_CAPTION, NAMES, TONES
from pathgauge.output.page import axes, figures, plot
from pathgauge.output.page.figures import Figure, counted, quantile
from pathgauge.output.page.history import MOST_STREAMS, Key, Run, Subject
from pathgauge.output.page.parts import Part, Remark, Table, Tile
from pathgauge.output.page.plot import Plot, Series, Tone
from pathgauge.registry.results import ProbeReport

Line = tuple[str, Tone, Key]
Column = tuple[str, Key, Callable[[float], str]]

_RECENT_RUNS = 8
_SHARES = {
    "Lowest": 0,
    "5th percentile": 0.05,
    "Median": 0.5,
    "95th percentile": 0.95,
    "Highest": 1,
}
_LEAST_FOR_PERCENTILES = 20
_LEAST_FOR_HOURS = 48


class _Trend:
    def __init__(self, runs: list[Run]) -> None:
        self.runs = runs
        self.failed_s = [run.at.timestamp() for run in runs if run.failure]
        self.x = axes.dates(runs[0].at.timestamp(), runs[-1].at.timestamp())
        self.values: dict[Key, list[tuple[float, Figure]]] = {}
        for run in runs:
            at_s = run.at.timestamp()
            for key, figure in run.figures:
                self.values.setdefault(key, []).append((at_s, figure))

    def figures(self, key: Key) -> list[Figure]:
        return [figure for _, figure in self.values.get(key, [])]

    def at(self, key: Key, share: float) -> Figure:
        return quantile(self.figures(key), share)

    def plot(
        self, title: str, unit: str, lines: list[Line], caption: str = "", wide: bool = False
    ) -> list[Plot]:
        series = []
        for name, tone, key in lines:
            values = self.values.get(key, [])
            known_s = {at_s for at_s, _ in values}
            points = [(at_s, None if e.at_least else e.value) for at_s, e in values]
            points += [(at_s, None) for at_s in self.failed_s if at_s not in known_s]
            bounds = [(at_s, each.value) for at_s, each in values if each.at_least]
            series.append(Series(name, tone, points, bounds))
        return plot.draw(
            title, unit, self.x, series, failures=self.failed_s, caption=caption, wide=wide
        )

    def hourly(self, key: Key) -> dict[int, Figure]:
        """Congestion that comes back each evening is lost in a plot of weeks."""
        if len(self.runs) < _LEAST_FOR_HOURS or self.x.most - self.x.least < 2 * axes.DAY_S:
            return {}
        groups = defaultdict(list)
        for at_s, figure in self.values.get(key, []):
            groups[int(at_s % axes.DAY_S // 3600)].append(figure)
        return {hour: quantile(group, 0.5) for hour, group in groups.items()}

    def by_hour(self, title: str, unit: str, lines: list[Line]) -> list[Plot]:
        series = []
        for name, tone, key in lines:
            medians = {hour + 0.5: median for hour, median in self.hourly(key).items()}
            points = [(hour, None if e.at_least else e.value) for hour, e in medians.items()]
            bounds = [(hour, each.value) for hour, each in medians.items() if each.at_least]
            series.append(Series(name, tone, points, bounds))
        return plot.draw(title, unit, axes.hours(), series, caption="The median of each hour.")

    def spread(self, lines: list[Line], title: str = "Delay distribution") -> list[Plot]:
        samples = [(name, tone, [e.value for e in self.figures(key)]) for name, tone, key in lines]
        return plot.distribution(title, "runs", samples, "Further left is better.")

    def tables(self, columns: list[Column]) -> list[Table]:
        columns = [column for column in columns if column[1] in self.values]
        names = [name for name, _, _ in columns]
        ranges = [
            [label, *(self.at(key, share).text(show) for _, key, show in columns)]
            for label, share in _SHARES.items()
            if share in (0, 0.5, 1) or len(self.runs) >= _LEAST_FOR_PERCENTILES
        ]
        ranges.append(["Runs", *(f"{len(self.values[key]):,}" for _, key, _ in columns)])
        recent = [_row(run, columns) for run in reversed(self.runs[-_RECENT_RUNS:])]
        tables = [Table("Range", ["", *names], ranges)] if columns else []
        heading = ["Started (UTC)", *names, "Remarks"]
        if not any(row[-1] for row in recent):
            heading, recent = heading[:-1], [row[:-1] for row in recent]
        return [*tables, Table("The latest runs", heading, recent)]


def describe(subject: Subject) -> Part:
    runs = subject.runs
    trend = _Trend(runs)
    part = Part(heading=f"{counted(len(runs), 'run')}, {figures.period(runs[0].at, runs[-1].at)}")
    if isinstance(subject.shown, CapacityReport):
        _add_capacity(part, trend)
    elif isinstance(subject.shown, ProbeReport):
        _add_probes(part, trend)
    else:
        part.tables = trend.tables([])
    failed, of_all = len(trend.failed_s), f"of {len(runs):,} runs"
    part.verdict.append(f"{failed:,} {of_all} failed." if failed else "No run failed.")
    if runs[-1].failure and failed < len(runs):
        part.verdict.append("The latest run is among them." if failed > 1 else "It was the latest.")
    part.tiles.append(Tile("Failed runs", f"{failed:,}", of_all, "failed" if failed else "quiet"))
    part.remarks[:0] = _remarks(runs)
    return part


def _row(run: Run, columns: list[Column]) -> list[str]:
    known, missing = dict(run.figures), "failed" if run.failure else words.MISSING
    cells = [known[key].text(show) if key in known else missing for _, key, show in columns]
    remarks = [f"Failed: {run.failure.code}"] if run.failure else []
    remarks += dict.fromkeys(warning.code for warning in run.warnings)
    remarks += [run.note] if run.note else []
    return [figures.short_moment(run.at), *cells, "; ".join(remarks)]


def _remarks(runs: list[Run]) -> Iterator[Remark]:
    """One for each code, in the words of its latest case."""
    failed = {run.failure.code: (run, run.failure) for run in runs if run.failure}
    counts = Counter(run.failure.code for run in runs if run.failure)
    for code, count in counts.most_common():
        run, failure = failed[code]
        text = f"{failure.message} Last seen {figures.moment(run.at)}."
        yield Remark(f"{counted(count, 'run')} failed", text, "failed")
    if len(networks := list(dict.fromkeys(run.network for run in runs if run.network))) > 1:
        text = (
            f"This end had {len(networks)} addresses in turn, from {networks[0]} to {networks[-1]}. "
            "The trend takes them for one line. If they are not, make a page for each."
        )
        yield Remark("Addresses", text)
    messages = {warning.code: warning.message for run in runs for warning in run.warnings}
    counts = Counter(code for run in runs for code in dict.fromkeys(e.code for e in run.warnings))
    for code, count in counts.most_common():
        text = "The latest: " * (count > 1) + messages[code]
        yield Remark(f"Warning in {counted(count, 'run')}", text, "warning")


def _add_capacity(part: Part, trend: _Trend) -> None:
    ways = [way for way in NAMES if (way, "rate") in trend.values]

    def lines(quantity: str) -> list[Line]:
        return [(NAMES[way], TONES[way], (way, quantity)) for way in ways]

    def rates(share: float) -> str:
        return " and ".join(f"{trend.at((w, 'rate'), share).text(words.rate)} {w}" for w in ways)

    if ways:
        part.verdict += [f"The path typically carried {rates(0.5)}.", f"The lowest was {rates(0)}."]
    for name, tone, key in lines("rate"):
        median = trend.at(key, 0.5)
        detail = f"median of {counted(len(trend.values[key]), 'run')}"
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
        *trend.plot("Loss at the highest rate", "% of packets", lines("loss"), LOSS_CAPTION),
        *trend.spread(lines("loaded") + idle),
    ]
    columns: list[Column] = [(name, key, words.rate) for name, _, key in lines("rate")]
    columns += [("Idle round trip", key, words.whole_ms) for _, _, key in idle]
    part.tables = trend.tables(columns)


def _add_probes(part: Part, trend: _Trend) -> None:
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
