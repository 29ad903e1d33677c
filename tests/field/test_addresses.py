"""Names with several addresses, names in other scripts, and addresses that change."""

import json
import signal
import sys
from itertools import pairwise
from pathlib import Path

import pytest

from tests.rigs import resolver
from tests.rigs.lab import CLIENT, CLIENT6, SERVER, SERVER6
from tests.rigs.processes import wait_for

BOTH = f"{SERVER} both.test\n{SERVER6} both.test\n"
FAST = ("--interval", "20ms", "--timeout", "300ms")
STAMP = ("--metric", "draft-7-mean", *FAST, "--no-auth")
COMMANDS = {
    "test": lambda host: ("test", host, "--down", "--duration", 1, "--max-bandwidth", 5),
    "latency": lambda host: ("latency", host, *STAMP, "--duration", 0.5),
    "icmp": lambda host: ("latency", host, "--metric", 21, *FAST, "--duration", 0.5),
    "dns": lambda host: ("dns", "a.test", "--server", host, *FAST, "--duration", 0.5),
}


def start_resolver(host, *flags):
    return host.spawn(sys.executable, resolver.__file__, *flags).wait_for_text("ready")


def serve(lab, command):
    {"test": lab.server.serve, "dns": lambda: start_resolver(lab.server)}.get(
        command, lab.server.reflect
    )()


def far_end(document):
    if document["kind"] == "capacity":
        return document["results"][0]["flows"][0]["server"]
    return document["streams"][0]["destination"]


@pytest.mark.parametrize(("dropped", "works"), [("ipv6", SERVER), ("ipv4", SERVER6)])
@pytest.mark.parametrize("command", ["latency", "icmp", "dns"])
def test_probes_fall_back_from_a_silent_family(lab, with_files, command, dropped, works):
    lab.filter(f"meta nfproto {dropped} drop")
    serve(lab, command)
    document = with_files(*COMMANDS[command]("both.test"), "--json", hosts=BOTH).wait().document
    assert (document["ok"], document["streams"][0]["lost"]) == (True, 0)
    assert works in far_end(document)


@pytest.mark.parametrize("other", ["no route", "silent"])
@pytest.mark.parametrize("command", ["test", "latency", "dns"])
def test_a_closed_port_is_not_hidden_by_another_address(lab, with_files, command, other):
    if other == "silent":
        lab.filter("meta nfproto ipv6 drop")
    else:
        lab.client.shell("ip -6 route del default")
    done = with_files(*COMMANDS[command]("both.test"), "--json", hosts=BOTH).wait()
    error = done.document["error"]
    assert (done.code, error["code"], SERVER in error["message"]) == (1, "port_closed", True)
    assert (SERVER6 in error["message"]) == (other == "silent")
    assert done.document.get("warnings", []) == []


@pytest.mark.parametrize("command", ["test", "latency"])
@pytest.mark.parametrize(("source", "far"), [(CLIENT, SERVER), (CLIENT6, SERVER6)])
def test_a_source_address_picks_the_family(lab, with_files, command, source, far):
    serve(lab, command)
    done = with_files(*COMMANDS[command]("both.test"), "--json", "--source", source, hosts=BOTH)
    assert far in far_end(done.wait().document)


@pytest.mark.parametrize("command", ["test", "latency", "dns"])
def test_a_name_is_looked_up_by_idna_2008(lab, with_files, command):
    serve(lab, command)
    hosts = f"198.18.2.99 strasse.test\n{SERVER} xn--strae-oqa.test\n"
    document = with_files(*COMMANDS[command]("Straße.test"), "--json", hosts=hosts).wait().document
    assert SERVER in far_end(document)


def test_a_question_is_asked_by_idna_2008(lab):
    asked = start_resolver(lab.server)
    options = ("--server", SERVER, *FAST, "--duration", 0.5)
    document = lab.client.report("dns", "_sip._udp.faß.test", *options)
    assert document["name"] == "_sip._udp.xn--fa-hia.test."
    assert "xn--fa-hia" in asked.stdout
    assert (
        lab.client.report("dns", "a\u200db.test", *options, code=2)["error"]["code"] == "bad_option"
    )


def windows(watcher):
    return [json.loads(line) for line in watcher.stdout.split("\n")[:-1]]


