"""Delay under load, and the conditions of a test, with real sockets."""

import signal
import sys

import pytest

from pathgauge.host import interfaces
from pathgauge.metrics.capacity.conditions import Conditions, interface_warnings
from tests.rigs.emulator import EmulatedLink
from tests.rigs.lab import CLIENT, SERVER
from tests.rigs.processes import KEY
from tests.rigs.udpst import serve_udpst

# 800 datagrams of 1250 bytes a second, for at most 20 s.
EIGHT_MBPS = f"""
import socket, time
sock, began = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), time.monotonic()
print("ready", flush=True)
for count in range(16_000):
    time.sleep(max(0, began + count / 800 - time.monotonic()))
    sock.sendto(bytes(1222), ("{CLIENT}", 9))
"""


def quality(down, up, *flags, code=0):
    with EmulatedLink(f"rate=8,delay=10,{down}", f"rate=4,delay=10,{up}") as link:
        link.server.serve()
        return link.client.report("quality", SERVER, "--duration", 18, *flags, key=KEY, code=code)


@pytest.mark.timed
def test_a_deep_buffer_one_way(lab):
    report = quality("queue=200,fq=1,codel=5", "queue=450", "--min-grade", "b", code=3)
    _, down, up, both = report["phases"]
    assert [up["added_ms"], both["added_up_ms"]] == pytest.approx([450, 450], rel=0.2)
    assert max(down["added_ms"], up["added_down_ms"]) < 15
    assert [down["down_mbps"], up["up_mbps"]] == pytest.approx([8, 4], rel=0.05)
    assert (report["grade"], report["warnings"], up["at_least"]) == ("F", [], False)
    assert "upload" in report["advice"] and "download" not in report["advice"]
    assert report["conditions"]["medium"] == "tunnel"
    assert report["conditions"]["other_traffic_mbps"] < 0.1


@pytest.mark.load  # a grade counts every wait for a core as delay
@pytest.mark.timed
def test_flow_queueing_gets_its_credit(lab):
    report = quality(*["queue=500,fq=1,codel=5"] * 2, "--min-grade", "A")
    assert {each["application"]: each["qoo"] for each in report["scores"]}["game"] >= 80
    assert report["warnings"] == [] and "needs no shaper" in report["advice"]


def test_an_interrupted_run_keeps_its_finished_phases_and_every_view_shows_them(lab, tmp_path):
    lab.shape(5)
    (keys := tmp_path / "keys.toml").write_text(
        f'[[keys]]\nid = 0\nkey = "{KEY}"\nmax_bandwidth_mbps = 20\n'
    )
    server, saved = lab.server.serve("--key-file", keys, key=None), tmp_path / "saved.jsonl"
    options = ("--duration", 15, "--jsonl", "--output", saved)
    client = lab.client.start("quality", SERVER, *options, key=KEY)
    client.wait_for_text('"phase":"up"').signal(signal.SIGINT)
    [report] = client.wait().events("result")
    assert (client.code, report["grade"]) == (130, None)
    assert [each["name"] for each in report["phases"]] == ["idle", "down"]
    assert server.wait_for_event("test", 2)["cause"] is None
    for flags, text in (
        (["-v"], "p99.9"),
        (["--csv"], ",down,"),
        (["--html", "-"], "Download adds"),
    ):
        assert text in lab.client.pathgauge("report", saved, *flags).stdout


def test_udpst_is_told_apart_at_once(lab, need):
    need("udpst")
    serve_udpst(lab.server, "-a", KEY)
    report = lab.client.report("quality", SERVER, key=KEY, code=1)
    assert (report["error"]["code"], report["phases"]) == ("server_too_old", [])


@pytest.mark.timed
@pytest.mark.parametrize("other_mbps", [0, 8])
def test_other_traffic_is_measured(lab, direction, other_mbps):
    lab.shape(30)
    lab.server.serve()
    lab.client.shell(
        "nft add table ip quiet; nft 'add chain ip quiet in { type filter hook input priority 0; }'"
    )
    lab.client.shell("nft add rule ip quiet in udp dport 9 drop")
    if other_mbps:
        lab.server.spawn(sys.executable, "-c", EIGHT_MBPS).wait_for_text("ready")
    flags = (f"--{direction}", "--duration", 3, "--max-bandwidth", 15)
    found = lab.client.report("test", SERVER, *flags, key=KEY)["conditions"]
    assert found["other_traffic_mbps"] == pytest.approx(other_mbps, rel=0.1, abs=0.1)
    assert (found["interface"], found["medium"], found["link_mbps"]) == ("eth0", "wired", 10_000)


@pytest.mark.parametrize(
    ("files", "medium", "link_mbps"),
    [
        ({"speed": "1000"}, "wired", 1000),
        ({"speed": "-1"}, "wired", None),
        ({"uevent": "DEVTYPE=wlan\nINTERFACE=lo"}, "wireless", None),
        ({"type": "65534", "speed": "10000"}, "tunnel", None),
        ({"type": "512"}, None, None),
        ({"ifindex": "7", "speed": "1000"}, None, None),  # /sys is another namespace's
    ],
)
def test_the_medium_is_read_from_the_system(tmp_path, monkeypatch, files, medium, link_mbps):
    monkeypatch.setattr(interfaces, "_DEVICES", tmp_path)
    (tmp_path / "lo").mkdir()
    for name, text in ({"ifindex": "1", "type": "1"} | files).items():
        (tmp_path / "lo" / name).write_text(text)
    found = interfaces.describe_interface("lo")
    assert (found.medium, found.link_mbps) == (medium, link_mbps)


@pytest.mark.parametrize(
    ("medium", "mbps", "codes"),
    [("wired", 97, ["interface_speed"]), ("wired", 80, []), ("wireless", 80, ["wireless"])],
)
def test_a_figure_that_the_interface_may_have_set_says_so(medium, mbps, codes):
    conditions = Conditions(medium=medium, link_mbps=100 if medium == "wired" else None)
    assert [each.code for each in interface_warnings(conditions, mbps)] == codes
