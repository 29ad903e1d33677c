"""`pathgauge udpst`, without udpst itself."""

import json
import re
import signal
import socket
from datetime import UTC, datetime
from pathlib import Path

import pytest
from click.testing import CliRunner

from pathgauge import SubInterval
from pathgauge.cli.commands.run.udpst import command
from pathgauge.cli.compat import flags, usage
from pathgauge.cli.compat.console import Console
from pathgauge.cli.compat.export import Export
from pathgauge.cli.compat.output import udpst_text
from pathgauge.cli.compat.output.udpst_figures import Figures, View
from pathgauge.cli.compat.watch import Watch
from pathgauge.host.sockets import buffer_bytes, open_socket
from tests.rigs.processes import KEY
from tests.rigs.udpst import OURS, shape_of

ROOT = Path(__file__).parents[2]


def vector(name):
    return (ROOT / f"tests/data/udpst-9-{name}.json").read_text()


@pytest.fixture
def serve(local, free_port):
    def start(*arguments):
        address = f"127.0.0.1:{free_port}"
        return local.spawn(*OURS, "-v", *arguments, address).wait_for_text("Awaiting"), address

    return start


def invoke(line):
    done = CliRunner().invoke(command, line.split(), standalone_mode=False, catch_exceptions=False)
    return done.return_value, done.output


@pytest.mark.parametrize(
    ("line", "code", "says"),
    [
        ("-G stats 127.0.0.1", 50, "-G is not supported. `pathgauge serve --json`"),
        ("-dn 127.0.0.1", 50, "-n is not supported"),
        ("-d", 50, "needs 1 to 24 servers"),
        ("-w", 50, "no flag -w"),
        ("-d 127.0.0.1 -t", 50, "-t needs a value"),
        ("-d -t 5s 127.0.0.1", 50, "from 5 to 3600"),
        ("-d -1 127.0.0.1", 50, "-1 is for a server"),
        ("-f json 127.0.0.1", 50, "-f is for a client"),
        ("-d -m 0x100 127.0.0.1", 50, "0x00 to 0xff"),
        ("-d -m 3 -Z 1 127.0.0.1", 50, "ECT(1)"),
        ("-d -i -10 127.0.0.1", 50, "under 10"),
        ("-d -P 120 127.0.0.1", 50, "whole feedback intervals"),
        ("-d -C 3-2 127.0.0.1", 50, "from 3 to 24"),
        ("-d -I 30 -C 2 -B 50 127.0.0.1", 50, "-I comes to 60 Mbit/s"),
        ("-u -O rows 127.0.0.1", 50, "Give -O to the server"),
        ("-d -M 127.0.0.1", 50, "-M needs -E"),
        ("-d -y 1 127.0.0.1", 50, "-y needs a key"),
        (f"-d -a {KEY * 5} 127.0.0.1", 50, "64 bytes"),
        (f"-d -t {KEY} 127.0.0.1", 50, "-t has a wrong value"),
        (f"-d --key={KEY} 127.0.0.1", 50, "no long options"),
        (f"-d -a {KEY} -K file 127.0.0.1", 50, "-a cannot go with -K"),
        ("-d -K /absent/keys 127.0.0.1", 51, "Cannot read /absent/keys"),
        ("-d -E absent0 127.0.0.1", 75, "byte counters"),
        ("-?", 50, "Usage"),
        ("--help", 0, "Usage"),
    ],
)
def test_a_wrong_command_line_is_named_and_never_shows_a_key(line, code, says):
    returned, output = invoke(line)
    assert returned == code
    assert says in output
    assert KEY not in output


def test_the_help_and_the_page_cover_every_flag():
    page = (ROOT / "docs/udpst.md").read_text("utf-8")
    for letter in set(flags._GRAMMAR) - set(":?"):
        assert re.search(rf"\s-{letter}\b", usage.TEXT), letter
        assert f"`-{letter}" in page, letter


def test_flags_cluster_and_may_follow_the_servers():
    given = flags.parse(["a.example", "[::1]:7", "-dsC1", "-p9", "-h", "4", "-m010", "-i", "-2"])
    assert given.hosts == [("a.example", 9), ("::1", 7)]
    assert (given.min_connections, given.connections, given.fast_step_rows) == (1, 2, 4)
    assert (given.marking, given.first_mode_count, given.holds_first_mode) == (8, 2, True)
    assert not given.one_way_delay


def test_each_row_of_the_table_adds_up_to_its_rate():
    rows = re.findall(r"(?m)^ *\d+\)(.*)=(.*)", invoke("-S")[1])
    assert len(rows) == 1153
    for columns, mbps in rows:
        numbers = list(map(int, columns.replace("+", "").split()))
        sent_mbps = sum(
            burst * (size + 28) * 8 / interval_us
            for interval_us, size, burst in (numbers[:3], numbers[3:6])
            if burst
        )
        assert sent_mbps == pytest.approx(float(mbps), rel=0.002)


