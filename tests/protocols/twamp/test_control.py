"""Both ends of TWAMP-Control, without sockets. tests/interop has them against another program."""

from ipaddress import ip_address
from random import Random
from unittest.mock import Mock

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from pathgauge import Key, PathgaugeError
from pathgauge.base.units import ClockState
from pathgauge.metrics.probes.entries import find_entry
from pathgauge.protocols.twamp import messages
from pathgauge.protocols.twamp.client import ControlClient, Identity
from pathgauge.protocols.twamp.messages import MODE_BITS, Request
from pathgauge.protocols.twamp.packets import TwampCodec
from pathgauge.protocols.twamp.server import Closing, ControlServer, Offer

NOW_NS = 1_800_000_000 * 10**9
PROBES = find_entry(3).probes
MODES = st.sampled_from(list(MODE_BITS))


class Pair:
    def __init__(self, mode="open", user="7", secret=b"secret", is_open=True):
        self.driver = Mock(**{"open_session.return_value": 19000})
        self.driver.is_another_own_address = lambda host: host == "192.0.2.9"
        offer = Offer([Key("secret", 7, "branch")], is_open, NOW_NS)
        self.server = ControlServer(offer, ip_address("192.0.2.1"), self.driver, Random(1))
        identity = Identity((mode,), user, None if mode == "open" else secret)
        self.client = ControlClient(identity, "there", Random(2))

    def send(self, data):
        reply = b""
        while len(data) >= (count := self.server.wanted_bytes):
            reply, data = reply + self.server.on_bytes(data[:count], NOW_NS), data[count:]
        return reply

    def log_in(self):
        self.client.on_server_start(self.send(self.client.on_greeting(self.server.greeting)))
        return self

    def request(self, probes=PROBES, **fields):
        return self.client.on_accept_session(
            self.send(self.client.request(probes, Request(**fields), 0))
        )

    def start(self):
        self.client.on_start_ack(self.send(self.client.start()))


@pytest.mark.parametrize("mode", MODE_BITS)
def test_a_whole_session(mode):
    pair = Pair(mode, "branch").log_in()
    port, form = pair.request()
    pair.start()
    reflector = pair.driver.open_session.call_args[0][0].reflector
    codec = TwampCodec(form, 200, Random(3), ClockState(False, 1))
    key, probe = codec.request(0, NOW_NS)
    packet = reflector.reply(probe, reflector.read(probe, NOW_NS), 250, NOW_NS + 5, NOW_NS + 7, 1)
    reply = codec.reply(packet, NOW_NS)
    assert (port, len(packet), reply.key, reply.reflection.holding_ns) == (19000, 200, key, 2)
    assert reflector.read(packet, NOW_NS) in ("loop", "not_authentic")
    assert reflector.read(probe[: form.layout.reply_bytes - 1], NOW_NS) == "too_short"
    is_protected = mode in ("authenticated", "encrypted")
    assert (codec.reply(b"\xff" + packet[1:], NOW_NS) is None) == is_protected
    pair.send(pair.client.stop())
    pair.driver.stop_sessions.assert_called_once()


@pytest.mark.parametrize(("user", "secret"), [("7", b"wrong"), ("8", b"secret")])
def test_a_wrong_user_or_key_gets_one_answer(user, secret):
    pair = Pair("encrypted", user, secret)
    with pytest.raises(Closing) as closing:
        pair.log_in()
    assert closing.value.reply == bytes(15) + b"\1" + bytes(32)


def test_a_server_with_a_key_takes_no_open_client():
    pair = Pair(is_open=False)
    with pytest.raises(PathgaugeError, match="authenticated, encrypted, mixed"):
        pair.log_in()
    with pytest.raises(Closing):
        pair.send(messages.SETUP_RESPONSE.pack(1, b"", b"", b""))


def test_no_key_is_derived_beyond_the_limit():
    pair = Pair("mixed")
    pair.driver.may_derive_key.return_value = False
    with pytest.raises(Closing) as closing:
        pair.log_in()
    assert closing.value.reply[15] == 5


