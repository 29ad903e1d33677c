"""The probes of a trace and their answers, against packets that scapy builds."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, IP, UDP
from scapy.layers.inet6 import ICMPv6TimeExceeded, IPv6

from pathgauge.protocols.icmp import TRACE_PORT, ProbeCodec

TARGET, ROUTER, PORT = "192.0.2.9", "192.0.2.1", 40_000
CODEC = ProbeCodec(TARGET, False, PORT, b"abcd")


def message(probe, kept_bytes=None, port=PORT, target=TARGET, tail=b"", **icmp):
    quoted = bytes(IP(src=ROUTER, dst=target, tos=0xB9) / UDP(sport=port, dport=TRACE_PORT) / probe)
    head = IP(src=ROUTER, dst=ROUTER, ttl=61) / ICMP(**({"type": 11} | icmp))
    return bytes(head) + quoted[:kept_bytes] + tail


def read(packet, codec=CODEC, sender=ROUTER):
    notice = codec.notice(packet, sender, 1.0, ":" not in sender)
    return notice if isinstance(notice, str) else codec.answer(notice)


def test_an_answer_names_its_probe_and_shows_its_marks():
    found = read(message(CODEC.probe(513)))
    assert (found.kind, found.serial, found.hop_limit) == ("expired", 513, 61)
    assert (found.quoted_class, found.has_label) == (0xB9, False)
    assert read(message(CODEC.probe(513), 28)).serial is None
    too_big = read(message(CODEC.probe(1), type=3, code=4, nexthopmtu=1400))
    assert (too_big.kind, too_big.mtu_bytes) == ("too_big", 1400)


def test_ipv6_answers_are_read_too():
    codec = ProbeCodec("2001:db8::9", False, PORT, b"abcd")
    quoted = IPv6(src="2001:db8::2", dst="2001:db8::9", tc=0xB9) / UDP(sport=PORT) / codec.probe(7)
    found = read(bytes(ICMPv6TimeExceeded(cksum=0)) + bytes(quoted), codec, "2001:db8::1")
    assert (found.kind, found.serial, found.quoted_class) == ("expired", 7, 0xB9)


def test_an_mpls_label_is_seen():
    extension = bytes.fromhex("2000 0000 0008 0101 0001 0101")
    assert read(message(CODEC.probe(1), tail=bytes(128 - 36) + extension)).has_label


@pytest.mark.parametrize(
    ("packet", "why"),
    [
        (message(CODEC.probe(1), 33), "cut_short"),
        (message(CODEC.probe(1), 22), "cut_short"),
        (message(b"wxyz" + CODEC.probe(1)[4:]), "foreign"),
        (message(CODEC.probe(1), port=PORT + 1), "foreign"),
        (message(CODEC.probe(1), target=ROUTER), "foreign"),
        (message(CODEC.probe(1), code=1), "foreign"),
    ],
)
def test_other_messages_are_refused_with_a_reason(packet, why):
    assert read(packet) == why


def test_every_echo_request_has_one_checksum_so_that_it_takes_one_path():
    codec = ProbeCodec(TARGET, True, PORT, b"abcd")
    assert len({codec.probe(serial)[2:4] for serial in range(0, 65_536, 257)}) == 1


@given(st.binary(max_size=200), st.integers(0, 64))
def test_junk_is_never_taken_for_a_numbered_answer(junk, kept_bytes):
    found = read(message(CODEC.probe(1))[: min(kept_bytes, 56)] + junk)
    assert isinstance(found, str) or found.serial is None
