"""The one table of the kinds of measurement, and what each of their views must offer.

A row names its parts as text, so that a command imports only the view that it shows.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from operator import or_
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, cast

import msgspec

from pathgauge.base.errors import Failure
from pathgauge.base.report import SCHEMA_VERSION

if TYPE_CHECKING:
    from pathgauge.output.page.parts import Observed, Part
    from pathgauge.output.page.trend import Trend
    from pathgauge.output.prometheus.exposition import Page


class TextView(Protocol):
    def summary_lines(self, report: Any, verbose: bool = False) -> list[str]: ...


class CsvView(Protocol):
    COLUMNS: Sequence[str]  # new ones go last, so that a script that counts columns keeps working

    def rows(self, report: Any) -> Iterator[Iterable[object]]: ...


class MetricsView(Protocol):
    MEANINGS: Mapping[str, str]  # the help text of each metric

    def add_metrics(self, page: "Page", report: Any) -> Failure | None:
        """Returns why there are no figures, if there are none."""


class PageView(Protocol):
    TERMS: Mapping[str, str]  # explained at the foot of the page

    def observe(self, report: Any) -> "Observed": ...

    def describe(self, report: Any) -> "Part": ...

    def describe_trend(self, part: "Part", trend: "Trend") -> None: ...


class Kind(NamedTuple):
    report: str  # "module:Class"
    views: str  # a package with the modules `text`, `rows`, `metrics` and `page`
    figures_field: str = "metrics"  # the list that even a refused command's document has
    # The tag of its progress events. The text view then also has `progress_line`, and either
    # `live_frame` for a graph or `live_lines` for a table.
    event: str | None = None
    rows_need_raw: bool = False  # a run without --raw keeps nothing for the CSV

    @property
    def text(self) -> TextView:
        return cast(TextView, resolve_name(f"{self.views}.text:"))

    @property
    def csv(self) -> CsvView:
        return cast(CsvView, resolve_name(f"{self.views}.rows:"))

    @property
    def metrics(self) -> MetricsView:
        return cast(MetricsView, resolve_name(f"{self.views}.metrics:"))

    @property
    def page(self) -> PageView:
        return cast(PageView, resolve_name(f"{self.views}.page:"))


_PROBES = "pathgauge.output.probes", "metrics", "probes", True
KINDS = {
    "capacity": Kind(
        "pathgauge:CapacityReport", "pathgauge.output.capacity", "results", "sub_interval"
    ),
    "quality": Kind(
        "pathgauge:QualityReport", "pathgauge.output.quality", "phases", "quality_point"
    ),
    "trace": Kind("pathgauge:TraceReport", "pathgauge.output.trace", "hops", "trace_round"),
    "latency": Kind("pathgauge:LatencyReport", *_PROBES),
    "dns": Kind("pathgauge:DnsReport", *_PROBES),
    "rtp": Kind("pathgauge:RtpReport", "pathgauge.output.rtp"),
    "tcp": Kind("pathgauge:TcpReport", "pathgauge.output.tcp"),
}


def name_of(value: Any) -> str:
    """The `kind` of a report, or the `event` of a progress."""
    return str(value.__struct_config__.tag)


def kind_of(report: object) -> Kind:
    return KINDS[name_of(report)]


def progress_view(progress: object) -> Any:
    return next(kind.text for kind in KINDS.values() if kind.event == name_of(progress))


def any_report() -> Any:
    """The union of all the result types."""
    return reduce(or_, (resolve_name(kind.report) for kind in KINDS.values()))


def json_schema() -> dict[str, Any]:
    head = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": f"pathgauge result, schema {SCHEMA_VERSION}",
    }
    return head | msgspec.json.schema(any_report())
