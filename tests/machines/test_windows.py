"""Python for Windows under Wine, in the lab. Wine shows Windows's API, and not its network stack."""

import sys
from pathlib import Path

import pytest

from tests.rigs import resolver
from tests.rigs.lab import CLIENT, SERVER, SERVER6
from tests.rigs.processes import KEY

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "build/windows"
ENVIRONMENT = {
    "WINEPREFIX": str(FOLDER / "prefix"),
    "WINEDEBUG": "-all",
    "WINEDLLOVERRIDES": "mscoree,mshtml=",  # or Wine would want to download them
    "PYTHONPATH": f"Z:{ROOT / 'src'};Z:{FOLDER / 'packages'}",
}
PROBES = ("--interval", "20ms", "--duration", 1)


class Windows:
    def __init__(self, host):
        self._host = host

    def python(self, *arguments, key=KEY):
        # Wine's Python cannot write to a Unix file that it did not open, but can to a pipe.
        script = 'set -o pipefail; : | "$@" 2> >(cat >&2) | cat'
        command = ("bash", "-c", script, "bash", "wine", FOLDER / "python/python.exe", *arguments)
        return self._host.spawn(*command, key=key, env=ENVIRONMENT)

    def start(self, *arguments, **options):
        return self.python("-m", "pathgauge", *arguments, **options)

    def report(self, *arguments, code=0, **options):
        done = self.start(*arguments, "--json", **options).wait()
        assert done.code == code, done.stdout[-1000:] + done.stderr
        return done.document


@pytest.fixture
def windows(lab):
    """Wine's server makes the sockets, so each lab's client gets its own."""
    lab.client.run("wineserver", "--persistent", env=ENVIRONMENT)
    if not (FOLDER / "prefix/system.reg").exists():
        lab.client.run("wine", "winecfg", "-v", "win10", env=ENVIRONMENT)
    yield Windows(lab.client)
    lab.client.run("wineserver", "--kill", env=ENVIRONMENT)
    lab.client.run("wineserver", "--wait", env=ENVIRONMENT)


@pytest.fixture(scope="module", autouse=True)
def _prefix():
    (FOLDER / "prefix").mkdir(exist_ok=True)


@pytest.mark.timed
@pytest.mark.parametrize("mbps", [20, 100])
def test_a_shaper_is_read_in_both_directions(lab, windows, mbps):
    lab.shape(mbps)
    lab.server.serve()
    results = windows.report("test", SERVER)["results"]
    print(*(f"{each['direction']}: {each['capacity_mbps']}" for each in results))
    assert [each["capacity_mbps"] for each in results] == pytest.approx([mbps, mbps], rel=0.03)
    for result in results:
        codes = [warning["code"] for warning in result["warnings"]]
        assert (result["limited_by"], codes) == ("path", ["portable_engine"])


@pytest.mark.timed
@pytest.mark.parametrize("address", [SERVER, SERVER6])
def test_latency_is_finer_than_the_systems_tick(lab, windows, address):
    lab.server.reflect(key=KEY)
    [stream] = windows.report("latency", address, "--metric", 1, *PROBES)["streams"]
    assert (stream["sent"], stream["lost"]) == (50, 0)
    assert 0 < stream["round_trip"]["min_s"] <= stream["round_trip"]["median_s"] < 0.003


def test_icmp(lab, windows):
    [stream] = windows.report("latency", SERVER, "--metric", 18, "--count", 3, *PROBES[:2])[
        "streams"
    ]
    assert stream["received"] == 3


def test_dns_and_report(lab, windows, tmp_path):
    lab.server.spawn(sys.executable, resolver.__file__).wait_for_text("ready")
    saved, page = f"Z:{tmp_path}/saved.jsonl", f"Z:{tmp_path}/page.html"
    for _ in range(2):
        options = ("--server", SERVER, *PROBES, "--output", saved, "--note", "naïve → ✓")
        assert windows.report("dns", "a.test", *options)["streams"][0]["lost"] == 0
    assert windows.start("report", saved).wait().stdout.count("NOERROR") == 2
    assert windows.start("report", saved, "--html", page).wait().code == 0
    assert "naïve → ✓" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize("command", [("test",), ("latency", *PROBES, "--timeout", "200ms")])
def test_a_closed_port_is_a_failure(windows, command):
    """Wine, unlike Windows, passes no ICMP error on to a read."""
    error = windows.report(*command, SERVER, code=1)["error"]
    assert error["code"] in ("port_closed", "no_answer")


def test_a_marking_that_windows_would_leave_out_is_refused(windows):
    assert "Windows" in windows.report("test", SERVER, "--dscp", 46, code=2)["error"]["message"]


@pytest.mark.timed
def test_it_serves_with_a_key_that_it_made(lab, windows, tmp_path):
    lab.shape(20)
    windows.report("keygen", "--key-file", f"Z:{tmp_path}/key")
    windows.start("serve", "--key-file", f"Z:{tmp_path}/key", "--reflect").wait_for_text("Limits")
    keyed = (CLIENT, "--key-file", tmp_path / "key")
    results = lab.server.measure(*keyed, "--duration", 4)
    assert [each["capacity_mbps"] for each in results] == pytest.approx([20, 20], rel=0.03)
    assert lab.server.report("latency", *keyed, *PROBES)["streams"][0]["lost"] == 0


ASYNC = """
import asyncio, threading, pathgauge

async def main():
    threads = set()
    note = lambda _: threads.add(threading.current_thread())
    async with pathgauge.Server(bind="127.0.0.1", port=0, key="k", on_event=note) as server:
        report = await pathgauge.measure_capacity_async(
            server.addresses[0], key="k", duration_s=1, max_bandwidth_mbps=5, on_progress=note
        )
    print(type(asyncio.get_running_loop()).__name__, report.ok, threads == {threading.main_thread()})

asyncio.run(main())
"""


def test_the_async_api_works_on_the_default_event_loop(windows):
    done = windows.python("-c", ASYNC).wait()
    assert done.stdout.split() == ["ProactorEventLoop", "True", "True"], done.stderr


def test_udpsts_flags_and_the_exporter(lab, windows, tmp_path):
    lab.shape(10)
    lab.server.serve("--reflect")
    done = windows.start("udpst", "-d", "-t", 5, "-a", KEY, "-f", "json", SERVER).wait()
    assert done.document["ErrorStatus"] == 0
    (tmp_path / "exporter.toml").write_text(
        f'targets.a = {{host = "{SERVER}", latency.duration_s = 1}}'
    )
    windows.start("exporter", "--config", f"Z:{tmp_path}/exporter.toml").wait_for_text("/metrics")
    url = "http://127.0.0.1:9946/probe?target=a&module=latency"
    script = f"import urllib.request as r; print(r.build_opener(r.ProxyHandler({{}})).open({url!r}).read())"
    assert "probe_success 1.0" in lab.client.run(sys.executable, "-c", script).stdout