@pytest.mark.parametrize("mode", ["open", "authenticated"])
@pytest.mark.parametrize("rounds", [2**31, 32_769])
def test_a_costly_greeting_is_refused_before_any_work(mode, rounds):
    with pytest.raises(PathgaugeError, match=f"{rounds} rounds"):
        Pair(mode).client.on_greeting(messages.GREETING.pack(15, b"", b"", rounds))


def test_each_accept_code_has_its_own_message():
    reasons = set()
    for code in range(1, 7):
        with pytest.raises(PathgaugeError, match=f"Accept {code}") as error:
            Pair().client.on_start_ack(bytes([code]) + bytes(31))
        reasons.add(error.value.message.partition(" (")[0])
    assert len(reasons) == 5  # an unknown code is a plain failure


@pytest.mark.parametrize(
    "fields",
    [{"conf_sender": 1}, {"conf_receiver": 1}, {"ip_version": 6}, {"sender_address": b"\1\1\1\1"}],
)
def test_a_refused_session_leaves_the_connection_open(fields):
    pair = Pair().log_in()
    with pytest.raises(PathgaugeError, match="Accept 3"):
        pair.request(**fields)
    assert pair.request(sender_address=bytes([10, 0, 0, 2]))[0] == 19000


@pytest.mark.parametrize(("padding_bytes", "accept"), [(26, 3), (27, 0), (9000, 3)])
def test_a_session_that_would_amplify_is_refused(padding_bytes, accept):
    request = messages.REQUEST.pack(*Request(padding_bytes=padding_bytes)) + bytes(16)
    reply = Pair().log_in().send(request)
    assert (reply[0], any(reply[2:4])) == (accept, not accept)


def test_an_unknown_command_gets_accept_3_and_a_wrong_count_closes():
    with pytest.raises(Closing) as closing:
        Pair().log_in().send(b"\1" + bytes(15))
    assert closing.value.reply == b"\3" + bytes(47)
    pair = Pair().log_in()
    pair.request()
    pair.start()
    with pytest.raises(
        Closing,
    ) as closing:
        pair.send(messages.STOP.pack(3, 0, 2) + bytes(16))
    assert "number of sessions" in closing.value.detail


@given(
    MODES,
    st.booleans(),
    st.lists(st.sampled_from([b"\2", b"\3", b"\5\4"]) | st.binary(max_size=112)),
)
def test_any_bytes_get_whole_replies_or_close_the_connection(mode, logs_in, parts):
    pair = Pair(mode).log_in() if logs_in else Pair(mode)
    try:
        reply = pair.send(b"".join(each.ljust(112, b"\0") for each in parts))
    except Closing as closing:
        reply = closing.reply
    assert len(reply) % 16 == 0
    assert mode == "open" or not pair.driver.open_session.called


@given(MODES, st.integers(0, 3), st.integers(0, 63), st.integers(1, 255))
def test_a_changed_byte_is_a_clear_error_or_harmless(mode, step, at, change):
    pair, steps = Pair(mode), iter(range(9))

    def spoiled(message):
        place = at % len(message)
        flip = change * (next(steps) == step)
        return message[:place] + bytes([message[place] ^ flip]) + message[place + 1 :]

    client = pair.client
    try:
        client.on_server_start(
            spoiled(pair.send(client.on_greeting(spoiled(pair.server.greeting))))
        )
        client.on_accept_session(spoiled(pair.send(client.request(PROBES, Request(), 0))))
        client.on_start_ack(spoiled(pair.send(client.start())))
    except (PathgaugeError, Closing):
        return
    assert mode == "open" or step == 0 or (step == 1 and at % 48 < 15)  # bytes that are not signed


def test_unknown_mode_bits_are_ignored():
    assert Pair().send(messages.SETUP_RESPONSE.pack(0x101, b"", b"", b""))[15] == 0


def test_a_session_that_would_not_be_as_asked_is_refused():
    pair = Pair().log_in()
    assert pair.request(receiver_address=ip_address("192.0.2.8").packed)[0] == 19000
    with pytest.raises(PathgaugeError, match="Accept 3"):
        pair.request(receiver_address=ip_address("192.0.2.9").packed)
    pair.driver.can_mark = False
    with pytest.raises(PathgaugeError, match="Accept 3"):
        pair.request(replace(PROBES, dscp=46))
