"""STAMP's packets against scapy's layers, and the reflector's guards."""

import hashlib
import hmac
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.contrib.stamp import (
    STAMPSessionReflectorTestUnauthenticated as TheirReply,
)
from scapy.contrib.stamp import (
    STAMPSessionSenderTestUnauthenticated as TheirRequest,
)
from scapy.layers.inet import UDP

from pathgauge import Key
from pathgauge.base.units import ClockState
from pathgauge.metrics.probes.ntp import from_ntp, to_ntp
from pathgauge.protocols.stamp.packets import error_estimate, to_wall_ns
from pathgauge.protocols.stamp.reflector import MAX_REMEMBERED, Responder
from pathgauge.protocols.stamp.sender import StampCodec
from tests.rigs.probes import SYNCHRONISED, stamp_reply

T1_NS = 1_704_067_200_500_000_000  # 2024-01-01T00:00:00.5Z
T2_NS, T3_NS = T1_NS + 125_000_000, T1_NS + 250_000_000
PEER = ("192.0.2.1", 4000)


def responder(*keys, max_per_s=1e6, echo=False, is_open=None):
    built = Responder(max_per_s, echo, not keys if is_open is None else is_open)
    built.set_keys(keys)
    built.set_clock(SYNCHRONISED)
    return built


def sender(size=100, secret=None, **options):
    return StampCodec(size, secret, Random(1), SYNCHRONISED, **options)


def answer(reflector, datagram, source=PEER, now_ns=10**12):
    verdict = reflector.on_datagram(datagram, source, 250, T2_NS, now_ns)
    return verdict if isinstance(verdict, str) else bytes(verdict.stamped(T3_NS))


def dissect(layer, payload):
    return layer(payload, _parent=UDP(len=8 + len(payload)))


def test_scapy_reads_our_packets_field_for_field():
    _, request = sender().request(7, T1_NS)
    theirs = dissect(TheirRequest, request)
    estimate = theirs.err_estimate
    assert (theirs.seq, theirs.ts, theirs.mbz, theirs.ssid > 0) == (7, 3913056000.5, 0, True)
    assert (estimate.S, estimate.Z, estimate.scale, estimate.multiplier) == (1, 0, 15, 132)
    assert [(int(tlv.flags), tlv.type, tlv.len) for tlv in theirs.tlv_objects] == [(0x80, 1, 52)]
    reply = dissect(TheirReply, answer(responder(), request))
    assert (reply.seq, reply.seq_sender, reply.ssid, reply.ttl_sender) == (0, 7, theirs.ssid, 250)
    assert (reply.ts_sender, reply.ts_rx, reply.ts) == (3913056000.5, 3913056000.625, 3913056000.75)
    assert bytes(reply.err_estimate) == bytes(reply.err_estimate_sender) == b"\x8f\x84"
    assert (reply.mbz1, reply.mbz2) == (0, 0)
    assert [(int(tlv.flags), tlv.value) for tlv in reply.tlv_objects] == [(0, request[48:])]


def test_the_authenticated_layout():
    codec, secret = sender(142, b"secret"), b"secret"
    key, request = codec.request(7, T1_NS)
    reply = answer(responder(Key("other", 1), Key("secret", 2)), request)
    for packet in (request, reply):
        assert packet[96:112] == hmac.new(secret, packet[:96], hashlib.sha256).digest()[:16]
    assert (request[:4], request[16:26].hex()) == (b"\0\0\0\7", "e93c7f00800000008f84")
    assert (reply[16:24].hex(), reply[32:40].hex()) == ("e93c7f00c0000000", "e93c7f00a0000000")
    assert (reply[48:52], reply[64:74], reply[80], len(reply)) == (
        request[:4],
        request[16:26],
        250,
        142,
    )
    read = codec.reply(reply, T3_NS)
    assert (read.key, read.reflection.holding_ns) == (key, T3_NS - T2_NS)
    for at in range(112):
        assert codec.reply(reply[:at] + bytes([reply[at] ^ 1]) + reply[at + 1 :], T3_NS) is None


def test_with_a_key_it_answers_only_authentic_probes_unless_told_otherwise():
    requests = [sender(142, secret).request(0, T1_NS)[1] for secret in (None, b"wrong")]
    assert [answer(responder(Key("secret")), each) for each in requests] == ["not_authentic"] * 2
    assert len(answer(responder(Key("secret"), is_open=True), requests[0])) == 142


@given(st.integers(0, 2**62))
def test_nanoseconds_survive_the_ntp_form_in_any_era(wall_ns):
    assert from_ntp(to_ntp(wall_ns), wall_ns + 10**17) == wall_ns


def test_ptp_timestamps_and_the_error_estimate():
    assert to_wall_ns(0x659200A5_1DCD6500, 0x4001, 0) == T1_NS
    states = [(True, 10**6), (False, 16 * 10**9), (True, 0)]
    assert [error_estimate(ClockState(*state)) for state in states] == [0x8F84, 0x1D80, 0x8001]


