"""The web page: what it says, how it is written, and how a browser takes it."""

import html
import json
import os
import re
import select
import signal
import subprocess
import sys
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from functools import cache

import pytest
from msgspec.structs import replace

from pathgauge.base.caveats import Caveat
from pathgauge.base.errors import Failure, PathgaugeError, UsageError
from pathgauge.captures.rtp.results import RtpReport
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.metrics.probes.results import DnsReport, LatencyReport
from pathgauge.output.document import to_json
from pathgauge.output.page import axes, plot
from pathgauge.output.page.figures import Figure, Figures
from pathgauge.output.page.history import gather
from pathgauge.output.page.render import describe_trend, render
from pathgauge.store.page_file import PageFile
from tests.rigs.probes import Scripted
from tests.rigs.simulation import Path, Simulation

START = datetime(2026, 3, 1, tzinfo=UTC)
SILENCE = Failure("no_answer", "Nobody answered.", "Try later.")
MARKUP = "<img src=x.png><script>document.title='x'</script>"
CHROMIUM_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --remote-debugging-pipe"
)


@cache
def simulated():
    return Simulation("down", Path(mbps=5, delay_ms=10), duration_s=4).run().result()


def capacity(hour=0, mbps=50.0, host="a.example", result=None, **fields):
    results = [replace(simulated(), capacity_mbps=mbps, **result or {})]
    at = START + timedelta(hours=hour)
    return CapacityReport(**{"ok": True, "results": results} | fields, started_at=at, hosts=[host])


def failed(hour=0):
    return capacity(hour, ok=False, error=SILENCE, results=[])


@cache
def probes(key="1", kind=LatencyReport):
    run = Scripted(key, lambda at: None if at == 1 else 12, seconds=4).run()
    return kind(ok=True, started_at=START, host="b", metrics=[run.metric], streams=[run.summary])


def text_of(*reports):
    body = render(gather(reports)).partition("<body>")[2].partition("<footer>")[0]
    body = re.sub(r"</?span>", "", body)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def rate_plot(*reports):
    return describe_trend(gather(reports).subjects[0]).plots[0]


@pytest.mark.parametrize("limit", ["ramp", "loss", "sender", "receiver", "cap", None])
def test_only_a_figure_that_the_path_set_stands_alone(limit):
    assert "carried 50.00 Mbit/s down" in text_of(capacity())
    bounds = [capacity(hour, result={"limited_by": limit}) for hour in range(3)]
    text = text_of(*bounds)
    assert text.count("50.00 Mbit/s") == text.count("at least 50.00 Mbit/s") > 5
    [trace] = rate_plot(*bounds).traces
    assert (trace.line, len(trace.bounds)) == ("", 3)


def test_a_median_is_a_bound_only_if_the_bounds_could_raise_it():
    assert Figures([Figure(10), Figure(20), Figure(30, True)]).quantile(0.5) == Figure(20)
    assert Figures([Figure(10, True), Figure(20), Figure(30)]).quantile(0.5) == Figure(20, True)


def test_a_failed_run_is_a_failure_and_never_a_zero():
    assert "The run failed. Failed. Nobody answered. Try later." in text_of(failed())
    cut_short = capacity(2, 3.21, result={"valid": False}, ok=False, error=SILENCE)
    assert "3.21" not in text_of(cut_short)
    runs = capacity(0), failed(1), cut_short, capacity(3, 40.0)
    assert "lowest was 40.00 Mbit/s down. 2 of 4 runs failed." in text_of(*runs)
    assert "1 of 2 runs failed. It was the latest." in text_of(*runs[:2])
    drawn = rate_plot(*runs)
    assert (len(drawn.failures), len(drawn.traces[0].dots)) == (2, 2)
    assert drawn.traces[0].line.count("M") == 2


def test_masked_and_repeated_results_stay_out_and_are_counted():
    text = text_of(capacity(0), capacity(1), capacity(1), capacity(2, 7.77, masked=True))
    assert "7.77" not in text
    assert all(
        each in text for each in ("1 masked result", "1 repeated result", "median of 2 runs")
    )
    assert "Masked. This result" in text_of(capacity(masked=True))


