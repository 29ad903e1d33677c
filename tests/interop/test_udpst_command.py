"""The same command lines through udpst 9.0 and `pathgauge udpst`, on the same shaped path."""

import os
import re
import signal
import subprocess
from typing import NamedTuple

import pytest

from pathgauge.protocols.udpstp.messages import CONTROL_PORT
from tests.rigs.lab import SERVER, SERVER6
from tests.rigs.processes import KEY, wait_for
from tests.rigs.udpst import OURS, THEIRS, serve, shape_of, udpst_maximum_mbps

MBPS = 20
_DIFFER_BY_RUN = {"ID", "Port", "ClientPort"}
_BLEACH = "meta length gt 400 ip ecn set not-ect"


class Case(NamedTuple):
    client: str
    server: str | None = ""
    code: int = 0
    rule: str | None = None


CASES = {
    "down": Case("-d -t 5 -f json {v4}", "-1"),
    "up": Case("-u -t 5 -f jsonf -4 {v4}", "-1 -4"),
    "brief": Case("-d -t 5 -f jsonb -s -6 -e {v6}", "-6 -e"),
    "key": Case("-u -t 5 -f json -a {key} -y 7 {v6}", "-a {key} {v6}"),
    "key_file": Case("-d -t 5 -f json -K {keys} -y 3 {v4}", "-K {keys} -a other"),
    "port": Case("-d -t 5 -f json -p 25999 -j -T -b 500000 {v4}", "-p 25999 -j -T -b 500000"),
    "connections": Case("-d -t 6 -f json -C 2 -B 100 {v4}", "-B 200"),
    "two_servers": Case("-u -t 6 -f json -C 1-2 {v4} {v4}:24601"),
    "one_server_silent": Case("-d -t 5 -f json -C 1-2 {v4} {v4}:9", code=1),
    "bimodal": Case("-d -t 6 -f json -i 3 {v4}"),
    "dual_phase": Case("-u -t 7 -f json -i -2 -I @30 {v4}"),
    # Above the shaper: on a busy host udpst sends several percent less than a fixed rate.
    "fixed": Case("-d -t 5 -f json -I 30 -X -m 0x28 {v4}", "-X"),
    "coerced": Case("-u -t 9 -f json -I 40 -X -m 0xb8 {v4}", "-t 5 -I 30 -m 0x28"),
    "search": Case("-d -t 5 -f json -o -R -L 20 -U 60 -c 2 -h 3 -q 5 -F 25 -r {v4}"),
    "algorithm_c": Case("-u -t 6 -f json -A C -h 2 {v4}"),
    "uneven_period": Case("-d -t 5 -f json -P 2000 {v4}"),
    "interface": Case("-d -t 5 -f json -E eth0 -M {v4}"),
    "export": Case("-d -t 5 -f json -O +{folder}/#M#D#i-#c.csv {v4}"),
    "server_export": Case("-u -t 5 -f json {v4}", "-1 -O {folder}/#M#D#i-#c.csv"),
    "ecn": Case("-d -t 5 -f json -m 2 -Z 10 {v4}"),
    "bleached_down": Case("-d -t 5 -f json -m 1 -Z 1 {v4}", code=7, rule=_BLEACH),
    "bleached_up": Case("-u -t 5 -f json -m 1 -Z 1 {v4}", code=8, rule=_BLEACH),
    "text": Case("-d -t 5 {v4}"),
    "text_extras": Case("-u -t 7 -r -i 4 -E eth0 -m 2 -Z 9 -I @4 {v4}"),
    "text_verbose": Case("-d -t 5 -s -v -D {v4}", "-1 -v -D -s -r"),
    "jumbo_differs": Case("-d -f jsonf -j {v4}", code=103),
    "mtu_differs": Case("-u -f json {v4}", "-T", 111),
    "key_not_wanted": Case("-d -f json -a {key} {v4}", code=107),
    "bandwidth_missing": Case("-d -f json {v4}", "-B 50", 109),
    "bandwidth_exceeded": Case("-u -f jsonb -B 60 {v4}", "-B 50", 110),
    "no_server": Case("-d -f json {v4}", None, 200),
    "wrong_family": Case("-d -6 {v4}", None, 75),
    "wrong_family_json": Case("-d -6 -f json {v4}", None, 255),
    "no_interface": Case("-d -f json -E absent0 {v4}", None, 255),
    "foreign_address": Case("198.18.9.9", None, 75),
    "no_key_file": Case("-d -K {folder}/absent {v4}", None, 51),
    "no_such_key": Case("-d -K {keys} -y 9 {v4}", None, 51),
    "too_short": Case("-d -t 4 -f json {v4}", None, 50),
    "both_ways": Case("-d -u {v4}", None, 50),
    "threshold_without_ect": Case("-d -Z 5 {v4}", None, 50),
    "log_without_daemon": Case("-l {folder}/log", None, 50),
    "statistics_on_a_client": Case("-d -G {folder}/stats {v4}", None, 50),
    "usage": Case("-?", None, 50),
    "table": Case("-S", None),
}
QUICK = {"down", "too_short"}


