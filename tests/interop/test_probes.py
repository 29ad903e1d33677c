"""Against twampy, and a real dnsmasq."""

import re

import pytest

from tests.rigs.lab import SERVER
from tests.rigs.processes import PATHGAUGE

BRISK = ("--interval", "20ms", "--duration", 0.5)


def test_our_sender_with_twampys_responder(lab, need):
    lab.filter("udp dport 20001 numgen inc mod 1000 4 drop")
    lab.server.spawn(need("twampy"), "responder", f"{SERVER}:20001")
    lab.server.wait_for_udp_port(20001)
    document = lab.client.report(
        "latency", f"{SERVER}:20001", "--metric", 1, *BRISK, "--timeout", 0.5
    )
    [stream] = document["streams"]
    assert (stream["received"], stream["lost_forward"], stream["unmatched"]) == (24, 1, 0)
    assert 0 < stream["one_way"]["min_s"] < stream["round_trip"]["max_s"] < 0.5
    assert [warning["code"] for warning in document["warnings"]] == ["unequal_sizes"]


def test_twampys_sender_with_our_reflector(lab, need):
    lab.server.reflect()
    done = lab.client.run(need("twampy"), "sender", f"{SERVER}:862", "--count", 5)
    rows = re.findall(r"(Outbound|Inbound|Roundtrip):.*?([\d.]+)%", done.stdout)
    assert rows == [(name, "0.0") for name in ("Outbound", "Inbound", "Roundtrip")]


@pytest.fixture
def resolver(lab, need):
    """On the client's own loopback, with no upstream."""
    flags = ["--keep-in-foreground", "--conf-file=", "--no-resolv", "--no-hosts", "--pid-file="]
    flags += [
        "--listen-address=127.0.0.53",
        "--bind-interfaces",
        "--user=root",
        "--local=/example/",
    ]
    lab.client.spawn(need("dnsmasq"), *flags, "--host-record=www.example,192.0.2.1")
    lab.client.wait_for_udp_port(53)
    return lab.client


@pytest.mark.parametrize(
    ("name", "code"),
    [("www.example", "NOERROR"), ("no.example", "NXDOMAIN"), ("a.test", "REFUSED")],
)
def test_answers_are_counted_by_their_code(resolver, name, code):
    document = resolver.report("dns", name, "--server", "127.0.0.53", *BRISK)
    [stream], percentile = document["streams"], document["metrics"][2]
    [found] = stream["response_codes"]
    assert (found["name"], found["round_trip"]["samples"], stream["lost"]) == (
        code,
        stream["sent"],
        0,
    )
    assert (percentile["value"] is not None) == (code == "NOERROR")
    assert percentile["deviations"] == ["source_port is ephemeral, not 53"]


def test_from_port_53_to_the_systems_resolver_the_entries_keep_their_names(resolver, tmp_path):
    (tmp_path / "resolv.conf").write_text("nameserver 127.0.0.53\n")
    resolver.shell(
        "nft add table ip wall; nft 'add chain ip wall in { type filter hook input priority 0; }'\n"
        "nft 'add rule ip wall in udp sport 53 ip daddr 127.0.0.53 ip ttl 255 ip dscp 0 accept'\n"
        "nft add rule ip wall in ip daddr 127.0.0.53 drop"
    )
    # `ip netns exec` gives the command a mount table of its own.
    script = f'mount --bind {tmp_path}/resolv.conf /etc/resolv.conf && exec "$@"'
    command = ("dns", "www.example", "--source-port", 53, "--source", "127.0.0.1", "--json", *BRISK)
    document = resolver.run("sh", "-c", script, "sh", *PATHGAUGE, *command).document
    assert (document["ok"], document["host"]) == (True, "127.0.0.53")
    assert [(each["id"], each["custom"]) for each in document["metrics"]] == [
        (4, 0),
        (5, 0),
        (None, 0),
    ]
    assert {each["value"] for each in document["metrics"][1]["raw"]} == {0}