def test_a_note_keeps_its_words_and_cannot_reverse_the_text_after_it():
    assert "Note. a b c\\u202e" in text_of(capacity(note="a\xa0b\nc\u202e"))


def test_hosts_never_share_a_trend():
    runs = [capacity(at, 10.0 * (1 + at % 2), "ab"[at % 2]) for at in range(6)]
    text = text_of(*runs)
    assert "Capacity to a The path typically carried 10.00 Mbit/s down" in text
    assert "Capacity to b The path typically carried 20.00 Mbit/s down" in text


def test_the_summaries_of_one_watch_each_have_their_own_time():
    stream = probes().streams[0]
    times = [START + timedelta(minutes=minute) for minute in (1, 2)]
    reports = [replace(probes(), streams=[replace(stream, started_at=at)]) for at in times]
    assert list(gather(reports).subjects[0].runs.times_s) == [at.timestamp() for at in times]


def test_warnings_and_unreliable_figures_are_shown_even_from_older_runs():
    burst = capacity(0, result={"warnings": [Caveat("burst", "It did not last.")]})
    assert "Warning. It did not last." in text_of(burst)
    assert "Warning in 1 run. It did not last." in text_of(burst, capacity(1))
    doubted = replace(probes(), metrics=[replace(probes().metrics[0], reliable=False)])
    assert "12.000 ms (unreliable)" in text_of(doubted)
    assert "typically took" not in text_of(doubted)


def test_latency_and_dns_have_their_figures_and_plots():
    assert "typically took 12.0 ms, and 95 % took 12.0 ms or less. 1 of 200" in text_of(probes())
    text = text_of(replace(probes("draft-6", DnsReport), name="example.org", type="A"))
    assert all(each in text for each in ("for example.org A from b", "NOERROR", "distribution"))


def test_an_rtp_report_has_a_table_of_its_metrics():
    report = RtpReport(
        ok=True, started_at=START, metrics=probes().metrics, warnings=[Caveat("a", "Hm.")]
    )
    assert "Hm. Metrics Metric Value Registry entry Round-trip delay" in text_of(report)
    assert "2 runs" in text_of(report, replace(report, started_at=START + timedelta(days=1)))


def test_thousands_of_results_make_a_small_page_that_keeps_its_one_dip():
    runs = [capacity(hour, 5.0 if hour == 1234 else 50.0) for hour in range(3000)]
    assert len(render(gather(runs))) < 100_000
    assert re.search(r",90\b", rate_plot(*runs).traces[0].band)


def test_many_hosts_are_cut_short_in_so_many_words():
    assert "5 more destinations" in text_of(*(capacity(host=f"h{at}") for at in range(25)))


def test_a_line_does_not_bridge_a_gap():
    series = plot.Series("", "first", [(at, 1.0) for at in (0, 1, 2, 50, 51)])
    [drawn] = plot.draw("", "", axes.linear(0, 51, ""), [series])
    assert drawn.traces[0].line.count("M") == 2


def test_the_page_never_replaces_results(tmp_path):
    source, link, other = tmp_path / "in", tmp_path / "link", tmp_path / "other.json"
    source.write_text("x")
    link.symlink_to(source)
    other.write_text(to_json(capacity()), "utf-16")
    for path, reason in {
        source: "inputs",
        link: "inputs",
        other: "JSON",
        tmp_path: "regular",
    }.items():
        with pytest.raises(UsageError, match=reason):
            PageFile(str(path), [str(source)])


def test_a_failed_write_leaves_the_old_page_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (page := tmp_path / "page.html").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(PathgaugeError, match="No space"):
        PageFile(str(page), []).write("new")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_without_the_extra_only_the_page_fails_and_says_what_to_install(local, tmp_path):
    (source := tmp_path / "in").write_text(to_json(capacity()))
    script = "import sys; sys.modules['jinja2'] = None; import pathgauge.__main__ as m; m.main()"
    command = sys.executable, "-c", script, "report", source
    assert "50.00 Mbit/s" in local.run(*command).stdout
    done = local.run(*command, "--html", tmp_path / "out")
    assert done.code == 1
    assert "pip install '.[report]'" in done.stderr


