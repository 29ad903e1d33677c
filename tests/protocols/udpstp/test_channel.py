import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pathgauge.engine.load_header import HEADER, pack_header
from pathgauge.keys.kdf import derive_keys
from pathgauge.metrics.capacity.load import SenderConfig, Steering
from pathgauge.protocols.udpstp.channel import Channel, Credentials, RejectedError
from pathgauge.protocols.udpstp.messages import Activation, Null, Setup, Status

CAPTURES = json.loads((Path(__file__).parents[2] / "data/udpst-datagrams.json").read_text())
RUNS = [run for run in CAPTURES["runs"] if run["udpst"] == "9.0.0"]
KINDS = {"setup": Setup, "null": Null, "activation": Activation, "status": Status}
SIZES = {Setup: 56, Null: 48, Activation: 104, Status: 204}
T = 1_750_000_000
SETUP = Setup(version=20, test_id=0x1234)


def ends(mode=1, secret=b"example-key", checksums=False):
    return [
        Channel(side, Credentials(mode, 7, T), secret, checksums) for side in ("client", "server")
    ]


def fault(channel, datagram, kind, unix_s=T):
    with pytest.raises(RejectedError) as caught:
        channel.open(datagram, kind, unix_s)
    return caught.value.fault


def captured(pdu_names):
    for run in RUNS:
        for entry in run["datagrams"]:
            if entry["pdu"] in pdu_names:
                name = f"{run['direction']}-{run['key']}-{entry['from']}-{entry['pdu']}-{entry['note']}"
                yield pytest.param(run, entry, id=name)


@pytest.mark.parametrize(("run", "entry"), list(captured(KINDS)))
def test_udpst_captures_decode_verify_and_encode_to_the_same_bytes(run, entry):
    first = Channel.claims(bytes.fromhex(run["datagrams"][0]["hex"]))
    secret = run["key"] and run["key"].encode()
    datagram, kind = bytes.fromhex(entry["hex"]), KINDS[entry["pdu"]]
    reader = Channel("server" if entry["from"] == "client" else "client", first, secret)
    message = reader.open(datagram, kind, first.unix_s)
    again = Channel(entry["from"], first, secret).seal(message, first.unix_s)
    used = 188 if kind is Status else None  # udpst leaves bits of earlier packets after that
    assert again[:used] == datagram[:used]


@pytest.mark.parametrize(("run", "entry"), list(captured(["load"])))
def test_udpst_load_headers_encode_to_the_same_bytes(run, entry):
    datagram = bytes.fromhex(entry["hex"])
    _, action, _, number, length, _, echo_s, echo_ns, s, ns, held_ms, _ = HEADER.unpack(datagram)
    assert length == entry["length"]
    now_ns, echo_ns = s * 10**9 + ns, echo_s * 10**9 + echo_ns
    steering = Steering((), 0, echo_ns, now_ns - held_ms * 10**6, stop=action == 2)
    again = pack_header(SenderConfig(28, 0), steering, number, length, now_ns)
    used = None if echo_ns else 28  # with nothing echoed, the holding time has no use
    assert again[:used] == datagram[:used]


def test_a_captured_status_has_the_figures_that_udpst_printed():
    datagram = bytes.fromhex(RUNS[0]["datagrams"][-1]["hex"])
    status = ends()[1].open(datagram, Status, T)
    report = status.sub_interval
    assert (status.stop, status.sub_interval_number, report.lost) == (True, 5, 524)
    mbps = (report.payload_bytes + 28 * report.datagrams) * 8 / report.duration_us
    assert round(mbps, 2) == 19.23


def test_worked_values():
    assert derive_keys(b"example-key", T, 64).hex() == (
        "9c66c3de1d38a110b948076b73c257a3fbc6cf5ea343bec43012bfd4558c029f"
        "efbaefe8e67edf6d47b7c80db61fab473b9f056493b8f3ae75e5ad598d7cae5e"
    )
    assert ends(checksums=True)[0].seal(SETUP, T).hex() == (
        "ace10014000112340100000000000101684ee180"
        "de93cead68bb282db3eae017a4f3e8898e609e0a645b9041f7e4f17088e718e70700e22d"
    )


@pytest.mark.parametrize(("mode", "message"), [(1, SETUP), (1, Null()), (2, Status(number=1))])
def test_any_flipped_bit_is_rejected(mode, message):
    client, server = ends(mode, checksums=True)
    datagram = client.seal(message, T)
    assert server.open(datagram, type(message), T) == message
    for bit in range(8 * len(datagram)):
        flipped = (int.from_bytes(datagram) ^ 1 << bit).to_bytes(len(datagram))
        assert fault(server, flipped, type(message)) == "checksum"
        if bit >= 16:  # the checksum field itself is outside the digest
            assert fault(ends(mode)[1], flipped, type(message)) in ("digest", "auth_mode")


def test_each_side_has_its_own_key():
    client, _ = ends()
    assert fault(client, client.seal(SETUP, T), Setup) == "digest"


def test_the_time_window_is_five_seconds_each_way():
    client, server = ends()
    for off_s in (-5, 5):
        assert server.open(client.seal(SETUP, T + off_s), Setup, T) == SETUP
    for off_s in (-6, 6):
        assert fault(server, client.seal(SETUP, T + off_s), Setup) == "time"


def test_mode_1_leaves_status_unsigned_and_mode_2_does_not_accept_that():
    unsigned = ends(1)[0].seal(Status(number=1), T)
    assert unsigned[163:] == b"\x01" + bytes(40)
    assert fault(ends(2)[1], unsigned, Status) == "auth_mode"


def test_reserved_bytes_are_ignored_and_sent_as_zero():
    client, server = ends(0, None)
    clean = bytes.fromhex(RUNS[2]["datagrams"][3]["hex"])
    dirty = bytearray(clean)
    for at in (14, 58, 59, 62, 101):
        dirty[at] = 0xFF
    assert client.seal(server.open(bytes(dirty), Activation, T), T) == clean


@pytest.mark.parametrize("kind", SIZES)
@given(data=st.data())
def test_any_bytes_give_a_message_that_survives_a_round_trip_or_a_rejection(kind, data):
    client, server = ends(0, None)
    seed = next(each for each in RUNS[2]["datagrams"] if KINDS.get(each["pdu"]) is kind)
    datagram = bytearray.fromhex(seed["hex"])
    for at, value in data.draw(
        st.lists(st.tuples(st.integers(0, SIZES[kind] - 1), st.integers(0, 255)))
    ):
        datagram[at] = value
    cut = data.draw(st.integers(0, SIZES[kind] - 1))
    assert fault(server, bytes(datagram[:cut]), kind) == "length"
    assert fault(server, bytes(datagram) + b"\0", kind) == "length"
    try:
        message = server.open(bytes(datagram), kind, T)
    except RejectedError:
        return
    once = client.seal(message, T)
    assert client.seal(server.open(once, kind, T), T) == once
