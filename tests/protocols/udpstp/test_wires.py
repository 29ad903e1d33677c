"""Version 11, draft 19, and udpst's extensions."""

import json
from itertools import permutations
from pathlib import Path as File

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pathgauge.base.units import NS_PER_S, Now
from pathgauge.keys.kdf import derive_keys
from pathgauge.metrics.capacity.settings import Parameters
from pathgauge.protocols.udpstp.channel import Credentials, RejectedError
from pathgauge.protocols.udpstp.messages import Activation, Null, Setup, Status
from pathgauge.protocols.udpstp.server.admission import Ticket
from pathgauge.protocols.udpstp.server.gate import Drop, Gate
from pathgauge.protocols.udpstp.server.policy import Policy
from pathgauge.protocols.udpstp.wires import CHANNELS, draft19
from tests.rigs.simulation import KEY, Path, Simulation

T = 1_750_000_000
CAPTURES = json.loads((File(__file__).parents[2] / "data/udpst-datagrams.json").read_text())
MESSAGES = [
    Setup(version=20, test_id=0x1234),
    Null(),
    Activation(direction="up", parameters=Parameters()),
    Status(number=9, lost=3, sent_ns=T * NS_PER_S),
]
EVERY_WIRE = Policy(wires=list(CHANNELS))


def ends(wire, mode, checksums=False):
    first, secret = Credentials(mode, 7, T), b"example-key" if mode else None
    return [CHANNELS[wire](side, first, secret, checksums) for side in ("client", "server")]


@pytest.mark.parametrize("run", [run for run in CAPTURES["runs"] if run["udpst"] == "8.2.0"])
def test_udpst_8_captures_verify_and_encode_to_the_same_bytes(run):
    wire, kinds = CHANNELS["11"], {"setup": Setup, "activation": Activation, "status": Status}
    first = wire.claims(bytes.fromhex(run["datagrams"][0]["hex"]))
    channels = {side: wire(side, first, run["key"].encode()) for side in ("client", "server")}
    for entry in (entry for entry in run["datagrams"] if entry["pdu"] in kinds):
        datagram, reader = (
            bytes.fromhex(entry["hex"]),
            "server" if entry["from"] == "client" else "client",
        )
        message = channels[reader].open(datagram, kinds[entry["pdu"]], first.unix_s)
        if entry["pdu"] == "status":  # its padding holds leftovers
            datagram = (
                datagram[:44]
                + bytes(4)
                + datagram[48:100]
                + bytes(4)
                + datagram[104:145]
                + bytes(3)
                + datagram[148:]
            )
            report = message.sub_interval
        assert channels[entry["from"]].seal(message, first.unix_s) == datagram
    assert (report.payload_bytes + 28 * report.datagrams) * 8 / report.duration_us == pytest.approx(
        20, rel=0.05
    )


def test_the_worked_values_of_draft_19():
    assert derive_keys(b"example-key", T, 96).hex() == (
        "b9a3f58636863e8b5522f6e7a8428a617a66e926fd94fc1244e6104251dccdd4"
        "c42afb5d8d0332916cd83f3ae80f0765100b48cb5bec15167e03ed0ae90c6bfe"
        "66b8b108138148e5f98f281d28682087fb4fa7bd0b8b72b917e8dc291d3019cc"
    )
    assert ends("draft19", 3)[0].seal(MESSAGES[0], T, bytes(range(16))).hex() == (
        "027bda776718870cf12d7d52a64b3b7ffa8dab087aad76d3f395e43129c84407"
        "03070000684ee180000102030405060708090a0b0c0d0e0f"
        "759bc09fb5e965a4f76f56657a81b5f2274d5cb8bb0abdda37726a5b8219e7b5"
    )


@pytest.mark.parametrize("mode", range(4))
def test_the_sizes_and_checksums_of_draft_19(mode):
    client, server = ends("draft19", mode, checksums=True)
    datagrams = [client.seal(message, T) for message in MESSAGES]
    assert list(map(len, datagrams)) == [88, 72, 120, 216]
    for datagram, message in zip(datagrams, MESSAGES, strict=True):
        assert server.open(datagram, type(message), T) == message
        with pytest.raises(RejectedError, match="digest" if any(datagram[-32:]) else "checksum"):
            server.open(datagram[:4] + bytes([datagram[4] ^ 1]) + datagram[5:], type(message), T)


@pytest.mark.parametrize("message", MESSAGES, ids=lambda each: type(each).__name__)
def test_in_mode_3_any_flipped_bit_is_dropped_before_decryption(message, monkeypatch):
    client, server = ends("draft19", 3)
    datagram = client.seal(message, T)
    assert datagram[:16] != client.seal(message, T)[:16]  # a new IV each time
    monkeypatch.delattr(draft19, "_cipher")
    for bit in range(8 * len(datagram)):
        flipped = (int.from_bytes(datagram) ^ 1 << bit).to_bytes(len(datagram))
        with pytest.raises(RejectedError):
            server.open(flipped, type(message), T)


