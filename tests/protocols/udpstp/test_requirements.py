"""Requirements of RFC 9946 that no other test shows. docs/conformance.md maps them."""

import hmac
from itertools import pairwise

import pytest
from msgspec.structs import replace

from pathgauge.base.units import NS_PER_S
from pathgauge.keys.kdf import derive_keys
from pathgauge.metrics.capacity.settings import Parameters, Settings
from pathgauge.net.capacity.request import CapacityRequest
from pathgauge.protocols.udpstp.channel import Channel, Credentials
from pathgauge.protocols.udpstp.load.rate_control import Follower, Leader
from pathgauge.protocols.udpstp.messages import (
    Activation,
    ActivationCode,
    Null,
    SendingRate,
    Setup,
    SetupCode,
    Status,
)
from pathgauge.protocols.udpstp.sending_rate import describe_rate, follow_rate, streams_mbps
from pathgauge.protocols.udpstp.server.policy import Policy
from tests.rigs.simulation import EPOCH_NS, KEY, Path, Simulation, cut_between, kind_of

UNIX_S = EPOCH_NS // NS_PER_S
OPERATOR = Policy(allow_fixed_rate=True)
BRIEF = {"duration_s": 2, "max_bandwidth_mbps": 2}
NO_VALUE = b"\xff" * 4


def channel(side, mode=1):
    return Channel(side, Credentials(mode, KEY.id, UNIX_S), KEY.secret.encode())


def sent(end, kind):
    return [datagram for _, sent_kind, datagram in end.sent if sent_kind == kind]


def messages(end, kind):
    return [channel("client").peek(each, kind) for each in sent(end, kind.__name__.lower())]


def changing(kind, change):
    return lambda datagram, _: change(datagram) if kind_of(datagram) == kind else datagram


def server_says(kind, **fields):
    """A tamper function that stands in for a server with the key and other ideas."""
    server = channel("server")

    def change(datagram):
        return server.seal(replace(server.peek(datagram, kind), **fields), UNIX_S)

    return changing(kind.__name__.lower(), change)


def mbps_of(rate):
    return streams_mbps(follow_rate(rate, 28, 9000, 1e5), 28)


def test_the_defaults_are_the_rfcs():
    client, server = CapacityRequest("server.example").settings(KEY), Policy()
    assert (client.duration_s, client.bad_reports, client.sequence_errors) == (10, 3, 10)
    assert (client.low_delay_ms, client.upper_delay_ms) == (30, 90)
    assert (client.timeout_s, server.timeout_s) == (1, 1)
    assert client.setup_timeout_s == server.setup_timeout_s == 3
    assert (client.jumbo, client.traditional_mtu, client.auth_mode) == (True, False, 1)
    assert (client.rate_mbps, client.start_rate_mbps, server.allow_fixed_rate) == (
        None,
        None,
        False,
    )


def test_load_and_status_are_numbered_from_one(direction):
    test = Simulation(direction, Path(), **BRIEF).run()
    for datagrams in (sent(test.sender, "load"), sent(test.receiver, "status")):
        numbers = [int.from_bytes(each[4:8]) for each in datagrams]
        assert numbers == list(range(1, len(numbers) + 1)) != []


def test_every_signed_pdu_has_the_present_time_and_the_keys_of_the_first(direction):
    test = Simulation(direction, Path(delay_ms=400), auth_mode=2, **BRIEF).run()
    kinds = {"setup": Setup, "null": Null, "activation": Activation, "status": Status}
    seen = set()
    for end, reader in ((test.client, channel("server", 2)), (test.server, channel("client", 2))):
        for at_s, kind, datagram in end.sent:
            if kind in kinds:
                reader.open(datagram, kinds[kind], UNIX_S)
                assert int.from_bytes(datagram[-40:-36]) == UNIX_S + int(at_s)
                assert datagram[-4] == KEY.id
                seen.add(kind)
    assert seen == set(kinds)


@pytest.mark.parametrize(
    ("message", "reserved"),
    [
        (Setup(version=20, test_id=1), [53]),
        (Null(), [6, 45]),
        (Status(number=1), [137, 138, 139, 160, 161, 162, 201]),
    ],
    ids=["setup", "null", "status"],
)
def test_the_other_pdus_reserved_bytes_are_zero_and_ignored_too(message, reserved):
    unsigned = Channel("client", Credentials(0, 0, 0), None)
    datagram = bytearray(unsigned.seal(message, 0))
    for at in reserved:
        assert datagram[at] == 0
        datagram[at] = 0xFF
    assert unsigned.open(bytes(datagram), type(message), 0) == message