class Browser:
    """One tab, over Chromium's debugging pipe: JSON messages that each end in a zero byte."""

    def __init__(self, process):
        self._process, self._unread, self._tab, self.events = process, b"", {}, []
        target = self.call("Target.createTarget", url="about:blank")
        self._tab = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Network", "Log", "Runtime"):
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        message = {"id": 1, "method": method, "params": params, **self._tab}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        while "id" not in (reply := self._receive()):
            pass
        return reply["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], 60)[0], "Chromium is silent"
            more = self._process.stdout.read(1 << 20)
            assert more, "Chromium has ended"
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        self.events.append(json.loads(message))
        return self.events[-1]

    def open(self, path, width_px):
        size = {"width": width_px, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self.seen("Page.loadEventFired"):
            self._receive()

    def seen(self, *methods):
        return [event["params"] for event in self.events if event.get("method") in methods]

    def value(self, script):
        return self.call("Runtime.evaluate", expression=script, returnByValue=True)["result"][
            "value"
        ]


@contextmanager
def browser_in(host, program, profile):
    flags = [*CHROMIUM_FLAGS.split(), f"--user-data-dir={profile}"]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    pipes = 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1'
    command = ["ip", "netns", "exec", host.namespace, "sh", "-c", pipes, "sh", program, *flags]
    ends = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, bufsize=0, start_new_session=True, **ends) as process:
        try:
            yield Browser(process)
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def test_a_browser_shows_figures_and_plots_without_an_error_or_a_request(need, lab, tmp_path):
    program, source, page = need("chromium"), tmp_path / "in", tmp_path / "page.html"
    reports = [failed(), *(capacity(at, note=MARKUP) for at in range(1, 60))]
    reports += [replace(probes(), host=MARKUP * 3), probes("draft-6", DnsReport)]
    source.write_text("".join(to_json(each) + "\n" for each in reports) + '{"kind": "cap')
    done = lab.client.pathgauge("report", source, "--html", page)
    assert done.code == 0, done.stderr
    complaints = "Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown"
    with browser_in(lab.client, program, tmp_path / "profile") as browser:
        for width_px in (360, 1280):
            browser.open(page, width_px)
            text = browser.value("document.body.innerText")
            for expected in ("50.00 Mbit/s", "12.0 ms", "1 of 60 runs failed", "1 record", MARKUP):
                assert expected in text
            assert browser.value("document.documentElement.scrollWidth") <= width_px
            plots = browser.value(
                "[...document.querySelectorAll('.plot')].map(plot => [plot.clientWidth,"
                "plot.querySelector('.line').getTotalLength(),"
                "getComputedStyle(plot.querySelector('.line')).stroke])"
            )
            assert len(plots) == 15
            assert all(px > 200 and length and stroke != "none" for px, length, stroke in plots)
            assert browser.value("document.querySelectorAll('script, img').length") == 0
            assert browser.seen(*complaints) == []
            requests = browser.seen("Network.requestWillBeSent")
            assert [each["request"]["url"] for each in requests] == [page.as_uri()]
        # Even unescaped, markup would not run; and the test does hear a browser's complaints.
        page.write_text(page.read_text("utf-8").replace("<main>", MARKUP), "utf-8")
        browser.open(page, 1280)
        assert browser.value("document.title") != "x"
        assert "Content Security Policy" in str(browser.seen(*complaints))


def test_results_on_many_addresses_and_out_of_order_keep_the_latest_whole():
    def on_address(hour):
        flows = [replace(simulated().flows[0], client=f"10.0.0.{hour}:5000")]
        warnings = [Caveat("varying", f"It varied at hour {hour}.")]
        return capacity(hour, 10.0 + hour, result={"flows": flows, "warnings": warnings})

    reports = [on_address(hour) for hour in range(150)]
    (subject,) = gather(reversed(reports)).subjects
    assert subject.latest.report == reports[-1]
    text = text_of(*reversed(reports), reports[7])
    assert "The latest: It varied at hour 149." in text
    assert "1 repeated result" in text
    assert "The lowest was 10.00 Mbit/s down" in text
