"""The table of kinds is all that a new kind of measurement needs."""

import sys
from datetime import UTC, datetime
from pkgutil import resolve_name

import pytest
from click.testing import CliRunner

import pathgauge
from pathgauge.cli.main import load
from pathgauge.output import kinds
from pathgauge.output.document import to_json
from pathgauge.output.prometheus.probe_metrics import probe_page
from pathgauge.services.exporter.modules import MODULES

VIEWS = {
    "text": kinds.TextView,
    "csv": kinds.CsvView,
    "metrics": kinds.MetricsView,
    "page": kinds.PageView,
}
TOY = {
    "__init__": """
from pathgauge import Report
class ToyReport(Report, frozen=True, kw_only=True, tag="toy"):
    hops: int = 0
""",
    "text": """
def summary_lines(report, verbose=False): return [f"The path has {report.hops} hops."]
""",
    "rows": """
COLUMNS = ("hops",)
def rows(report): yield (report.hops,)
""",
    "metrics": """
MEANINGS = {"toy_hops": "The length of the path."}
def add_metrics(page, report): page.add("toy_hops", report.hops)
""",
    "page": """
from pathgauge.output.page.figures import Figure
from pathgauge.output.page.parts import Observed, Part
TERMS = {"A hop": "is one router."}
def observe(report): return Observed("Hops", [(("path", "hops"), Figure(report.hops))], [])
def describe(report): return Part(verdict=[f"It took {report.hops} hops."])
def describe_trend(part, trend):
    part.verdict.append(f"At most {trend.at(('path', 'hops'), 1).value:.0f} hops.")
""",
}


def missing_views(kind):
    missing = []
    for name, protocol in VIEWS.items():
        wanted = {*protocol.__annotations__, *(each for each in vars(protocol) if each[0] != "_")}
        if name == "text" and kind.event:
            live = "live_lines" if hasattr(kind.text, "live_lines") else "live_frame"
            wanted |= {"progress_line", live}
        try:
            missing += [f"{name}.{each}" for each in wanted - set(dir(getattr(kind, name)))]
        except ModuleNotFoundError:
            missing.append(name)
    return missing


@pytest.fixture
def toy(tmp_path, monkeypatch):
    (folder := tmp_path / "toy").mkdir()
    for name, source in TOY.items():
        (folder / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(kinds.KINDS, "toy", kinds.Kind("toy:ToyReport", "toy"))
    yield folder
    for name in [name for name in sys.modules if name.split(".")[0] == "toy"]:
        del sys.modules[name]


def test_a_kind_that_is_only_in_the_table_gets_every_view(toy):
    reports = [
        resolve_name("toy:ToyReport")(
            ok=True, started_at=datetime(2027, 1, day, tzinfo=UTC), hops=n
        )
        for day, n in ((1, 9), (2, 7))
    ]
    (path := toy / "results.jsonl").write_text("\n".join(map(to_json, reports)))

    def report(*options):
        return CliRunner().invoke(load("report"), [str(path), *options], catch_exceptions=False)

    assert "The path has 7 hops." in report().output
    assert report("--csv").output.split() == ["hops", "9", "7"]
    assert b"toy_hops 7.0\n" in probe_page(reports[1], 0, False)
    page = report("--html", "-").output
    assert all(each in page for each in ("At most 9 hops.", "It took 7 hops.", "is one router."))
    assert "ToyReport" in kinds.json_schema()["$defs"]


def test_a_missing_view_is_found(toy):
    (toy / "rows.py").unlink()
    (toy / "metrics.py").write_text("MEANINGS = {}")
    assert missing_views(kinds.KINDS["toy"]) == ["csv", "metrics.add_metrics"]


@pytest.mark.parametrize("name", kinds.KINDS)
def test_every_kind_has_every_view(name):
    kind = kinds.KINDS[name]
    report = resolve_name(kind.report)
    assert missing_views(kind) == []
    assert report.__struct_config__.tag == name and kind.figures_field in report.__struct_fields__


def test_every_public_report_and_exporter_module_is_a_kind():
    public = {name for name in pathgauge.__all__ if name.endswith("Report")} - {"Report"}
    assert {kind.report.partition(":")[2] for kind in kinds.KINDS.values()} == public
    assert all(hasattr(pathgauge, f"measure_{e}_async") and e in kinds.KINDS for e in MODULES)