@pytest.mark.parametrize("mbps", [1000, 1100])
@pytest.mark.parametrize("traditional", [False, True])
@pytest.mark.parametrize("jumbo", [False, True])
def test_packets_keep_to_the_setup_bits_even_where_both_ends_want_more(jumbo, traditional, mbps):
    bits = {"jumbo": jumbo, "traditional_mtu": traditional}
    at_server = Policy(jumbo=True).settings(
        Setup(version=20, test_id=1, **bits),
        Channel("server", Credentials(0, 0, 0), None),
        KEY.id,
        None,
    )
    server = Leader(replace(at_server, rate_mbps=mbps), 28, 0, False)
    client = Follower(Settings(packet_bytes=9000, **bits), 28, describe_rate(mbps, 9000))
    most_bytes = 9000 if jumbo and mbps > 1000 else 1500 if traditional else 1250
    for end in (server, client):
        assert [stream.payload_bytes + 28 for stream in end.streams()] == [most_bytes]


@pytest.mark.parametrize(
    ("policy", "changes"),
    [
        (Policy(), {"code": SetupCode.ACCEPTED, "test_port": 5000}),
        (Policy(max_bandwidth_mbps=1), {"code": SetupCode.BANDWIDTH_EXCEEDED}),
    ],
)
def test_a_setup_response_repeats_the_request(policy, changes):
    test = Simulation("up", Path(), policy=policy, **BRIEF).run()
    [request] = messages(test.client, Setup)
    assert messages(test.server, Setup) == [replace(request, is_response=True, **changes)]


@pytest.mark.parametrize("damage", ["digest", "length", "pdu id"])
@pytest.mark.parametrize(
    ("sender", "kind"), [("server", "setup"), ("client", "activation"), ("server", "activation")]
)
def test_a_damaged_control_pdu_leads_nowhere(sender, kind, damage):
    def spoil(datagram):
        if damage == "length":
            return datagram + b"\0"
        if damage == "digest":
            return datagram[:-36] + bytes(32) + datagram[-4:]
        keys = derive_keys(KEY.secret.encode(), UNIX_S, 64)
        blank = b"\xac\xe3" + datagram[2:-36] + bytes(32) + datagram[-4:]
        digest = hmac.digest(keys[:32] if sender == "client" else keys[32:], blank, "sha256")
        return blank[:-36] + digest + blank[-4:]

    load, back = Path(), Path()
    (load if sender == "client" else back).tamper = changing(kind, spoil)
    test = Simulation("up", load, back).run()
    assert test.failure_code == ("no_answer" if kind == "setup" else "data_port_blocked")
    assert test.client.sent[-1][1] == kind
    assert bool(sent(test.server, "activation")) == ((sender, kind) == ("server", "activation"))


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({"code": SetupCode.NO_CONNECTION}, "server_full"),
        ({"code": 99}, "refused"),
        ({"version": 21}, "version_mismatch"),
        ({"is_response": False}, "no_answer"),
    ],
)
def test_only_an_accepting_setup_response_leads_to_activation(fields, code):
    test = Simulation("down", Path(tamper=server_says(Setup, **fields))).run()
    assert (test.failure_code, sent(test.client, "activation")) == (code, [])


@pytest.mark.parametrize("code", [ActivationCode.REFUSED, 99])
def test_a_refusing_or_unknown_activation_code_ends_the_test(code):
    test = Simulation("up", Path(), Path(tamper=server_says(Activation, code=code))).run()
    assert (test.failure_code, sent(test.client, "load")) == ("parameters_refused", [])
    assert test.client.closed_s < 0.01


def test_a_default_request_asks_for_the_search_and_is_granted_as_it_is(direction):
    test = Simulation(direction, Path(), dscp=46, **BRIEF).run()
    [request], [response] = sent(test.client, "activation"), sent(test.server, "activation")
    assert (request[15], request[16:18], request[28:56]) == (46 << 2, b"\xff\xff", bytes(28))
    assert response[5] == ActivationCode.ACCEPTED
    assert response[:5] + response[6:28] == request[:5] + request[6:28]
    assert response[56:63] == request[56:63]


@pytest.mark.parametrize(
    ("asked", "mbps"), [({}, 0.5), ({"start_rate_mbps": 7}, 7), ({"rate_mbps": 3}, 3)]
)
def test_the_load_starts_at_the_row_that_was_asked_for(direction, asked, mbps):
    slow_feedback = {"duration_s": 1, "feedback_interval_ms": 250, "bad_reports": 2}
    test = Simulation(direction, Path(), policy=OPERATOR, **slow_feedback, **asked).run()
    [response] = messages(test.server, Activation)
    if direction == "up":
        assert mbps_of(response.rate) == pytest.approx(mbps, rel=0.002)
    else:
        assert response.rate == SendingRate()
    first, second = test.sender.times("load")[:2]
    assert 1250 * 8 / (second - first) / 1e6 == pytest.approx(mbps, rel=0.01)


def test_the_default_index_is_a_search_from_row_zero(direction):
    default = Simulation(direction, Path(3), duration_s=1).run()
    from_zero = Simulation(direction, Path(3), duration_s=1, start_rate_mbps=0.5).run()
    [request] = sent(from_zero.client, "activation")
    assert (request[16:18], request[25]) == (bytes(2), 1)
    assert from_zero.sender.times("load") == default.sender.times("load")


