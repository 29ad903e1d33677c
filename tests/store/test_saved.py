"""Reading results back, and showing them again in a terminal."""

import csv
import io
import json
import random
from datetime import UTC, datetime, timedelta
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import convert, to_builtins
from msgspec.structs import replace

from pathgauge.base.errors import Failure, UsageError
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.metrics.probes.results import DnsReport, LatencyReport
from pathgauge.output import kinds
from pathgauge.output.document import result_event, to_json
from pathgauge.output.page.history import gather
from pathgauge.output.page.render import render
from pathgauge.output.spreadsheet import write_csv
from pathgauge.store import saved
from tests.rigs.probes import Scripted
from tests.rigs.processes import PATHGAUGE
from tests.rigs.simulation import Path, Simulation

START = datetime(2026, 3, 1, tzinfo=UTC)
FAILED = CapacityReport(
    ok=False, error=Failure("no_answer", "Silence.", "Try later."), started_at=START, hosts=["a"]
)


@cache
def capacity():
    result = Simulation("up", Path(mbps=4, delay_ms=10), duration_s=3).run().result()
    return CapacityReport(ok=True, started_at=START, hosts=["a"], results=[result])


@cache
def probes(kind=LatencyReport):
    run = Scripted("1" if kind is LatencyReport else "draft-6", lambda _: 5, seconds=2).run()
    stream = replace(run.summary, singletons=run.summary.singletons[:3])
    return kind(ok=True, started_at=START, host="a", metrics=[run.metric], streams=[stream])


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "results.json"

    def write(*pieces, encoding="utf-8"):
        text = "".join(each if isinstance(each, str) else to_json(each) + "\n" for each in pieces)
        path.write_bytes(text.encode(encoding))
        return str(path)

    return write


def read(path):
    """As the plain types, which alone compare equal to what was saved."""
    warnings = []
    reports = to_builtins(list(saved.SavedResults([path], warnings.append)))
    return convert(reports, list[kinds.any_report()]), warnings


def refusal(path):
    with pytest.raises(UsageError) as raised:
        read(path)
    return raised.value


FORMS = {
    "line": to_json,
    "indented": lambda report: to_json(report, 2),
    "events": lambda report: '{"event":"probes","sent":1}\n' + to_json(result_event(report)),
    "extra fields": lambda report: to_json(report)[:-1] + ',"later":{"a":[1]}}',
}


@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 2),
            st.text(max_size=8) | st.just('}\n{"kind": "dns"}'),
            st.sampled_from(list(FORMS)),
            st.none() | st.floats(0, 1),
            st.sampled_from(["\n", "", "\n\n"]),
        ),
        max_size=4,
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_every_whole_result_is_read_however_saved_and_torn(save, entries, encoding, line_end):
    text, whole, is_torn = to_json(FAILED) + "\n", [FAILED], False
    for kind, note, form, tear, separator in entries:
        report = replace([FAILED, capacity(), probes()][kind], note=note)
        written = FORMS[form](report)
        if tear is None:
            whole.append(report)
        else:
            start = written.find("\n") + 1 if form == "events" else 0
            written = written[: start + 1 + int(tear * (len(written) - start - 2))]
            is_torn = True
        text += written + separator
    reports, warnings = read(save(text.replace("\n", line_end), encoding=encoding))
    assert reports == whole
    assert bool(warnings) == is_torn


def test_a_warning_names_each_torn_line(save):
    torn = to_json(capacity())[:500]
    reports, warnings = read(save(FAILED, torn + "\n", probes(), torn))
    assert reports == [FAILED, probes()]
    assert [each.split(", ")[1] for each in warnings] == ["line 2: skipped", "line 4: skipped"]


@pytest.mark.parametrize("block_bytes", [5, 64, 1000])
def test_the_size_of_a_read_changes_nothing(save, monkeypatch, block_bytes):
    path = save(FAILED, to_json(probes(), 2) + "\n", "{torn\n", FAILED)
    expected = read(path)
    monkeypatch.setattr(saved, "_BLOCK_BYTES", block_bytes)
    assert read(path) == expected
    assert expected[0] == [FAILED, probes(), FAILED]
    assert f"line {len(to_json(probes(), 2).splitlines()) + 2}:" in expected[1][0]


def test_an_array_and_files_joined_with_their_marks_are_read(save):
    assert read(save(to_json([FAILED, probes()], 2))) == ([FAILED, probes()], [])
    assert read(save("\ufeff", FAILED, "\ufeff", probes())) == ([FAILED, probes()], [])


def test_text_in_a_legacy_code_page_is_not_misread_silently(save):
    text = to_json(replace(FAILED, note="X")).replace("X", "é")
    [report], [warning] = read(save(text, encoding="cp1252"))
    assert report.note == "\ufffd"
    assert "not UTF-8" in warning


def test_a_newer_schema_is_refused_by_name_whatever_its_shape(save):
    error = refusal(save(FAILED, '{"kind": "new", "schema": 2, "ok": "maybe"}'))
    assert error.code == "newer_schema"
    assert "line 2: the result has schema 2" in error.message


@pytest.mark.parametrize("text", ["", "a,b\n1,2\n", '{"name": "x"}', "[" * 5000, '{"kind":' * 5000])
def test_a_file_without_results_is_refused(save, text):
    assert refusal(save(text)).code == "no_results"


