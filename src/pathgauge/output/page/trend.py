"""Many runs to one place: what is typical, what is not, and when."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from datetime import datetime

from msgspec import Struct

from pathgauge.base.caveats import Caveat
from pathgauge.base.errors import Failure
from pathgauge.base.zones import Zone
from pathgauge.output import words
from pathgauge.output.page import axes, figures, plot
from pathgauge.output.page.figures import Figure, counted, quantile
from pathgauge.output.page.parts import Key, Remark, Table
from pathgauge.output.page.plot import Plot, Series, Tone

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


class TrendRun(Struct, frozen=True, kw_only=True, gc=False):
    """What a trend keeps of one result."""

    at: datetime
    failure: Failure | None
    masked: bool
    note: str | None
    warnings: tuple[Caveat, ...]
    figures: tuple[tuple[Key, Figure], ...]
    network: str | None  # of this end


class Trend:
    def __init__(self, runs: list[TrendRun], zone: Zone) -> None:
        self.runs, self._zone = runs, zone
        self.failed_s = [run.at.timestamp() for run in runs if run.failure]
        self.x = axes.dates(runs[0].at.timestamp(), runs[-1].at.timestamp(), zone)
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
        """The median for each hour of the day.

        It shows evening congestion, which a plot of several weeks would hide.
        """
        if len(self.runs) < _MIN_RUNS_FOR_HOURS or self.x.most - self.x.least < 2 * axes.DAY_S:
            return {}
        groups = defaultdict(list)
        for at_s, figure in self.values.get(key, []):
            groups[self._zone.local(at_s).hour].append(figure)
        return {hour: quantile(group, 0.5) for hour, group in groups.items()}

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
        samples = [(name, tone, [e.value for e in self.figures(key)]) for name, tone, key in lines]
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
        recent = [_row(run, columns, self._zone) for run in reversed(self.runs[-_RECENT_RUNS:])]
        tables = [Table("Range", ["", *names], ranges)] if columns else []
        heading = [f"Started ({self._zone.name})", *names, "Remarks"]
        if not any(row[-1] for row in recent):
            heading, recent = heading[:-1], [row[:-1] for row in recent]
        return [*tables, Table("The latest runs", heading, recent)]


def _row(run: TrendRun, columns: list[Column], zone: Zone) -> list[str]:
    known, missing = dict(run.figures), "failed" if run.failure else words.MISSING
    cells = [known[key].text(show) if key in known else missing for _, key, show in columns]
    remarks = [f"Failed: {run.failure.code}"] if run.failure else []
    remarks += dict.fromkeys(warning.code for warning in run.warnings)
    remarks += [run.note] if run.note else []
    return [figures.short_moment(zone.local(run.at.timestamp())), *cells, "; ".join(remarks)]


def remarks_on(runs: list[TrendRun], zone: Zone) -> Iterator[Remark]:
    """One remark for each failure or warning code, with its latest message."""
    failed = {run.failure.code: (run, run.failure) for run in runs if run.failure}
    counts = Counter(run.failure.code for run in runs if run.failure)
    for code, count in counts.most_common():
        run, failure = failed[code]
        text = f"{failure.message} Last seen {figures.moment(zone.local(run.at.timestamp()))}."
        yield Remark(f"{counted(count, 'run')} failed", text, "failed")
    if len(networks := list(dict.fromkeys(run.network for run in runs if run.network))) > 1:
        text = (
            f"This end had {len(networks)} addresses in turn, from {networks[0]} to {networks[-1]}. "
            "The trend takes them for one line. If they are not, make a page for each."
        )
        yield Remark("Addresses", text)
    messages: dict[str, str] = {
        warning.code: warning.message for run in runs for warning in run.warnings
    }
    counts = Counter(code for run in runs for code in dict.fromkeys(e.code for e in run.warnings))
    for code, count in counts.most_common():
        text = f"The latest: {messages[code]}" if count > 1 else messages[code]
        yield Remark(f"Warning in {counted(count, 'run')}", text, "warning")
