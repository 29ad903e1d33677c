"""The control port: what is answered, what is not, and who is let in."""

from datetime import UTC, datetime
from itertools import count

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pathgauge.base.units import NS_PER_S, Now
from pathgauge.keys.table import Key
from pathgauge.protocols.udpstp.channel import Channel, Credentials
from pathgauge.protocols.udpstp.messages import Setup, SetupCode
from pathgauge.protocols.udpstp.server.admission import Ticket
from pathgauge.protocols.udpstp.server.gate import Drop, Gate, Refusal
from pathgauge.protocols.udpstp.server.policy import Policy

KEY = Key("example-key", 7)
UNIX_S = 1_750_000_000
HOST = "192.0.2.1"
_test_ids = count(1)


def request(key=KEY, mode=1, unix_s=UNIX_S, checksums=False, **fields):
    secret = key.secret.encode() if key else None
    channel = Channel("client", Credentials(mode, key.id if key else 0, unix_s), secret, checksums)
    return channel.seal(Setup(**{"version": 20, "test_id": next(_test_ids)} | fields), unix_s)


def knock(gate, datagram=None, host=HOST, port=4000, after_s=0):
    now = Now((1000 + after_s) * NS_PER_S, (UNIX_S + after_s) * NS_PER_S)
    return gate.on_datagram(request() if datagram is None else datagram, host, port, now)


def gate_with(*keys, **policy):
    return Gate(Policy(**policy), keys or [KEY])


def answer(verdict, unix_s=UNIX_S):
    """The cause, and the code of the reply, which must be signed and no longer than a request."""
    assert len(verdict.reply) == 56
    first = Credentials(verdict.reply[15], KEY.id, unix_s)
    response = Channel("client", first, KEY.secret.encode()).open(verdict.reply, Setup, UNIX_S)
    assert (response.is_response, response.test_port, response.version) == (True, 0, 20)
    return verdict.cause, response.code


@pytest.mark.parametrize(
    ("datagram", "cause"),
    [
        (request(Key("wrong", 7)), "bad_digest"),
        (request(Key("wrong", 7), unix_s=UNIX_S - 60), "bad_digest"),
        (request(Key("wrong", 7), version=21), "bad_digest"),
        (request(Key("example-key", 8)), "unknown_key"),
        (request(None), "no_key"),
        (request(mode=3), "bad_auth_mode"),
        (request(is_response=True), "not_a_setup_request"),
        (request() + b"\0", "not_a_setup_request"),
        (b"", "not_a_setup_request"),
    ],
    ids=range(9),
)
def test_what_is_not_an_authentic_request_gets_silence(datagram, cause):
    gate = gate_with()
    assert (knock(gate, datagram), gate.admission.test_count) == (Drop(cause), 0)


@given(st.binary(max_size=120) | st.binary(min_size=54, max_size=54).map(b"\xac\xe1".__add__))
def test_any_bytes_get_silence_from_a_server_with_a_key(datagram):
    assert isinstance(knock(gate_with(), datagram), Drop)


@given(st.binary(min_size=52, max_size=52))
def test_a_server_without_a_key_never_answers_with_more_than_it_got(tail):
    verdict = knock(Gate(Policy(), []), b"\xac\xe1\x00\x14" + tail)
    assert not isinstance(verdict, Refusal) or len(verdict.reply) == 56


def test_a_replay_opens_nothing_whenever_and_from_wherever_it_comes():
    gate, datagram = gate_with(), request(unix_s=UNIX_S + 5)
    assert isinstance(knock(gate, datagram), Ticket)
    for after_s in range(20):
        for copy in (datagram, datagram[:-2] + b"\x12\x34"):  # the checksum is not signed
            verdict = knock(gate, copy, "192.0.2.99", 5000 + after_s, after_s)
            assert verdict == Drop("replay") or (after_s > 10 and verdict.cause == "clock_skew")
    assert gate.admission.test_count == 1


@pytest.mark.parametrize(
    ("host", "port"),
    [("224.0.0.1", 9), ("ff02::1", 9), ("255.255.255.255", 9), ("0.0.0.0", 9), (HOST, 0)],
)
def test_broadcast_and_multicast_sources_are_dropped(host, port):
    assert knock(gate_with(), host=host, port=port) == Drop("bad_source")


def test_a_wrong_checksum_is_dropped_where_checksums_are_on():
    gate, datagram = gate_with(checksums=True), request(checksums=True)
    assert knock(gate, datagram[:-1] + bytes([datagram[-1] ^ 1])) == Drop("bad_checksum")
    assert isinstance(knock(gate, datagram), Ticket)
    assert isinstance(knock(gate, request()), Ticket)  # 0 means that there is none