@pytest.mark.timed
def test_a_result_has_the_keys_types_and_layout_of_udpsts(local, serve, tmp_path):
    server, address = serve("-1", "-a", KEY)
    options = "-d", "-t", 5, "-I", 2, "-f", "jsonf", "-a", KEY, "-O", f"+{tmp_path}/#M#D-#i.csv"
    client = local.run(*OURS, *options, address)
    assert (client.code, server.wait().code) == (0, 0)
    assert shape_of(client.document) == shape_of(json.loads(vector("result")))
    indents = [re.findall(r"(?m)^\t*", text.strip()) for text in (client.stdout, vector("result"))]
    assert indents[0] == indents[1]
    maximum = client.document["Output"]["AtMax"]
    assert maximum["MaxIPLayerCapacity"] == pytest.approx(2, rel=0.02)
    assert maximum["MaxETHCapacityWithFCSVLAN"] == pytest.approx(
        maximum["MaxIPLayerCapacity"] * 1272 / 1250, abs=0.011
    )
    _, *rows = (tmp_path / "CD-0.csv").read_text().splitlines()
    assert [int(row.split(",")[0]) for row in rows] == list(range(1, len(rows) + 1))
    seconds = client.document["Output"]["IncrementalResult"]
    assert len(rows) >= 0.99 * sum(each["IPLayerCapacity"] for each in seconds) * 100 > 900
    assert KEY not in client.stdout + client.stderr + server.stdout + server.stderr


def test_a_refusal_is_final_and_has_udpsts_shape(local, serve):
    server, address = serve()
    client = local.run(*OURS, "-d", "-j", "-f", "json", address)
    assert shape_of(client.document) == shape_of(json.loads(vector("refused")))
    assert client.code == client.document["ErrorStatus"] == 103
    assert "-j" in client.document["ErrorMessage2"]
    assert "No key" in server.stderr
    server.signal(signal.SIGTERM)
    assert server.wait().code == 255


@pytest.mark.lab  # the kill must land after the answer, and before the test ends
def test_a_test_cut_short_gives_no_figure(local, serve):
    server, address = serve()
    client = local.spawn(*OURS, "-d", "-I", 1, "-P", 100, "-f", "json", address)
    server.wait_for_text("activation").end()
    assert client.wait().code == 200
    assert "AtMax" not in client.document.get("Output", {})


def test_an_export_owns_up_to_missing_rows_and_to_a_bad_path(tmp_path):
    said = []
    for name, dropped in ((tmp_path / "rows", 7), (tmp_path / "absent/rows", 0)):
        export = Export(str(name), said.append)
        export.open()
        export.close(dropped)
    assert ["lacks 7 rows" in said[0], "Cannot write" in said[1], len(said)] == [True, True, 2]


def sub_interval(number, mbps, rtt_ms, duration_s=1.0):
    return SubInterval(
        number=number,
        from_s=number - 1,
        duration_s=duration_s,
        connections=1,
        mbps=mbps,
        loss_ratio=0.15,
        datagrams=800,
        lost=150,
        local_drops=50,
        reordered=1,
        duplicates=2,
        rtt_min_ms=rtt_ms,
        rtt_mean_ms=rtt_ms + 2,
        rtt_max_ms=rtt_ms + 5,
        delay_variation_min_ms=1,
        delay_variation_mean_ms=2,
        delay_variation_max_ms=3,
    )


@pytest.mark.parametrize(("by_interface", "peak"), [(False, 2), (True, 3)])
def test_modes_their_maxima_and_round_trips_above_the_least(by_interface, peak):
    view = View(first_mode_count=1, interface="eth0", maximum_by_interface=by_interface)
    figures = Figures(view, datetime.now(UTC), 1000)
    figures.add(sub_interval(1, 50, 20), 51)
    figures.add(sub_interval(2, 9, 30), 10)
    figures.add(sub_interval(3, 8, 40), 12)
    figures.add(sub_interval(4, 13, 35, duration_s=0.2), 14)  # too short to be a maximum
    assert [mode.maximum.last.number for mode in figures.modes()] == [1, peak]
    assert list(udpst_text.summary("up", figures))[1] == (
        "Upstream Sum[2-4] Delivered(%):  80.00, Loss/OoO/Dup: 600/3/6, OWDVar(ms): 1/2/3, "
        "RTTVar(ms): 10/17/25, Mbps(L3/IP): 10.00 [12.00]"
    )


def test_the_buffer_size_reaches_the_socket():
    watch = Watch(flags.parse(["-b", "50000"]), Console(print), print)
    with open_socket(socket.AF_INET, 64) as sock:
        watch.on_socket(sock)
        assert [buffer_bytes(sock, receiving) for receiving in (True, False)] == [50_000] * 2
