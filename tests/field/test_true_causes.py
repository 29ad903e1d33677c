"""A run that measured nothing fails, and a fault is put down to its true cause."""

import resource
import sys

import pytest

from tests.rigs import resolver
from tests.rigs.lab import SERVER, SERVER6


def codes(result):
    return [warning["code"] for warning in result["warnings"]]


@pytest.mark.parametrize(
    "command",
    [("latency", SERVER, "--metric", 6), ("dns", "a.test", "--server", SERVER)],
    ids=["latency", "dns"],
)
def test_a_run_without_a_probe_fails(lab, command):
    """One probe in 360,000 such runs would fall within it."""
    document = lab.client.report(*command, "--interval", "1h", "--duration", 0.01, code=1)
    assert (document["error"]["code"], document["warnings"]) == ("no_samples", [])


def test_truncated_answers_are_counted_and_shown(lab, tmp_path):
    lab.server.spawn(sys.executable, resolver.__file__, "truncate").wait_for_text("ready")
    saved = tmp_path / "saved.jsonl"
    options = ("--server", SERVER, "--interval", "20ms", "--duration", 0.5, "--output", saved)
    document = lab.client.report("dns", "a.test", *options, "--raw")
    stream = document["streams"][0]
    assert (stream.get("truncated"), codes(document)) == (stream["received"], ["truncated"])
    assert f"{stream['received']} truncated" in lab.client.pathgauge("report", saved).stdout
    heading, row = lab.client.pathgauge("report", saved, "--csv").stdout.splitlines()[:2]
    assert (heading.split(",")[-1], row.split(",")[-1]) == ("truncated", "True")


@pytest.mark.timed
@pytest.mark.parametrize(("passing_bytes", "used_bytes"), [(1200, 1000), (900, 576)])
def test_the_client_alone_measures_a_path_that_drops_large_packets(lab, passing_bytes, used_bytes):
    lab.filter(f"meta length gt {passing_bytes} drop")
    lab.shape(10)
    lab.server.serve()
    down, up = lab.client.measure(SERVER, "--duration", 4)
    assert [down["capacity_mbps"], up["capacity_mbps"]] == pytest.approx([10, 10], rel=0.02)
    assert (down["limited_by"], codes(down)) == ("path", ["small_mtu"])
    assert f"cut to {used_bytes} bytes" in down["warnings"][0]["message"]


def damage_one_in_50(lab):
    """A payload byte changes on the way, and the receiver must check the sum itself."""
    for host in (lab.client, lab.server):
        host.shell("ethtool -K eth0 tx off rx off")
    lab.router.shell("ethtool -K down tx off rx off; ethtool -K up tx off rx off")
    lab.filter('oifname "down" meta length gt 140 numgen inc mod 50 7 @th,800,8 set 0x55')


@pytest.mark.parametrize("address", [SERVER, SERVER6])
def test_checksum_errors_are_the_paths_loss(lab, engine, address):
    damage_one_in_50(lab)
    lab.server.serve()
    shape = ("--down", "--duration", 2, "--max-bandwidth", 5, "--engine", engine)
    [result] = lab.client.measure(address, *shape)
    assert [each["local_drops"] for each in result["sub_intervals"]] == [0, 0]
    assert result["at_maximum"]["lost"] > 0
    assert result["limited_by"] != "receiver"
    [message] = [e["message"] for e in result["warnings"] if e["code"] == "checksum_errors"]
    lost = sum(each["lost"] for each in result["sub_intervals"])
    assert int(message.split()[1]) == pytest.approx(
        lost, abs=3
    )  # the load outlasts the last second


def test_damaged_replies_are_the_paths_loss(lab):
    damage_one_in_50(lab)
    lab.server.reflect()
    shape = ("--metric", "draft-7-mean", "--interval", "5ms", "--timeout", "200ms", "--duration", 1)
    found = codes(lab.client.report("latency", SERVER, *shape))
    assert ("checksum_errors" in found, "local_drops" in found) == (True, False)


def test_one_lost_dns_query_does_not_end_a_command(lab, with_files):
    lab.server.spawn(sys.executable, resolver.__file__, SERVER).wait_for_text("ready")
    run = with_files("latency", "a.test", "-4", "--metric", 18, "--count", 1, resolver=SERVER)
    assert run.wait().code == 0, run.stderr


def test_a_resolver_that_is_down_is_not_blamed_on_the_spelling(with_files):
    run = with_files("latency", "a.test", "--json", resolver=SERVER).wait()
    assert "DNS settings" in run.document["error"]["hint"]


def test_the_remedy_for_a_router_works(lab):
    hint = lab.client.report("latency", SERVER, code=1)["error"]["hint"]
    assert "--icmp" in hint
    document = lab.client.report("latency", SERVER, "--icmp", "--count", 2)
    assert [each["id"] for each in document["metrics"]] == [18, 19, 20, 21]
    shown = lab.client.pathgauge("latency", SERVER, "--icmp", "--count", 2).stdout
    assert "delay variation: not checked" in shown


def test_latency_labels_the_jitter_of_each_direction(local, tmp_path):
    saved, page = tmp_path / "saved.jsonl", tmp_path / "page.html"
    run = local.pathgauge("latency", local.reflect().address, "--duration", 0.2, "--output", saved)
    local.pathgauge("report", saved, "--html", page)
    for shown in (run.stdout, page.read_text().lower()):
        assert ("upstream delay var" in shown, "downstream delay var" in shown) == (True, True)


def test_the_ports_to_open_include_the_reflectors(lab):
    server = lab.server.serve("--twamp", "--twamp-ports", "9000-9009", "--ports", "9100-9109")
    assert server.events("ports")[0]["detail"] == (
        "UDP ports to open: 24601, for latency probes 862, for TWAMP 9000-9009, "
        "and for data 9100-9109. TCP port to open, for TWAMP: 862"
    )


@pytest.mark.skipif(sys.platform != "linux", reason="prlimit is Linux's")
@pytest.mark.parametrize("spare", [0, 1])
def test_a_server_out_of_descriptors_says_so(local, spare):
    server = local.serve()
    limit = server.descriptors() + spare
    resource.prlimit(server.pid, resource.RLIMIT_NOFILE, (limit, limit))
    assert local.fail(server.address, "--duration", 1)["code"] == "server_full"
    assert "open files" in server.wait_for_event("refused")["detail"]
