"""TWAMP across the lab: through a NAT, on the wire, and in runs that outlive a server."""

import signal
import sys
import time
import xml.etree.ElementTree as ET

import pytest

from tests.lab.monitor.test_running import Line
from tests.rigs.lab import CLIENT, SERVER, SERVER6
from tests.rigs.processes import KEY, PATHGAUGE, wait_for


@pytest.mark.parametrize("mode", ["open", "authenticated", "encrypted", "mixed"])
def test_each_mode_through_a_nat_with_a_session_for_each_stream(lab, mode):
    lab.masquerade()
    lab.filter("udp dport 18760-19960 numgen inc mod 1000 12 drop")
    lab.server.serve("--twamp", "--reflect-open")
    flags = ("--twamp", "--twamp-mode", mode, "--duration", 1, "--timeout", "300ms")
    streams = lab.client.report("latency", SERVER, *flags, key=KEY)["streams"]
    assert [(each["twamp_mode"], each["sent"]) for each in streams] == [(mode, 50)] * 2
    assert sorted((each["lost"], each["lost_forward"]) for each in streams) == [(0, 0), (1, 1)]


@pytest.mark.parametrize("flags", [[], ["--twamp"]])
@pytest.mark.parametrize("key", [None, KEY])
def test_all_streams_come_from_the_given_port(lab, flags, key):
    lab.filter('iifname "down" udp sport != 863 drop')
    lab.server.reflect("--twamp", key=key)
    report = lab.client.report(
        "latency", SERVER6, "--source-port", 863, "--duration", 1, *flags, key=key
    )
    assert [(each["received"], each["unmatched"]) for each in report["streams"]] == [(50, 0)] * 2


@pytest.mark.parametrize("flags", [[], ["--twamp"]])
def test_a_closed_port_gets_one_message(lab, flags):
    report = lab.client.report("latency", SERVER, *flags, code=1)
    assert (report["error"]["code"], report["warnings"]) == ("port_closed", [])


def test_tshark_decodes_a_whole_open_exchange(lab, need, tmp_path):
    lab.server.reflect("--twamp")
    flags = ("-i", "eth0", "-U", "--immediate-mode", "-Z", "root", "-w", tmp_path / "a.pcap")
    capture = lab.client.spawn(need("tcpdump"), *flags).wait_for_text("listening")
    lab.client.report("latency", SERVER, "--twamp", "--metric", 1, "--duration", 0.1)
    capture.signal(signal.SIGINT)
    capture.wait()

    def decoded(only):
        fields = ("-T", "fields", "-e", "_ws.col.Info")
        return lab.client.run(need("tshark"), "-r", tmp_path / "a.pcap", "-Y", only, *fields).stdout

    assert [line.partition(",")[0] for line in decoded("twamp.control").splitlines()] == [
        *("Server Greeting", "Setup Response", "Server Start", "Request Session", "Accept Session"),
        *("Start Sessions", "Start Sessions ACK", "Stop Session"),
    ]
    assert len(decoded("twamp.test").splitlines()) == 10
    assert decoded("_ws.malformed") == ""
    # Only TWAMP's own layer: a note on TCP, such as a duplicate ACK, is about the kernel.
    pdml = lab.client.run(need("tshark"), "-r", tmp_path / "a.pcap", "-T", "pdml").stdout
    layers = [e for e in ET.fromstring(pdml).iter("proto") if e.get("name").startswith("twamp")]
    assert len(layers) == 8 + 10
    notes = [note for layer in layers for note in layer.iterfind(".//*[@name='_ws.expert']")]
    assert [note.get("showname") for note in notes] == []


def test_a_watch_outlives_its_server_and_a_single_run_says_that_it_went(lab):
    server = lab.server.reflect("--twamp")
    flags = ("latency", SERVER, "--twamp", "--metric", 2, "--timeout", "300ms", "--jsonl")
    watch, once = lab.client.start(*flags, "--watch", "--duration", 0.5), lab.client.start(*flags)
    watch.wait_for_event("result")
    once.wait_for_event("probes")
    server.end()
    assert once.wait().events("result")[0]["error"]["code"] == "peer_lost"
    watch.wait_for_text("session_lost")
    lab.server.reflect("--twamp")
    wait_for(lambda: (last := watch.events("result")[-1])["ok"] and not last["warnings"])
    assert watch.events("result")[-1]["streams"][0]["lost"] == 0


