"""Against udpst 8.2, and all three versions on one port."""

import signal
from itertools import product

import pytest
from scapy.layers.inet import UDP
from scapy.utils import rdpcap

from tests.rigs.lab import SERVER
from tests.rigs.processes import KEY
from tests.rigs.udpst import run_udpst, serve_udpst, udpst_maximum_mbps

MBPS = 50
EVERY_WIRE = ("--wire", "rfc9946", "--wire", 11, "--wire", "draft19")
MATRIX = pytest.mark.parametrize(
    ("way", "key"),
    [
        pytest.param(*case, marks=() if case == ("up", KEY) else pytest.mark.exhaustive)
        for case in product(("down", "up"), (KEY, None))
    ],
)


@MATRIX
@pytest.mark.timed
def test_our_client_with_its_older_server(lab, need, way, key):
    lab.shape(MBPS)
    serve_udpst(lab.server, *(["-a", key] if key else []), port=25000, program=need("udpst8"))
    [result] = lab.client.measure(
        f"{SERVER}:25000", f"--{way}", "--wire", 11, "--duration", 5, key=key
    )
    assert result["capacity_mbps"] == pytest.approx(MBPS, rel=0.02)
    assert (result["limited_by"], result["warnings"], len(result["sub_intervals"])) == (
        "path",
        [],
        5,
    )


@MATRIX
@pytest.mark.timed
def test_its_older_client_with_our_server(lab, need, way, key):
    lab.shape(MBPS)
    server = lab.server.serve(
        "--wire", 11, "--port", 25000, *([] if key else ["--no-auth"]), key=key
    )
    flags = ("-t", 5, *(["-a", key] if key else []), SERVER)
    document = run_udpst(lab.client, way, *flags, program=need("udpst8"))
    assert udpst_maximum_mbps(document) == pytest.approx(MBPS, rel=0.02)
    assert server.wait_for_event("test")["cause"] is None


def test_clients_of_all_three_versions_at_once(lab):
    server = lab.server.serve(*EVERY_WIRE)
    shape = ("--json", "--duration", 1, "--sub-interval", 1, "--max-bandwidth", 3)
    wires = ["11", "draft19", "rfc9946"]
    for client in [lab.client.start_test(SERVER, "--wire", wire, *shape) for wire in wires]:
        results = client.wait().document["results"]
        assert [(each["valid"], each["at_maximum"]["lost"]) for each in results] == [(True, 0)] * 2
    server.wait_for_event("test", 6)
    assert sorted({event["result"]["granted"]["wire"] for event in server.events("test")}) == wires


def test_a_capture_of_mode_3_shows_no_field_in_the_clear(lab, need, tmp_path):
    capture = tmp_path / "test.pcap"
    flags = ("-i", "down", "--immediate-mode", "-Z", "root", "-w", capture, "udp and less 400")
    dump = lab.router.spawn(need("tcpdump"), *flags)
    lab.server.serve("--wire", "draft19", "--auth-mode", 3)
    dump.wait_for_text("listening")
    lab.client.measure(
        SERVER, "--wire", "draft19", "--auth-mode", 3, "--duration", 1, "--max-bandwidth", 3
    )
    dump.signal(signal.SIGINT)
    dump.wait()
    payloads = [bytes(packet[UDP].payload) for packet in rdpcap(str(capture))]
    payloads = [payload for payload in payloads if len(payload) != 32]  # Load PDUs with STOP2
    assert {len(payload) for payload in payloads} == {88, 72, 120, 216}
    # In the clear, these would repeat ids, zeros and counts. As it is, no eight bytes come twice.
    words = [payload[at : at + 8] for payload in payloads for at in range(0, len(payload) - 56, 8)]
    assert len(set(words)) == len(words) > 700
