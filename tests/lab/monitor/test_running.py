"""A real monitor behind one router: killed, unplugged, on a busy line and on a budget."""

import json
import signal
import sys
import time
from contextlib import closing
from datetime import datetime

import pytest

from pathgauge.base.zones import own_zone
from pathgauge.metrics.evidence import budget
from pathgauge.store.history import History
from tests.lab.test_quality import EIGHT_MBPS
from tests.rigs.lab import SERVER
from tests.rigs.processes import KEY, wait_for


class Line:
    def __init__(self, lab, history):
        self.lab, self.history = lab, history

    def start(self, *options):
        flags = ("--history", self.history, "--duration", 2, "--json", *options)
        self.monitor = self.lab.client.start("monitor", SERVER, *flags, key=KEY)
        return self.monitor

    def start_and_test(self, *options):
        self.start(*options)
        [report] = self.wait_for("capacity")
        time.sleep(1.5)  # the queues of a test get a second to drain
        return report

    def wait_for(self, kind, **fields):
        def found():
            assert self.monitor.popen.poll() is None, self.monitor.stdout + self.monitor.stderr
            lines = map(json.loads, self.monitor.stdout.split("\n")[:-1])
            return [each for each in lines if each.items() >= (fields | {"kind": kind}).items()]

        return wait_for(found, 30, kind)

    def cut(self, seconds):
        self.lab.filter("drop")
        began_s = time.time()
        time.sleep(seconds)
        self.lab.router.shell("nft flush ruleset")
        return began_s, time.time() - began_s

    def stop(self):
        self.monitor.signal(signal.SIGTERM)
        assert self.monitor.wait().code == 0, self.monitor.stderr
        return self.verdict()

    def verdict(self):
        return self.lab.client.report("report", self.history)


@pytest.fixture
def line(lab, tmp_path):
    lab.shape(10)
    return Line(lab, tmp_path / "history.db")


@pytest.mark.timed
@pytest.mark.parametrize("flags", [["--reflect"], []], ids=["stamp", "icmp"])
def test_a_cut_is_one_outage_and_outlives_a_kill(line, flags):
    line.lab.server.serve(*flags)
    report = line.start_and_test("--every", "10min")
    assert [each["capacity_mbps"] for each in report["results"]] == pytest.approx([10, 10], 0.03)
    due = line.monitor.events("notice")[-1]["detail"]
    began_s, length_s = line.cut(4)
    line.wait_for("outage", ended=True)
    [outage] = line.verdict()["outages"]  # while it is being written
    assert outage["duration_s"] == pytest.approx(length_s, abs=1)
    assert datetime.fromisoformat(outage["started_at"]).timestamp() == pytest.approx(began_s, abs=1)
    second = line.lab.client.pathgauge("monitor", SERVER, "--history", line.history, key=KEY)
    assert (second.code, "Another monitor" in second.stderr) == (1, True)

    line.monitor.end()
    line.cut(3)
    line.start("--every", "10min").wait_for_text(due)
    time.sleep(1)
    verdict = line.stop()
    assert (verdict["outages"], verdict["server_outages"]) == ([outage], [])
    assert verdict["unobserved_s"] > 3
    assert '"capacity"' not in line.monitor.stdout


@pytest.mark.timed
@pytest.mark.parametrize("how", ["unplugged", "asleep"])
def test_time_without_a_link_or_asleep_is_unobserved(line, how):
    line.lab.server.serve("--reflect")
    line.start_and_test()
    if how == "unplugged":
        line.lab.router.shell("ip link set dev down down; sleep 4; ip link set dev down up")
    else:
        line.monitor.signal(signal.SIGSTOP)
        time.sleep(4)
        line.monitor.signal(signal.SIGCONT)
    time.sleep(2.5)
    verdict = line.stop()
    assert (verdict["outages"], verdict["server_outages"]) == ([], [])
    assert verdict["unobserved_s"] > 3.5


def test_loss_during_our_own_test_is_no_outage(line):
    line.lab.server.serve("--reflect")
    line.start().wait_for_text("Monitoring")
    line.lab.server.wait_for_sockets(5)  # two ports in two families, and the test's own
    line.lab.filter("udp dport 862 drop")
    line.lab.filter("ip protocol icmp drop")
    line.wait_for("capacity")
    line.lab.router.shell("nft flush ruleset")
    time.sleep(1)
    assert line.stop()["outages"] == []


def test_a_busy_line_puts_the_test_off(line):
    line.lab.server.serve("--reflect")
    other = line.lab.server.spawn(sys.executable, "-c", EIGHT_MBPS).wait_for_text("ready")
    line.start()
    line.wait_for("postponed", cause="busy")
    other.end()
    assert line.wait_for("capacity")[0]["ok"]
    assert line.stop()["postponed"] == {"busy": 1}


def test_the_budget_holds_across_kills(line):
    def carried_bytes():
        return sum(
            map(int, line.lab.client.shell("cat /sys/class/net/eth0/statistics/?x_bytes").split())
        )

    line.lab.server.serve("--reflect")
    line.start("--data-budget", "20MB")
    wait_for(lambda: carried_bytes() > 1e6, 20)
    line.monitor.end()
    time.sleep(1.5)  # for the server to stop sending
    line.start("--data-budget", "10MB")  # less than the killed test may have cost
    line.wait_for("postponed", cause="data_budget")
    line.stop()
    line.start("--data-budget", "20MB")
    wait_for(lambda: '"kind"' in line.monitor.stdout, 20)
    line.stop()
    with closing(History(line.history)) as history:
        spent_bytes = history.spending()[budget.month_of(time.time(), own_zone())[0]]
    assert carried_bytes() < spent_bytes <= 20e6


def test_the_live_page_only_reads(line):
    line.lab.server.serve("--reflect")
    line.start_and_test("--listen", "127.0.0.1:8080", "--note", "<b>mine</b>")
    script = """
import http.client
for method, host in ("GET", "localhost:8080"), ("POST", "localhost"), ("GET", "other.example"):
    link = http.client.HTTPConnection("127.0.0.1", 8080)
    link.request(method, "/", headers={"Host": host})
    print((answer := link.getresponse()).status, b"&lt;b&gt;mine" in answer.read())
"""
    answers = line.lab.client.run(sys.executable, "-c", script).stdout.splitlines()
    assert answers == ["200 True", "405 False", "403 False"]