def test_a_name_falls_back_to_the_address_that_has_the_server(lab, tmp_path):
    lab.server.reflect("--twamp", "--bind", SERVER)
    (tmp_path / "hosts").write_text(f"{SERVER6} a.test\n{SERVER} a.test\n")
    script = f'mount --bind {tmp_path}/hosts /etc/hosts && exec "$@"'
    flags = ("latency", "a.test", "--twamp", "--duration", 0.1, "--json")
    assert lab.client.run("sh", "-c", script, "sh", *PATHGAUGE, *flags).document["ok"]


@pytest.mark.timed
def test_a_monitor_times_an_outage_by_twamp(lab, tmp_path):
    lab.shape(10)
    lab.server.serve("--twamp")
    lab.server.shell("echo 1 > /proc/sys/net/ipv4/icmp_echo_ignore_all")
    line = Line(lab, tmp_path / "history.db")
    line.start_and_test("--twamp")
    _, length_s = line.cut(6)
    assert line.wait_for("outage", ended=True)[0]["duration_s"] == pytest.approx(length_s, abs=1)
    assert lab.server.shell("ss -Htn state established sport = :862")


def test_replies_have_the_sessions_dscp_and_a_hop_limit_of_255(lab):
    lab.filter('iifname "down" ip protocol udp ip dscp set 0')
    lab.filter('iifname "up" ip protocol udp ip dscp != 46 drop')
    lab.filter('iifname "up" ip protocol udp ip ttl != 254 drop')
    lab.server.reflect("--twamp")
    flags = ("--twamp", "--metric", 1, "--duration", 0.1, "--dscp", 46)
    [stream] = lab.client.report("latency", SERVER, *flags)["streams"]
    assert (stream["received"], stream["reflected_hop_limit"]) == (5, 254)


def test_replies_to_ping_do_not_hide_a_lost_session(lab):
    server = lab.server.reflect("--twamp")
    flags = ("--twamp", "--metric", 2, "--metric", 21, "--timeout", "300ms", "--jsonl")
    run = lab.client.start("latency", SERVER, *flags)
    run.wait_for_event("probes")
    server.end()
    assert run.wait().events("result")[0]["error"]["code"] == "peer_lost"


def test_a_single_run_gets_new_sessions_after_an_outage_has_broken_its_connection(lab):
    server = lab.server.reflect("--twamp")
    flags = ("--twamp", "--metric", 2, "--timeout", "300ms", "--duration", 9, "--jsonl")
    quick = "from pathgauge.host import sockets as s; " + (
        "s.keep_alive = lambda sock: [sock.setsockopt(*each, 1) "
        "for each in ((1, 9), (6, 4), (6, 5), (6, 6))]; "  # SO_KEEPALIVE, and its three timers
        "from pathgauge.__main__ import main; main()"
    )
    run = lab.client.spawn(sys.executable, "-c", quick, "latency", SERVER, *flags)
    run.wait_for_event("probes")
    lab.server.shell(f"ip route add blackhole {CLIENT}/32")
    wait_for(lambda: not lab.client.shell("ss -Htn state established"))
    server.end()
    lab.server.reflect("--twamp")
    lab.server.shell(f"ip route del blackhole {CLIENT}/32")
    assert run.wait().events("result")[0]["streams"][0]["slices"][-1]["lost"] == 0


@pytest.mark.parametrize("outage_s", [0, pytest.param(66, marks=pytest.mark.exhaustive)])
def test_running_sessions_outlast_an_outage(lab, outage_s):
    lab.server.reflect("--twamp")
    run = lab.client.start("latency", SERVER, "--twamp", "--metric", 2, "--duration", 99, "--jsonl")
    run.wait_for_event("probes")
    lab.filter("drop")
    time.sleep(outage_s)
    [connection] = lab.server.shell("ss -Htno state established").splitlines()
    assert "keepalive" not in connection  # it would give up long before REFWAIT