def run(lab, case, folder, client_program, server_program):
    folder.mkdir()
    (keys := folder / "keys").write_text(f"1,first\n3,{KEY}  # comment\n")
    names = {"v4": SERVER, "v6": SERVER6, "key": KEY, "keys": keys, "folder": folder}
    server = None
    if case.server is not None:
        port = 25999 if "-p" in case.server else CONTROL_PORT
        server = serve(lab.server, server_program, *case.server.format(**names).split(), port=port)
    client = lab.client.run(*client_program, *case.client.format(**names).split())
    if server and "-1" in case.server:
        assert server.wait(10).code == 0, server.stdout
    for process in filter(None, (client, server)):
        assert "Traceback" not in process.stderr
        assert KEY not in process.stdout + process.stderr
    lab.server.end_processes()
    client.exports = {path.name: path.read_text().splitlines() for path in folder.glob("*.csv")}
    return client


def result_lines(text):
    """Without their numbers."""
    wanted = r"(?m)^(?:\[\d\])?(?:Sub-Interval|Downstream|Upstream|  ID:).*"
    return [re.sub(r" *-?\d[\d.]*(E[-+]\d+)?", "#", line) for line in re.findall(wanted, text)]


def maxima_mbps(done):
    if not done.stdout.startswith("{"):
        return [
            float(each) for each in re.findall(r"Max\S* Mbps\(L3/IP\): (\S+?)[ ,]", done.stdout)
        ]
    output = done.document.get("Output")
    modes = [output["AtMax"], *output["ModalResult"]] if output else []
    return [mode["MaxIPLayerCapacity"] for mode in modes]


def compare(case, ours, theirs):
    assert (ours.code, theirs.code) == (case.code, case.code), (
        ours.stdout[-500:] + theirs.stdout[-500:]
    )
    if theirs.stdout.startswith("{"):
        assert shape_of(ours.document) == shape_of(theirs.document)
        assert ours.document["ErrorStatus"] == case.code
        assert bool(ours.document["ErrorMessage"]) == bool(theirs.document["ErrorMessage"])
        assert ours.stdout.count("\n") == theirs.stdout.count("\n")
        for name in theirs.document.get("Input", {}).keys() - _DIFFER_BY_RUN:
            assert ours.document["Input"][name] == theirs.document["Input"][name], name
    else:
        assert result_lines(ours.stdout) == result_lines(theirs.stdout)
        assert ("DEBUG Status Feedback" in ours.stdout) == ("DEBUG Status" in theirs.stdout)
    assert maxima_mbps(ours) == pytest.approx(maxima_mbps(theirs), rel=0.02)
    if case.server is not None and case.code < 50:
        assert maxima_mbps(ours)[-1] == pytest.approx(MBPS, rel=0.02)
    assert ours.exports.keys() == theirs.exports.keys()
    for name, (heading, *rows) in ours.exports.items():
        assert heading == theirs.exports[name][0]
        assert {row.count(",") for row in rows} == {heading.count(",")}
        samples = [
            sum(not row.endswith(",") for row in each) for each in (rows, theirs.exports[name][1:])
        ]
        assert samples[0] == pytest.approx(samples[1], rel=0.15)
        assert (len(rows) > samples[0]) == ("+" in case.client)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name in QUICK else pytest.mark.exhaustive) for name in CASES],
)
@pytest.mark.timed
def test_a_script_changes_one_word(lab, need, tmp_path, name):
    need("udpst")
    case = CASES[name]
    lab.shape(MBPS)
    if case.rule:
        lab.filter(case.rule)
    theirs = run(lab, case, tmp_path / "theirs", THEIRS, THEIRS)
    compare(case, run(lab, case, tmp_path / "ours", OURS, OURS), theirs)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name", ["key_file", "dual_phase", "coerced", "mtu_differs", "key_not_wanted"]
)
@pytest.mark.timed
def test_either_end_can_change_alone(lab, need, tmp_path, name):
    need("udpst")
    lab.shape(MBPS)
    theirs = run(lab, CASES[name], tmp_path / "theirs", THEIRS, OURS)
    compare(CASES[name], run(lab, CASES[name], tmp_path / "ours", OURS, THEIRS), theirs)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("client", "server", "key", "code"),
    [
        (OURS, THEIRS, "-a wrong", 107),
        (OURS, THEIRS, "", 105),
        (THEIRS, OURS, "-a wrong", 200),
        (THEIRS, OURS, "", 200),
    ],
    ids=[
        "it_refuses_a_wrong_key",
        "it_refuses_no_key",
        "we_ignore_a_wrong_key",
        "we_ignore_no_key",
    ],
)
def test_only_udpst_answers_what_it_cannot_verify(lab, need, tmp_path, client, server, key, code):
    need("udpst")
    case = Case(f"-d -f json {key} {{v4}}", "-a {key}")
    assert run(lab, case, tmp_path / "run", client, server).code == code


