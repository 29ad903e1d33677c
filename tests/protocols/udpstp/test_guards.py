"""What a peer that lies, or asks for too much, can get: on the simulated path."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import asdict, replace

from pathgauge.metrics.capacity.settings import RANGES, Parameters, Settings
from pathgauge.protocols.udpstp.channel import Channel, Credentials
from pathgauge.protocols.udpstp.client.attempts import Attempts, Route
from pathgauge.protocols.udpstp.messages import Activation, SendingRate, Status
from pathgauge.protocols.udpstp.server.policy import Policy
from tests.rigs.simulation import Path, Simulation, kind_of

UNSIGNED = Channel("client", Credentials(0, 0, 0), None)
NO_KEY = {"client_key": None, "server_keys": ()}
GIGABIT = SendingRate(100, 1222, 10)


def rewriting(kind, change):
    """A tamper function for a test without a key, in which anybody can write any PDU."""

    def tamper(datagram, _):
        if kind_of(datagram) != kind.__name__.lower():
            return datagram
        return UNSIGNED.seal(change(UNSIGNED.open(datagram, kind, 0)), 0)

    return tamper


def peak_mbps(test):
    return max(test.sender.machine.record.slots_sent) * 8 / 50_000


def test_mode_2_signs_every_status(direction):
    test = Simulation(direction, Path(5), auth_mode=2, policy=Policy(min_auth_mode=2)).run()
    assert test.result().capacity_mbps == pytest.approx(5, rel=0.01)
    statuses = [datagram for _, kind, datagram in test.receiver.sent if kind == "status"]
    assert len({status[168:200] for status in statuses}) == len(statuses) > 190


def test_in_mode_2_altered_feedback_is_no_feedback(direction):
    def alter(datagram, at_s):
        if kind_of(datagram) == "status" and at_s > 2:
            return datagram[:99] + bytes([datagram[99] ^ 1]) + datagram[100:]
        return datagram

    test = Simulation(direction, Path(5), Path(tamper=alter), auth_mode=2).run()
    assert 2.5 < test.sender.times("load")[-1] <= 3
    assert test.failure_code == "peer_lost"


def test_replayed_feedback_keeps_no_load_going(direction):
    captured = []

    def replay(datagram, at_s):
        if kind_of(datagram) != "status":
            return datagram
        if at_s < 2:
            captured.append(datagram)
        return captured[-1]

    test = Simulation(direction, Path(5), Path(tamper=replay), auth_mode=2).run()
    assert 2.5 < test.sender.times("load")[-1] <= 3


def test_no_load_flows_before_activation():
    test = Simulation("down", Path(5), Path(tamper=lambda pdu, _: pdu if len(pdu) == 56 else None))
    assert [kind for _, kind, _ in test.run().server.sent] == ["setup", "null"]
    assert test.server.closed_s == pytest.approx(3, abs=0.01)


def test_a_consumer_gets_no_fixed_rate(direction):
    test = Simulation(direction, Path(5), rate_mbps=1).run()
    assert (test.failure_code, test.sender.times("load")) == ("fixed_rate_refused", [])


def test_nor_by_a_high_start_or_by_thresholds_that_never_trip(direction):
    deaf = {"low_delay_ms": 9000, "upper_delay_ms": 9000, "sequence_errors": 65_535}
    test = Simulation(
        direction, Path(5), start_rate_mbps=900, bad_reports=60_000, duration_s=5, **deaf
    ).run()
    slots = test.sender.machine.record.slots_sent
    assert slots[0] * 8 / 50_000 < 11
    assert max(slots[60:]) * 8 / 50_000 < 10
    result = test.result()
    assert (result.granted.start_rate_mbps, result.asked.start_rate_mbps) == (10, 900)
    assert "parameters_changed" in [warning.code for warning in result.warnings]


def test_the_values_of_the_draft_of_rfc_9097_are_granted_as_asked(direction):
    draft = {"sequence_errors": 0, "bad_reports": 2, "timeout_s": 0.5}
    result = Simulation(direction, Path(5), connections=1, **draft).run().result()
    assert result.granted == result.asked
    assert result.capacity_mbps == pytest.approx(5, rel=0.01)


def test_a_longer_test_than_the_server_allows_is_cut(direction):
    test = Simulation(direction, Path(5), policy=Policy(max_duration_s=2)).run()
    assert (test.failure_code, len(test.result().sub_intervals)) == (None, 2)


def test_a_grant_holds_whatever_the_feedback_says():
    rosy = rewriting(Status, lambda status: replace(status, lost=0, delay_sum_ms=0))
    test = Simulation("down", Path(2), Path(tamper=rosy), max_bandwidth_mbps=8, **NO_KEY).run()
    assert peak_mbps(test) == pytest.approx(8, rel=0.03)


def test_a_client_that_sends_more_than_its_grant_is_stopped():
    def understate(datagram, _):
        return datagram[:10] + b"\x80\x02" + datagram[12:] if len(datagram) == 56 else datagram

    back = Path(tamper=rewriting(Status, lambda status: replace(status, rate=GIGABIT)))
    test = Simulation(
        "up", Path(tamper=understate), back, sub_interval_ms=10_000, max_bandwidth_mbps=10, **NO_KEY
    ).run()
    assert test.server.machine.failure.code == "bandwidth_overrun"
    assert test.client.times("load")[-1] < 1.5


def test_a_client_sends_no_more_than_it_asked_whatever_the_server_says():
    back = Path(tamper=rewriting(Status, lambda status: replace(status, rate=GIGABIT)))
    test = Simulation("up", Path(), back, max_bandwidth_mbps=4, duration_s=2, **NO_KEY).run()
    assert peak_mbps(test) == pytest.approx(4, rel=0.06)


def granting(**values):
    def change(activation):
        return replace(activation, parameters=replace(activation.parameters, **values))

    return Path(tamper=rewriting(Activation, change))


@pytest.mark.parametrize(
    "values", [{"rate_mbps": 500}, {"start_rate_mbps": 500}, {"feedback_interval_ms": 0}]
)
def test_a_client_refuses_a_grant_that_it_did_not_ask_for(values):
    test = Simulation("up", Path(5), granting(**values), **NO_KEY).run()
    assert (test.failure_code, test.client.times("load")) == ("parameters_unacceptable", [])


def test_a_client_refuses_a_search_in_place_of_its_fixed_rate():
    options = NO_KEY | {"rate_mbps": 2, "policy": Policy(allow_fixed_rate=True)}
    test = Simulation("up", Path(5), granting(rate_mbps=None), **options).run()
    assert (test.failure_code, test.client.times("load")) == ("parameters_unacceptable", [])


def test_feedback_is_granted_often_enough_for_the_servers_timeout():
    test = Simulation("down", Path(2), feedback_interval_ms=250, policy=Policy(timeout_s=0.25))
    assert (test.run().failure_code, test.result().granted.feedback_interval_ms) == (None, 125)


def test_the_first_attempt_is_patient_and_later_ones_follow_the_round_trip():
    route = Route(1)
    attempts = Attempts(Settings(), [route], 0)
    assert (attempts.setup_wait_ns, attempts.until_ns) == (10**9, 3 * 10**9)
    attempts.note_failed_setup(was_partly_accepted=False)
    assert attempts.setup_wait_ns == 200 * 10**6
    route.note_round_trip(20 * 10**6)
    waits_ms = []
    for _ in range(5):
        waits_ms.append(attempts.activation_wait_ns // 10**6)
        attempts.note_failed_activation(was_partly_answered=False)
    assert waits_ms == [70, 140, 280, 560, 1000]


def test_a_client_sends_no_longer_than_it_asked():
    load, back = granting(duration_s=100), granting(duration_s=100)
    load.mbps = 5
    test = Simulation("up", load, back, duration_s=2, **NO_KEY).run()
    assert (test.failure_code, test.client.times("load")[-1] < 2.3) == (None, True)


WORDS = st.integers(0, 65_535)
ASKED = st.builds(
    Parameters,
    **dict.fromkeys(("duration_s", "sub_interval_ms", "feedback_interval_ms"), WORDS),
    **dict.fromkeys(("low_delay_ms", "upper_delay_ms", "sequence_errors", "bad_reports"), WORDS),
    fast_step_rows=st.integers(0, 255),
    start_rate_mbps=st.none() | st.floats(0.5, 1e8),
)


@given(ASKED, st.booleans())
def test_whatever_is_asked_the_grant_is_in_range(asked, is_operator):
    granted = Policy().grant(asked, is_operator, None)
    for name, value in asdict(granted).items():
        if name in RANGES and value is not None:
            assert RANGES[name][0] <= value <= RANGES[name][1]
    assert granted.feedback_interval_ms <= granted.sub_interval_ms <= granted.duration_s * 1000
    assert is_operator or granted.bad_reports * granted.feedback_interval_ms <= 500


@settings(max_examples=60)
@given(st.sampled_from(["down", "up"]), st.integers(2, 159), st.binary(min_size=1, max_size=44))
def test_no_status_breaks_the_end_that_reads_it(way, at, noise):
    def scribble(datagram, _):
        if kind_of(datagram) != "status":
            return datagram
        return datagram[:at] + noise + datagram[at + len(noise) :]

    test = Simulation(way, Path(2), Path(tamper=scribble), duration_s=2, max_bandwidth_mbps=2).run()
    assert max(test.client.closed_s, test.server.closed_s) < 5
    assert (test.result().capacity_mbps or 0) < 6