def test_what_the_server_lowers_is_accepted_stated_and_adopted(direction):
    policy = Policy(max_duration_s=1, max_dscp=8)
    test = Simulation(direction, Path(5), policy=policy, start_rate_mbps=50, dscp=46).run()
    [response] = messages(test.server, Activation)
    assert response.code == ActivationCode.ACCEPTED
    assert response.parameters == Parameters(duration_s=1, dscp=8, start_rate_mbps=10)
    adopted = test.client.machine.record.settings
    assert (adopted.duration_s, adopted.dscp, adopted.start_rate_mbps) == (1, 8, 10)


def test_an_upstream_client_sends_at_the_rate_in_the_latest_status():
    back = Path(tamper=server_says(Status, rate=SendingRate(10_000, 597, 4)))
    test = Simulation("up", Path(), back, duration_s=2).run()
    late = [header for at_s, kind, header in test.client.sent if kind == "load" and 1 <= at_s < 2]
    assert len(late) == pytest.approx(400, abs=1)
    assert {int.from_bytes(header[8:10]) for header in late} == {597}


def test_status_comes_at_the_agreed_interval_with_both_sets_of_counts(direction):
    shape = {"duration_s": 2, "feedback_interval_ms": 100, "rate_mbps": 2}
    test = Simulation(direction, Path(), policy=OPERATOR, **shape).run()
    gaps_s = [later - earlier for earlier, later in pairwise(test.receiver.times("status")[:19])]
    assert gaps_s == pytest.approx([0.1] * 18)
    status = messages(test.receiver, Status)[15]
    assert (status.datagrams, status.payload_bytes, status.delay_count) == (20, 20 * 1222, 20)
    assert status.sub_interval_number == 1
    assert status.sub_interval.datagrams == pytest.approx(200, abs=1)
    assert status.sub_interval.payload_bytes == status.sub_interval.datagrams * 1222


def test_round_trips_are_no_value_until_measured_and_the_least_is_kept(direction):
    load, back = Path(delay_ms=40), Path(delay_ms=40, tamper=cut_between(1.5, 1.8))
    test = Simulation(direction, load, back, **BRIEF)
    test.after(1, lambda: setattr(back, "delay_ms", 10)).run()
    assert sent(test.receiver, "status")[0][128:136] == NO_VALUE * 2
    statuses = list(
        zip(test.receiver.times("status"), messages(test.receiver, Status), strict=True)
    )

    for from_s, to_s, least_ms in ((0.6, 1, 80), (1.2, 1.5, 50), (1.65, 1.8, 50)):
        found = [status for at_s, status in statuses if from_s < at_s < to_s]
        assert {each.round_trip_variation_ms is None for each in found} == {from_s > 1.5}
        # The sender's holding time crosses the wire in whole milliseconds.
        assert all(abs(each.least_round_trip_ms - least_ms) <= 1 for each in found)


def test_status_says_rx_stopped_for_as_long_as_no_load_comes(direction):
    test = Simulation(direction, Path(tamper=cut_between(0.5, 1.4)), **BRIEF).run()
    for at_s, kind, datagram in test.receiver.sent:
        if kind == "status" and not (0.95 < at_s < 1.05 or 1.39 < at_s < 1.45):
            assert datagram[3] == (1 < at_s < 1.4), at_s
    assert test.failure_code is None


@pytest.mark.parametrize("kind", ["load", "status"])
def test_data_with_a_wrong_checksum_is_no_sign_of_life(direction, kind):
    def spoil(datagram, at_s):
        is_due = kind_of(datagram) == kind and at_s > 0.5
        return datagram[:27] + bytes([datagram[27] ^ 1]) + datagram[28:] if is_due else datagram

    options = {"policy": Policy(checksums=True), "checksums": True, "max_bandwidth_mbps": 2}
    test = Simulation(direction, Path(tamper=spoil), Path(tamper=spoil), **options).run()
    reader = test.receiver if kind == "load" else test.sender
    assert reader.machine.failure.code == "peer_lost"
    assert reader.closed_s == pytest.approx(1.5, abs=0.06)


def test_the_server_says_stop_the_client_confirms_and_both_close(direction):
    test = Simulation(direction, Path(delay_ms=10), **BRIEF).run()
    first_stop_s = []
    for end in (test.server, test.client):
        data = [(at_s, pdu[2]) for at_s, kind, pdu in end.sent if kind in ("load", "status")]
        actions = [action for _, action in data]
        assert (actions, set(actions)) == (sorted(actions), {0, 2})
        first_stop_s.append(data[actions.index(2)][0])
    said_s, confirmed_s = first_stop_s
    assert 2 < said_s < 2.2
    assert said_s < confirmed_s < said_s + 0.07
    assert max(test.client.closed_s, test.server.closed_s) < confirmed_s + 0.04
    assert test.result().valid
