"""A server among clients that vanish, crowd it or send junk, and an operator who signals it."""

import signal
import socket
import time

import pytest

from tests.rigs.lab import SERVER, inside

BRIEF = ("--down", "--duration", 1, "--max-bandwidth", 5)
LONG = ("--max-bandwidth", 5, "--sub-interval", "200ms")


@pytest.mark.parametrize("fate", ["killed", "cut off"])
def test_a_lost_client_frees_its_slot_and_its_bandwidth(lab, fate):
    server = lab.server.serve("--max-tests", 1, "--max-bandwidth", 5)
    client = lab.client.start_test(SERVER, "--down", *LONG).wait_for_text("2/50")
    if fate == "killed":
        client.end()
    else:
        lab.filter("meta l4proto udp drop")
    logged = server.wait_for_event("test")
    assert (logged["cause"], logged["result"]["valid"]) == ("peer_lost", False)
    lab.router.shell("nft flush ruleset")
    assert lab.client.measure(SERVER, *BRIEF)[0]["valid"]


def test_a_full_server_says_so_and_logs_which_limit(local):
    server = local.serve("--max-tests", 1)
    local.start_test(server.address, *LONG).wait_for_text("1/50")
    error = local.fail(server.address)
    assert (error["code"], "server limit" in error["message"]) == ("server_full", True)
    assert server.wait_for_event("refused")["cause"] == "max_tests"


def test_junk_takes_no_slot_and_is_logged_as_a_count(lab):
    server = lab.server.serve("--max-tests", 1)
    with inside(lab.client), socket.socket(type=socket.SOCK_DGRAM) as sock:
        for junk in [b"", b"\0", b"GET / HTTP/1.0\r\n\r\n", bytes(56), bytes(1400)] * 100:
            sock.sendto(junk, (SERVER, 24601))
            time.sleep(0.0005)
    assert lab.client.measure(SERVER, *BRIEF)[0]["valid"]
    server.signal(signal.SIGTERM)
    assert server.wait().code == 0
    assert [event["count"] for event in server.events("dropped")] == [1, 499]


def test_times_show_their_units_in_the_help_and_at_the_start(local):
    text = " ".join(local.pathgauge("serve", "--help").stdout.split())
    assert all(f"[default: {value}]" in text for value in ("120s", "1s", "3s"))
    server = local.serve("--max-duration", "1m", "--timeout", "500ms")
    assert "60 s each; timeout 0.5 s" in server.events("limits")[0]["detail"]


def test_sigterm_ends_running_tests_in_good_order(local, direction):
    server = local.serve()
    client = local.start_test(server.address, f"--{direction}", *LONG).wait_for_text("2/50")
    server.signal(signal.SIGTERM)
    assert (server.wait(5).code, client.wait(5).code) == (0, 1)
    assert "The server ended the test early" in client.stderr
    assert [event["cause"] for event in server.events("test")] == ["shutdown"]
    assert local.fail(server.address)["code"] == "port_closed"


def test_sighup_reloads_the_keys_and_a_broken_file_keeps_the_old_ones(local, tmp_path):
    path = tmp_path / "keys"
    path.write_text("0,old-secret\n")
    server = local.serve("--key-file", path, key=None)
    running = local.start_test(server.address, "--down", "--duration", 2, *LONG, key="old-secret")
    running.wait_for_text("1/10")
    for content, event in (("0,new-secret\n", "keys_reloaded"), ("0 0 new-secret\n", "keys_kept")):
        path.write_text(content)
        server.signal(signal.SIGHUP)
        detail = server.wait_for_event(event)["detail"]
    assert "line 1" in detail
    assert local.measure(server.address, *BRIEF, key="new-secret")[0]["valid"]
    error = local.fail(server.address, "--setup-timeout", "300ms", key="old-secret")
    assert (error["code"], running.wait().code) == ("no_answer", 0)
    assert "-secret" not in server.stdout + server.stderr


def test_the_text_log_has_one_line_for_each_test_and_each_refusal(lab):
    server = lab.server.start("serve", "--no-auth").wait_for_text("Limits")
    lab.client.measure(SERVER, *BRIEF, "--connections", 2, key=None)
    lab.client.fail(SERVER, "--rate", 1, "--connections", 2, key=None)
    server.wait_for_text("cause=fixed_rate_refused")
    lines = [line.split() for line in server.stderr.splitlines() if line[:2] == "20"]
    assert [words[1] for words in lines] == ["test", "refused"]
    assert {"down", "Mbit/s", "connections=2"} <= set(lines[0])