@pytest.mark.exhaustive
@pytest.mark.parametrize("client", [OURS, THEIRS], ids=["ours", "theirs"])
@pytest.mark.timed
def test_a_dual_phase_test_holds_its_first_rate(lab, need, tmp_path, client):
    need("udpst")
    lab.shape(MBPS)
    case = Case("-d -t 7 -f json -i -2 -I @5 {v4}")
    held_mbps, searched_mbps = maxima_mbps(run(lab, case, tmp_path / "run", client, OURS))
    assert (held_mbps, searched_mbps) == pytest.approx((5, MBPS), rel=0.02)


@pytest.mark.exhaustive
@pytest.mark.timed
def test_the_server_takes_version_11(lab, need):
    lab.shape(MBPS)
    serve(lab.server, OURS, "-a", KEY)
    flags = "-d", "-t", 5, "-f", "json", "-p", CONTROL_PORT, "-a", KEY, SERVER
    client = lab.client.run(need("udpst8"), *flags)
    assert client.code == 0
    assert udpst_maximum_mbps(client.document) == pytest.approx(MBPS, rel=0.02)


@pytest.mark.parametrize(
    "program", [OURS, pytest.param(THEIRS, marks=pytest.mark.exhaustive)], ids=["ours", "theirs"]
)
def test_a_daemon_serves_and_logs(lab, need, tmp_path, program):
    need("udpst")
    log = tmp_path / "log"

    def daemons():  # the namespace is this test's own, and so is every process in it
        listed = subprocess.check_output(["ip", "netns", "pids", lab.server.namespace])
        return list(map(int, listed.split()))

    log.write_text("x" * 9_999 + "\n")
    try:
        assert lab.server.run(*program, "-x", "-l", log, "-k", 10).code == 0
        lab.server.wait_for_udp_port(CONTROL_PORT)
        for _ in range(2):
            assert lab.client.run(*OURS, "-d", "-j", SERVER).code == 103
        stamped = r"(?m)^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d ERROR: .*198\.18\.1\.2"
        wait_for(lambda: log.exists() and re.search(stamped, log.read_text()))
        assert (tmp_path / "log.old").read_text().startswith("xxx")
    finally:
        for pid in daemons():
            os.kill(pid, signal.SIGTERM)
    wait_for(lambda: not daemons())


@pytest.mark.exhaustive
@pytest.mark.parametrize("server", [OURS, THEIRS], ids=["ours", "theirs"])
@pytest.mark.timed
def test_delays_are_those_of_the_path_and_its_queue(lab, need, tmp_path, direction, server):
    """20 ms out and 10 ms back, and a queue of 50 ms and a burst that a fixed rate keeps full."""
    need("udpst")
    lab.shape(5)
    lab.delay(direction, 20)
    lab.delay("up" if direction == "down" else "down", 10)
    # A light first second shows the least round trip, above which the others are given.
    case = Case(f"-{direction[0]} -t 5 -I 10 -i -1 -f json {{v4}}")
    output = run(lab, case, tmp_path / "run", OURS, server).document["Output"]
    # The middle one of three, since a stall of the delay line is real delay too.
    full = sorted(output["IncrementalResult"][2:], key=lambda each: each["PDVAvg"])[1]
    summary = output["Summary"]
    assert summary["MinOnewayDelaySummary"] == pytest.approx(0.020, abs=0.003)
    assert summary["MinRTTSummary"] == pytest.approx(0.030, abs=0.003)
    assert full["PDVAvg"] == pytest.approx(0.052, abs=0.006)
    assert full["RTTAvg"] == pytest.approx(0.052, abs=0.008), full
    assert full["RTTMin"] <= full["RTTAvg"] <= full["RTTMax"]