@given(st.binary(max_size=300), st.booleans())
def test_no_reply_is_longer_than_its_request_or_the_base_packet(datagram, echo):
    reply = answer(responder(echo=echo), datagram)
    assert isinstance(reply, str) or len(reply) == (
        16 if echo and len(datagram) == 16 else max(len(datagram), 44)
    )
    assert len(datagram) >= 14 or reply == "too_short"


def test_unknown_and_broken_tlvs_are_flagged():
    request = sender(44).request(0, T1_NS)[1] + b"\x00\xc8\x00\x01x" + b"\x80\x01\x00\x09y"
    assert answer(responder(), request)[44:] == b"\x80\xc8\x00\x01x" + b"\x40\x01\x00\x09y"


def test_twamp_light_padding_is_no_session_id():
    reflector, chance = responder(), Random(1)
    replies = [
        answer(reflector, bytes([0, 0, 0, at]) + bytes(10) + chance.randbytes(86))
        for at in (1, 2, 5)
    ]
    assert [(reply[3], reply[14:16]) for reply in replies] == [(at, b"\0\0") for at in range(3)]


def test_it_counts_each_session_apart_and_afresh():
    reflector, codec = responder(), sender()

    def number(sequence, later_ns, source=PEER):
        return answer(reflector, codec.request(sequence, T1_NS + later_ns)[1], source)[3]

    overtaken = [number(1, 10), number(0, 0), number(5, 50)]
    assert (overtaken, number(6, 60, ("192.0.2.1", 4001)), number(0, 99)) == ([0, 1, 2], 0, 0)


def test_a_reply_with_session_id_0_can_be_refused():
    for strict in (False, True):
        codec = sender(require_session_id=strict)
        reply = stamp_reply(codec.request(0, T1_NS)[1], 0, T2_NS, T3_NS)
        assert (codec.reply(reply[:14] + b"\0\0" + reply[16:], T3_NS) is None) == strict


PEERS = {
    "a reflector with a wrong clock": lambda packet: stamp_reply(
        packet.ljust(44, b"\0"), 0, 10**17, 10**17
    ),
    "an echo": lambda packet: packet,
}


@pytest.mark.parametrize("peer", PEERS)
@pytest.mark.parametrize("size", [14, 16, 44, 200])
def test_a_forged_probe_starts_no_loop(peer, size):
    reflector, packet, replies = responder(echo=True), bytes(size), 0
    while replies < 9 and not isinstance(reply := answer(reflector, packet), str):
        packet, replies = PEERS[peer](reply), replies + 1
    assert 1 <= replies <= 2


def test_its_own_signed_reply_is_not_reflected():
    reflector = responder(Key("secret"))
    assert (
        answer(reflector, answer(reflector, sender(112, b"secret").request(0, T1_NS)[1])) == "loop"
    )


@pytest.mark.parametrize(
    "source", [("192.0.2.1", 19), ("192.0.2.1", 53), ("224.0.0.1", 862), ("::", 862)]
)
def test_sources_that_no_sender_has_are_dropped(source):
    assert answer(responder(), bytes(44), source) == "bad_source"


def test_echo_is_an_opt_in_and_once_only():
    reflector, packet = responder(echo=True), bytes(range(16))
    assert [answer(reflector, packet) for _ in range(2)] == [packet, "echoed_before"]
    assert len(answer(responder(), packet)) == 44


def test_the_rate_is_limited_for_each_source():
    reflector = responder(max_per_s=10)

    def answered(host, now_ns):
        return sum(
            answer(reflector, bytes(44), (host, port), now_ns) != "rate_limit"
            for port in range(2000, 2050)
        )

    turns = [("2001:db8::1", 0), ("2001:db8::2", 0), ("192.0.2.1", 0), ("2001:db8::1", 5 * 10**8)]
    assert [answered(host, 10**12 + later_ns) for host, later_ns in turns] == [10, 0, 10, 5]


def test_its_state_is_bounded():
    reflector = responder(echo=True)
    for number in range(MAX_REMEMBERED + 100):
        for size in (16, 44):
            answer(
                reflector,
                number.to_bytes(4).ljust(size, b"\0"),
                (f"10.0.{number >> 8}.{number & 255}", 2000),
            )
    assert (
        max(len(value) for value in vars(reflector).values() if isinstance(value, dict))
        == MAX_REMEMBERED
    )


def test_a_sender_on_a_system_port_is_answered_and_a_service_that_repeats_itself_is_not():
    reflector, source = responder(), ("192.0.2.1", 863)
    probes = [sender(44).request(at, T1_NS + at * 1000)[1] for at in range(9)]
    assert [len(answer(reflector, each, source)) for each in probes] == [44] * 9
    assert [answer(reflector, b"error: bad request", source) for _ in range(9)][4:] == ["loop"] * 5