def test_the_refusal_names_the_first_cause(save):
    error = refusal(save(to_json(FAILED).replace('"ok":false', '"ok":"no"')))
    assert "at line 1" in error.message and "$.ok" in error.message


def test_numbers_that_another_tool_respelled_are_read(save):
    respelled = json.loads(to_json(capacity()), parse_int=float, parse_float=str)
    assert read(save(json.dumps(respelled))) == ([capacity()], [])
    assert refusal(save(json.dumps(respelled | {"schema": "2"}))).code == "newer_schema"


def test_warnings_are_few_but_all_are_counted(save):
    _, warnings = read(save(FAILED, "{torn\n" * 50))
    assert warnings[10:] == ["There are 40 more such warnings."]


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("capacity_mbps", -5, ">= 0.0 - at `$.results[0].capacity_mbps`"),
        ("capacity_mbps", float("nan"), "$.results[0].capacity_mbps"),
        ("started_at", "2026-03-01T00:00:00", "started_at has no time zone"),
        ("valid", "yes", "$.results[0].valid"),
    ],
)
def test_an_impossible_value_is_named_and_its_result_skipped(save, name, value, reason):
    document = json.loads(to_json(capacity()))
    document["results"][0][name] = value
    reports, [warning] = read(save(FAILED, json.dumps(document)))
    assert reports == [FAILED]
    assert reason in warning


def test_too_much_is_refused_before_any_is_read(tmp_path):
    with (tmp_path / "large").open("wb") as file:
        file.truncate((saved.MAX_INPUT_MIB << 20) + 1)
    with pytest.raises(UsageError, match="limit of 1024 MiB"):
        saved.SavedResults([str(tmp_path / "large")], print)


def test_a_pipe_and_the_count_have_limits_too(save, monkeypatch):
    monkeypatch.setattr(saved, "MAX_RESULTS", 1)
    assert "limit of 1 results" in refusal(save(FAILED, FAILED)).message
    monkeypatch.setattr(saved, "MAX_INPUT_MIB", 1)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b" " * (2 << 20))))
    assert "limit of 1 MiB" in refusal("-").message


def places(value):
    for key in list(value) if isinstance(value, dict) else range(min(len(value), 2)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def extremes(value):
    if isinstance(value, bool):
        return [not value]
    if isinstance(value, int):
        return [0, -1, 10**18, 10**400]
    if isinstance(value, float):
        return [0.0, -1.0, 5e-324, 1e-7, 9e9, -9e9, 1e18, 1e308, None]
    if isinstance(value, str) and value.endswith("Z"):
        years = ["0001-01-01T00:00:00+23:00", "1900-01-01T00:00:00Z", "9000-12-31T23:59:59-23:00"]
        return [value[:-1], *years]
    return {str: ["", "\x1b[2J<i>\udcff"], list: [[]]}.get(type(value), [None])


def check_crafted(save, rounds):
    chance, shown = random.Random(1), 0
    for _ in range(rounds):
        original = chance.choice([capacity(), probes(), probes(DnsReport)])
        document = json.loads(to_json(original))
        for holder, key in chance.sample([at for at in places(document) if at[1] != "schema"], 4):
            holder[key] = chance.choice(extremes(holder[key]))
        earlier = replace(original, started_at=START - timedelta(days=400), ok=False)
        reports = list(saved.SavedResults([save(earlier, json.dumps(document))], lambda _: None))
        if len(reports) == 2:
            shown += 1
            kinds.kind_of(reports[1]).text.summary_lines(reports[1], verbose=True)
            write_csv(reports, io.StringIO())
            page = render(gather(reports)).encode()
            assert b"\x1b" not in page and b"<i>" not in page
    assert shown > rounds / 6


def test_crafted_values_are_skipped_or_shown_without_a_traceback(save):
    check_crafted(save, 150)


@pytest.mark.exhaustive
def test_many_more_crafted_values(save):
    check_crafted(save, 3000)


def test_the_summary_comes_again_from_standard_input_with_failures_and_as_text(local, save):
    stream = replace(probes().streams[0], source="\x1b]0;x\x07")
    path = save(capacity(), FAILED, replace(probes(), note="\x1b[2J", streams=[stream]))
    done = local.run("sh", "-c", 'cat "$0" | "$@"', path, *PATHGAUGE, "report", "-", "-v")
    assert (done.code, done.stderr) == (0, "")
    assert "\n".join(kinds.kind_of(capacity()).text.summary_lines(capacity(), True)) in done.stdout
    assert "failed: Silence. Try later." in done.stdout
    assert "note: \\x1b[2J" in done.stdout
    assert "\\x1b]0;x\\x07 to B" in done.stdout


def test_csv_from_a_file_is_the_csv_of_the_run(local, save):
    write_csv([capacity()], expected := io.StringIO())
    assert local.pathgauge("report", save(capacity()), "--csv").stdout == expected.getvalue()


def test_csv_joins_kinds_only_if_they_share_columns(local, save):
    bare = replace(probes(), streams=[replace(probes().streams[0], singletons=None)])
    done = local.pathgauge("report", save(probes(), probes(DnsReport), bare), "--csv")
    assert {row["protocol"] for row in csv.DictReader(io.StringIO(done.stdout))} == {"stamp", "dns"}
    assert "--raw" in done.stderr
    done = local.pathgauge("report", save(probes(), capacity()), "--csv")
    assert (done.code, done.stdout) == (2, "")
    assert "capacity, latency" in " ".join(done.stderr.split())