@pytest.mark.parametrize("wire", ["11", "draft19"])
@given(data=st.data())
def test_any_bytes_give_a_message_or_a_rejection(wire, data):
    client, server = ends(wire, 0)
    message = data.draw(st.sampled_from([each for each in MESSAGES if client.seal(each, T)]))
    datagram = bytearray(client.seal(message, T))
    for at, value in data.draw(
        st.lists(st.tuples(st.integers(0, len(datagram) - 1), st.integers(0, 255)))
    ):
        datagram[at] = value
    try:
        assert isinstance(server.open(bytes(datagram), type(message), T), type(message))
    except RejectedError as rejected:
        assert rejected.fault in ("malformed", "auth_mode")


@pytest.mark.parametrize(
    ("wire", "mode"), [("11", 0), ("11", 1), *(("draft19", mode) for mode in range(4))]
)
def test_a_whole_test(direction, wire, mode):
    keys = {"auth_mode": mode} if mode else {"client_key": None, "server_keys": ()}
    test = Simulation(
        direction, Path(5), wire=wire, policy=EVERY_WIRE, duration_s=3, checksums=True, **keys
    ).run()
    assert (test.failure_code, test.server.machine.failure) == (None, None)
    assert test.result().capacity_mbps == pytest.approx(5, rel=0.01)


@pytest.mark.parametrize(("ours", "theirs"), list(permutations(CHANNELS, 2)))
def test_a_refusal_names_both_versions_and_the_option(ours, theirs):
    test = Simulation("down", Path(5), wire=ours, policy=Policy(wires=[theirs])).run()
    failure = test.client.machine.failure
    server, client = failure.message.split(";")
    assert (CHANNELS[theirs].title in server, CHANNELS[ours].title in client) == (True, True)
    assert (f"--wire {theirs}" in failure.hint.split(";")[0], len(test.client.sent)) == (True, 1)


@pytest.mark.parametrize(("wire", "mode"), [("11", 1), ("draft19", 1), ("draft19", 3)])
def test_every_version_has_the_same_guards(wire, mode):
    def request(secret, test_id=1):
        channel = CHANNELS[wire]("client", Credentials(mode, 7, T), secret)
        return channel.seal(Setup(version=channel.version, test_id=test_id), T)

    def knock(datagram, after_s=0):
        return gate.on_datagram(
            datagram, "192.0.2.1", 9, Now((99 + after_s) * NS_PER_S, (T + after_s) * NS_PER_S)
        )

    gate, good = Gate(Policy(wires=list(CHANNELS), max_tests=1), [KEY]), request(b"example-key")
    assert [knock(request(secret)) for secret in (b"wrong", None)] == [
        Drop("bad_digest"),
        Drop("no_key"),
    ]
    assert isinstance(knock(good), Ticket)
    refusal = knock(request(b"example-key", 2))
    assert (refusal.cause, len(refusal.reply)) == ("max_tests", len(good))
    assert knock(good, CHANNELS[wire].time_window_s) == Drop("replay")


EXTENDED = Policy(udpst_extensions=True, allow_fixed_rate=True)


def test_a_server_grants_no_extension_unless_it_is_set_to(direction):
    asked = {"ecn": 2, "ce_threshold": 9, "held_sub_intervals": 1, "duration_s": 2}
    cases = (Policy(), (0, 0, 0)), (Policy(allow_ecn=True), (2, 9, 0)), (EXTENDED, (2, 9, 1))
    for policy, expected in cases:
        test = Simulation(direction, Path(2), policy=policy, algorithm="tracking", **asked).run()
        granted = test.result().granted
        assert (granted.ecn, granted.ce_threshold, granted.held_sub_intervals) == expected
        response = next(datagram for _, kind, datagram in test.server.sent if kind == "activation")
        assert (response[15], response[27], response[61]) == expected


def test_ecn_that_was_not_checked_is_no_all_clear(direction):
    asked = {"ecn": 1, "ce_threshold": 1, "duration_s": 1}
    refusal = Simulation(direction, Path(2), **asked).run().client.machine.failure
    assert "--allow-ecn" in refusal.hint
    # The simulated receiver does not see the bits, like one on a system that hides them.
    for policy, why in ((Policy(), "--allow-ecn"), (Policy(allow_ecn=True), "did not report")):
        test = Simulation(direction, Path(2), policy=policy, algorithm="tracking", **asked).run()
        [message] = [e.message for e in test.result().warnings if e.code == "ecn_not_checked"]
        assert (why in message, f"{direction}stream" in message) == (True, True)


@pytest.mark.parametrize(("threshold", "expected"), [(0, (0, 0)), (255, (1, 26))])
def test_a_consumer_gets_no_ect_load_that_ignores_marks(threshold, expected):
    asked = {"ecn": 1, "ce_threshold": threshold, "duration_s": 1}
    test = Simulation("down", Path(2), policy=Policy(allow_ecn=True), **asked).run()
    assert (test.result().granted.ecn, test.result().granted.ce_threshold) == expected


@pytest.mark.parametrize("rate", [{}, {"rate_mbps": 4}])
def test_a_held_start(direction, rate):
    test = Simulation(
        direction, Path(5), policy=EXTENDED, held_sub_intervals=2, duration_s=5, **rate
    ).run()
    rates = [each.mbps for each in test.result().sub_intervals]
    assert (rates[:2], max(rates)) == (
        pytest.approx([0.5, 0.5], rel=0.01),
        pytest.approx(4 if rate else 5, rel=0.01),
    )