def assert_recovers(watcher, change, *words):
    """Of the windows that begin after the change, the second is whole again."""
    wait_for(lambda: windows(watcher))
    running = len(windows(watcher)) + 1  # the next is under way, and perhaps the one after it
    change()
    wait_for(lambda: len(windows(watcher)) >= running + 3, 15)
    watcher.signal(signal.SIGINT)
    seen = windows(watcher.wait())
    streams = [window["streams"][0] for window in seen if window["streams"]]
    assert [stream["lost"] for stream in streams[running + 1 : running + 3]] == [0, 0]
    for before, after in pairwise(streams):
        assert after["first_sequence"] == before["first_sequence"] + before["sent"]
    told = [e["message"] for w in seen for e in w["warnings"] if e["code"] == "address_changed"]
    assert any(all(word in message for word in words) for message in told), told
    assert "no_answer" not in [window["error"]["code"] for window in seen if window["error"]]
    return streams[running + 2]


@pytest.mark.parametrize(
    ("command", "far", "old", "new", "gateway"),
    [
        ("latency", SERVER, f"{CLIENT}/24", "198.18.1.9/24", "198.18.1.1"),
        ("latency", SERVER6, f"{CLIENT6}/64", "2001:db8:1::9/64", "2001:db8:1::1"),
        ("icmp", SERVER, f"{CLIENT}/24", "198.18.1.9/24", "198.18.1.1"),
        ("dns", SERVER, f"{CLIENT}/24", "198.18.1.9/24", "198.18.1.1"),
    ],
)
def test_a_watch_follows_this_hosts_new_address(lab, command, far, old, new, gateway):
    serve(lab, command)
    watcher = lab.client.start(*COMMANDS[command](far), "--duration", 1, "--watch", "--json")
    script = (
        f"ip addr del {old} dev eth0; ip addr add {new} dev eth0\n"
        f"ip route replace default via {gateway}"
    )
    old, new = old.split("/")[0], new.split("/")[0]
    stream = assert_recovers(watcher, lambda: lab.client.shell(script), "This host's", old, new)
    assert new in stream["source"]


def test_a_watch_follows_a_name_to_its_new_address(lab, with_files, tmp_path):
    lab.server.reflect()
    arguments = (*COMMANDS["latency"]("far.test"), "--duration", 1, "--watch", "--json")
    watcher = with_files(*arguments, hosts=f"{SERVER} far.test\n")

    def renumber():
        lab.server.shell("ip addr add 198.18.2.9/24 dev eth0")
        Path(tmp_path, "hosts").write_text("198.18.2.9 far.test\n")
        lab.filter(f"ip daddr {SERVER} drop")

    stream = assert_recovers(watcher, renumber, "far end", SERVER, "198.18.2.9")
    assert stream["destination"] == "198.18.2.9:862"


def test_a_watch_follows_the_systems_new_resolver(lab, with_files, tmp_path):
    start_resolver(lab.server)
    start_resolver(lab.router)
    watcher = with_files(
        "dns", "a.test", *FAST, "--duration", 1, "--watch", "--json", resolver=SERVER
    )

    def change_networks():
        Path(tmp_path, "resolv.conf").write_text("nameserver 198.18.1.1\n")
        lab.filter(f"ip daddr {SERVER} drop")

    assert_recovers(watcher, change_networks, SERVER, "198.18.1.1")
    assert windows(watcher)[-1]["host"] == "198.18.1.1"


def test_a_watch_without_an_address_blames_this_host(lab):
    lab.server.reflect()
    watcher = lab.client.start(*COMMANDS["latency"](SERVER), "--watch", "--json")
    wait_for(lambda: windows(watcher))
    lab.client.shell("ip addr flush dev eth0")
    error = wait_for(lambda: windows(watcher)[-1]["error"])
    assert f"This host has lost its address {CLIENT}" in error["message"]


def test_a_plain_outage_is_no_change_of_address(lab, with_files):
    lab.server.reflect()
    watcher = with_files(*COMMANDS["latency"]("both.test"), "--watch", "--json", hosts=BOTH)
    wait_for(lambda: windows(watcher))
    lab.filter("drop")
    assert wait_for(lambda: windows(watcher)[-1]["error"])["code"] == "no_answer"
    lab.router.shell("nft flush ruleset")
    wait_for(lambda: windows(watcher)[-1]["streams"][0]["lost"] == 0)
    assert "address_changed" not in watcher.stdout