@pytest.mark.parametrize(
    ("policy", "fields", "expected"),
    [
        ({}, {"version": 21}, ("version", SetupCode.BAD_VERSION)),
        ({"min_auth_mode": 2}, {}, ("auth_mode", SetupCode.BAD_AUTH_MODE)),
        ({"require_jumbo_bit": False}, {}, ("jumbo_bit", SetupCode.BAD_JUMBO)),
        (
            {"require_traditional_mtu_bit": True},
            {},
            ("traditional_mtu_bit", SetupCode.BAD_TRADITIONAL_MTU),
        ),
        ({}, {"connection_count": 25}, ("max_connections", SetupCode.BAD_CONNECTIONS)),
        ({}, {"connection_index": 1}, ("max_connections", SetupCode.BAD_CONNECTIONS)),
        ({"max_bandwidth_mbps": 9}, {}, ("bandwidth_required", SetupCode.BANDWIDTH_REQUIRED)),
        (
            {"max_bandwidth_mbps": 9},
            {"max_bandwidth_mbps": 10},
            ("max_bandwidth", SetupCode.BANDWIDTH_EXCEEDED),
        ),
    ],
)
def test_an_authentic_request_is_refused_with_its_reason(policy, fields, expected):
    gate = gate_with(**policy)
    assert (answer(knock(gate, request(**fields))), gate.admission.test_count) == (expected, 0)


@pytest.mark.parametrize("mode", [1, 2])
def test_both_modes_are_taken_by_default(mode):
    assert knock(gate_with(), request(mode=mode)).settings.auth_mode == mode


def test_a_stale_request_is_told_so_but_a_flood_of_them_is_not():
    gate, stale_s = gate_with(), UNIX_S - 6
    verdicts = [knock(gate, request(unix_s=stale_s)) for _ in range(500)]
    assert answer(verdicts[0], stale_s) == ("clock_skew", SetupCode.BAD_TIME)
    assert sum(isinstance(verdict, Refusal) for verdict in verdicts) == 50
    assert isinstance(knock(gate), Ticket)


def test_a_key_opens_tests_only_within_its_accept_lifetime():
    start, end = (datetime.fromtimestamp(UNIX_S + after_s, UTC) for after_s in (2, 4))
    gate = gate_with(Key(KEY.secret, KEY.id, accept_from=start, accept_until=end))
    verdicts = [knock(gate, after_s=after_s) for after_s in range(1, 5)]
    assert [type(verdict) for verdict in verdicts] == [Drop, Ticket, Ticket, Drop]


def test_the_cap_on_tests_counts_tests_and_not_their_connections():
    gate = gate_with(max_tests=1)
    tickets = [
        knock(gate, request(test_id=0xFFFF, connection_index=index, connection_count=3))
        for index in range(3)
    ]
    for ticket in tickets:
        assert answer(knock(gate)) == ("max_tests", SetupCode.NO_CONNECTION)
        gate.admission.release(ticket)
    assert isinstance(knock(gate), Ticket)


def test_a_source_is_an_ipv4_address_or_an_ipv6_subnet():
    gate = gate_with(max_tests_per_source=1)
    hosts = [HOST, HOST, "192.0.2.2", "2001:db8::1", "2001:db8::2", "2001:db8:0:1::1"]
    verdicts = [knock(gate, host=host) for host in hosts]
    assert [isinstance(verdict, Ticket) for verdict in verdicts] == [1, 0, 1, 1, 0, 1]
    assert answer(verdicts[1]) == ("max_tests_per_source", SetupCode.NO_CONNECTION)


def test_half_open_setups_are_capped_for_each_source():
    gate = gate_with(max_pending_per_source=2)
    first, _, third = (knock(gate) for _ in range(3))
    assert third == Drop("max_pending_per_source")
    assert isinstance(knock(gate, host="192.0.2.2"), Ticket)
    gate.admission.activate(first, "down")
    assert isinstance(knock(gate), Ticket)


def test_the_defaults_suit_a_hundred_clients_behind_one_nat():
    gate = gate_with()
    assert all(isinstance(knock(gate, port=port), Ticket) for port in range(1, 101))


def test_bandwidth_is_shared_out_in_each_direction_and_given_back():
    gate = gate_with(max_bandwidth_mbps=100)
    down = knock(gate, request(max_bandwidth_mbps=60))
    assert isinstance(knock(gate, request(max_bandwidth_mbps=100, upstream=True)), Ticket)
    assert "40 of 100 are free" in knock(gate, request(max_bandwidth_mbps=41)).detail
    gate.admission.release(down)
    assert isinstance(knock(gate, request(max_bandwidth_mbps=100)), Ticket)


def test_a_keys_cap_holds_for_all_its_tests_together_stated_or_not():
    other = Key("other", 8)
    gate = gate_with(Key(KEY.secret, KEY.id, max_bandwidth_mbps=50), other)
    assert knock(gate).settings.max_bandwidth_mbps == 50
    refusal = knock(gate, request(max_bandwidth_mbps=1))
    assert answer(refusal) == ("key_bandwidth", SetupCode.BANDWIDTH_EXCEEDED)
    assert knock(gate, request(other)).settings.max_bandwidth_mbps is None


@pytest.mark.parametrize("by_server", [False, True])
@pytest.mark.parametrize("by_key", [None, False, True])
def test_a_keys_right_to_fixed_rates_outranks_the_servers_setting(by_server, by_key):
    gate = gate_with(Key(KEY.secret, KEY.id, allow_fixed_rate=by_key), allow_fixed_rate=by_server)
    assert knock(gate).may_fix_rate == (by_server if by_key is None else by_key)
