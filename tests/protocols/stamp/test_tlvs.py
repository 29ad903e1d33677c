"""RFC 8972's TLVs, against bytes that are written out from its figures."""

import hmac
from random import Random

import pytest

from pathgauge import Reflector, measure_latency
from pathgauge.base.units import ClockState
from pathgauge.keys.table import Key
from pathgauge.protocols.stamp.reflector import Responder
from pathgauge.protocols.stamp.sender import StampCodec
from pathgauge.protocols.stamp.tlvs import Question, Told

NOW_NS = 1_704_067_200_000_000_000
EVERYTHING = Question(location=True, reply_class=46 << 2 | 1)


def codec(size=44, secret=None):
    return StampCodec(size, secret, Random(1), ClockState(True, 1000))


def reflect(probe, secret=None, max_dscp=63, source="192.0.2.1"):
    responder = Responder(1e6, False, not secret, max_dscp)
    responder.set_keys([Key(id=0, secret=secret.decode())] if secret else [])
    own = ("192.0.2.9", 862)
    answer = responder.on_datagram(probe, (source, 4000), 9, NOW_NS, 10**12, own, 10 << 2 | 2)
    return bytes(answer.stamped(NOW_NS)), answer.traffic_class


def test_the_location_tlv_gives_addresses_and_ports():
    asked = (
        "8002 0038 00000000 8001 0008"
        + "00" * 8
        + "8004 0010"
        + "00" * 16
        + "8007 0010"
        + "00" * 16
    )
    given = "0002 0038 035e0fa0 0003 0008" + "00" * 8
    given += "0005 0010 c0000209" + "00" * 12 + "0008 0010 c0000201" + "00" * 12
    assert reflect(bytes(44) + bytes.fromhex(asked))[0][44:] == bytes.fromhex(given)


@pytest.mark.parametrize(("max_dscp", "value", "dscp"), [(46, "b8a8", 46), (45, "b8a9", 10)])
def test_the_class_of_service_tlv_is_granted_up_to_the_cap(max_dscp, value, dscp):
    reply, traffic_class = reflect(bytes(44) + bytes.fromhex("80040004b8000000"), max_dscp=max_dscp)
    assert (reply[44:].hex(), traffic_class) == (f"00040004{value}0000", dscp << 2)


@pytest.mark.parametrize("source", ["192.0.2.1", "2001:db8::1"])
@pytest.mark.parametrize("secret", [None, b"secret"])
def test_a_question_fits_in_the_padding_and_is_answered(secret, source):
    sender = codec(200, secret)
    key, probe = sender.request(5, NOW_NS, EVERYTHING)
    datagram, traffic_class = reflect(probe, secret, source=source)
    reply = sender.reply(datagram, NOW_NS)
    assert (len(probe), reply.key, reply.public_address) == (200, key, source)
    assert sender.told(datagram) == Told(source, 10 << 2 | 2, False, True)
    assert traffic_class == EVERYTHING.reply_class


def test_a_reflector_that_only_copies_tlvs_tells_nothing():
    sender = codec()
    assert sender.told(sender.request(5, NOW_NS, EVERYTHING)[1]) == Told()


def test_changed_tlvs_are_believed_by_neither_end():
    sender = codec(112, b"secret")
    probe = sender.request(5, NOW_NS, EVERYTHING)[1]
    reply, _ = reflect(probe, b"secret")
    for packet in (probe, reply):
        assert packet[-16:] == hmac.digest(b"secret", packet[:4] + packet[112:-20], "sha256")[:16]
    assert sender.told(reply[:124] + b"\x0a" + reply[125:]) == Told()
    for broken in (probe[:116] + b"\1" + probe[117:], probe[:-20], probe + probe[140:148]):
        reply, traffic_class = reflect(broken, b"secret")
        assert (reply[112], reply[113:140], traffic_class) == (0xA0, broken[113:140], 10 << 2)
        assert sender.told(reply) == Told()


@pytest.mark.parametrize("key", [None, "secret"])
def test_latency_gives_the_public_address(engine, key):
    with Reflector(bind="127.0.0.1", port=0, engine=engine, key=key) as reflector:
        report = measure_latency(
            f"127.0.0.1:{reflector.port}",
            metrics="draft-7-mean",
            interval_s=0.01,
            duration_s=0.3,
            key=key,
        )
    assert report.public_address == "127.0.0.1"
