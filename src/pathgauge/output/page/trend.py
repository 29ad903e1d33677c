"""Many runs to one place: what is typical, what is not, and when."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import compress
from math import nan

from pathgauge.base.zones import Zone
from pathgauge.output import words
from pathgauge.output.page import axes, figures, plot
from pathgauge.output.page.figures import Figure, Figures, counted
from pathgauge.output.page.parts import Key, Remark, Table
from pathgauge.output.page.plot import Plot, Points, Series, Tone
from pathgauge.output.page.runs import Runs, TrendRun

Line = tuple[str, Tone, Key]
Column = tuple[str, Key, Callable[[float], str]]

_RECENT_RUNS = 8  # keeps the table of the latest runs short
_SHARES = {
    "Lowest": 0,
    "5th percentile": 0.05,
    "Median": 0.5,
    "95th percentile": 0.95,
    "Highest": 1,
}
_MIN_RUNS_FOR_PERCENTILES = 20  # with fewer, 5 % is less than one run
_MIN_RUNS_FOR_HOURS = 48  # two days of hourly runs, the least that can show a daily pattern


class Trend:
    def __init__(self, runs: Runs, zone: Zone) -> None:
        self.runs, self._zone = runs, zone
        self.failed_s = list(compress(runs.times_s, (e.failure is not None for e in runs.traits)))
        self.x = axes.dates(runs.times_s[0], runs.times_s[-1], zone)
        self.values: dict[Key, Figures] = {}
        self._times_s: defaultdict[Key, array[float]] = defaultdict(lambda: array("d"))
        for run in runs:
            traits = run.traits
            for key, value, at_least in zip(
                traits.keys, run.values, traits.are_bounds, strict=True
            ):
                if key not in self.values:
                    self.values[key] = Figures()
                self.values[key].append(value, at_least)
                self._times_s[key].append(run.at_s)

    def figures(self, key: Key) -> Figures:
        return self.values.get(key) or Figures()

    def at(self, key: Key, share: float) -> Figure:
        return self.figures(key).quantile(share)

    def plot(
        self, title: str, unit: str, lines: list[Line], caption: str = "", wide: bool = False
    ) -> list[Plot]:
        series = []
        for name, tone, key in lines:
            times_s, known = self._times_s[key], self.figures(key)
            values = array("d", (nan if each.at_least else each.value for each in known))
            gaps_s = array("d", set(self.failed_s).difference(times_s))
            points = Points(times_s + gaps_s, values + array("d", [nan]) * len(gaps_s))
            bounds = list(compress(zip(times_s, known.values, strict=True), known.are_bounds))
            series.append(Series(name, tone, points, bounds))
        return plot.draw(
            title, unit, self.x, series, failures=self.failed_s, caption=caption, wide=wide
        )

    def hourly(self, key: Key) -> dict[int, Figure]:
        """The median for each hour of the day.

        It shows evening congestion, which a plot of several weeks would hide.
        """
        if len(self.runs) < _MIN_RUNS_FOR_HOURS or self.x.most - self.x.least < 2 * axes.DAY_S:
            return {}
        groups: defaultdict[int, Figures] = defaultdict(Figures)
        for at_s, figure in zip(self._times_s[key], self.figures(key), strict=True):
            groups[self._zone.local(at_s).hour].append(figure.value, figure.at_least)
        return {hour: group.quantile(0.5) for hour, group in groups.items()}

    def by_hour(self, title: str, unit: str, lines: list[Line]) -> list[Plot]:
        series = []
        for name, tone, key in lines:
            medians = {hour + 0.5: median for hour, median in self.hourly(key).items()}
            points = [(hour, None if e.at_least else e.value) for hour, e in medians.items()]
            bounds = [(hour, each.value) for hour, each in medians.items() if each.at_least]
            series.append(Series(name, tone, points, bounds))
        return plot.draw(
            title, unit, axes.hours(self._zone), series, caption="The median of each hour."
        )

    def spread(self, lines: list[Line], title: str = "Delay distribution") -> list[Plot]:
        samples = [(name, tone, self.figures(key).values) for name, tone, key in lines]
        return plot.distribution(title, "runs", samples, "Further left is better.")

    def tables(self, columns: list[Column]) -> list[Table]:
        columns = [column for column in columns if column[1] in self.values]
        names = [name for name, _, _ in columns]
        ranges = [
            [label, *(self.at(key, share).text(show) for _, key, show in columns)]
            for label, share in _SHARES.items()
            if share in (0, 0.5, 1) or len(self.runs) >= _MIN_RUNS_FOR_PERCENTILES
        ]
        ranges.append(["Runs", *(f"{len(self.values[key]):,}" for _, key, _ in columns)])
        latest = reversed(range(len(self.runs))[-_RECENT_RUNS:])
        recent = [_row(self.runs[at], columns, self._zone) for at in latest]
        tables = [Table("Range", ["", *names], ranges)] if columns else []
        heading = [f"Started ({self._zone.name})", *names, "Remarks"]
        if not any(row[-1] for row in recent):
            heading, recent = heading[:-1], [row[:-1] for row in recent]
        return [*tables, Table("The latest runs", heading, recent)]


def _row(run: TrendRun, columns: list[Column], zone: Zone) -> list[str]:
    known, traits = run.figures(), run.traits
    missing = words.MISSING if traits.failure is None else "failed"
    cells = [known[key].text(show) if key in known else missing for _, key, show in columns]
    remarks = [] if traits.failure is None else [f"Failed: {traits.failure}"]
    remarks += traits.warnings
    remarks += [traits.note] if traits.note else []
    return [figures.short_moment(zone.local(run.at_s)), *cells, "; ".join(remarks)]


def remarks_on(runs: Runs, zone: Zone) -> Iterator[Remark]:
    """One remark for each failure or warning code, with its latest message."""
    counts = Counter(each.failure for each in runs.traits if each.failure is not None)
    for code, count in counts.most_common():
        at_s, failure = runs.failures[code]
        text = f"{failure.message} Last seen {figures.moment(zone.local(at_s))}."
        yield Remark(f"{counted(count, 'run')} failed", text, "failed")
    if len(networks := list(dict.fromkeys(e.network for e in runs.traits if e.network))) > 1:
        text = (
            f"This end had {len(networks)} addresses in turn, from {networks[0]} to {networks[-1]}. "
            "The trend takes them for one line. If they are not, make a page for each."
        )
        yield Remark("Addresses", text)
    for code, count in Counter(code for e in runs.traits for code in e.warnings).most_common():
        message = runs.warnings[code][1].message
        text = f"The latest: {message}" if count > 1 else message
        yield Remark(f"Warning in {counted(count, 'run')}", text, "warning")
