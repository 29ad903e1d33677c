"""Client and server together, on the simulated path."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pathgauge.base.errors import INTERRUPTED
from pathgauge.keys.table import Key
from pathgauge.metrics.capacity.analysis.caveats import misalignment
from pathgauge.protocols.udpstp.server.connection import SHUTDOWN
from pathgauge.protocols.udpstp.server.policy import Policy
from tests.rigs.matrices import exhaustive
from tests.rigs.simulation import START_NS, Path, Simulation, cut_between, kind_of, lose_nth

OPERATOR = Policy(allow_fixed_rate=True)


def assert_clean(test, mbps):
    result = test.result()
    assert result.valid
    assert result.capacity_mbps == pytest.approx(mbps, rel=0.01)
    assert len(result.sub_intervals) == test.asked.duration_s
    assert (test.client.machine.failure, test.server.machine.failure) == (None, None)
    assert None not in (test.client.closed_s, test.server.closed_s)
    return result


def load_mbps(test, from_s, to_s):
    return sum(from_s <= at_s < to_s for at_s in test.sender.times("load")) / (to_s - from_s) / 100


@pytest.mark.parametrize("rtt_ms", [0, *exhaustive(20, 300), 100, 600])
@pytest.mark.parametrize("mbps", [2, 12.5])
def test_the_maximum_is_the_bottleneck(direction, mbps, rtt_ms):
    result = assert_clean(Simulation(direction, Path(mbps, delay_ms=rtt_ms / 2)).run(), mbps)
    assert rtt_ms <= result.at_maximum.rtt_min_ms <= result.at_maximum.rtt_max_ms <= rtt_ms + 60


@pytest.mark.parametrize("rtt_ms", [0, *exhaustive(600)])
@pytest.mark.parametrize("kind", ["load", "status"])
@pytest.mark.parametrize("every", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_whichever_data_pdu_is_lost(direction, kind, rtt_ms, every):
    def run(tamper):
        load, back = (Path(mbps, delay_ms=rtt_ms / 2) for mbps in (2, 100))
        (load if kind == "load" else back).tamper = tamper
        # Uncapped, a long round trip overshoots by 25,000 PDUs: too many to lose one by one.
        cap = {"max_bandwidth_mbps": 3} if every else {}
        return Simulation(direction, load, back, duration_s=3, **cap).run()

    whole = run(None)
    sent = [each for each in whole.client.sent + whole.server.sent if each[1] == kind]
    first_stop = next(at for at, (_, _, datagram) in enumerate(sent) if datagram[2] == 2)
    # The start, a sub-interval's end, and the stop exchange are where one PDU could matter.
    telling = [0, 1, 19, 20, 21, *range(first_stop - 3, min(first_stop + 4, len(sent)))]
    for nth in range(len(sent)) if every else telling:
        test = run(lose_nth(kind, nth))
        assert_clean(test, 2)
        assert test.server.closed_s < whole.server.closed_s + 0.2, nth


@settings(max_examples=25)
@given(
    way=st.sampled_from(["down", "up"]),
    mbps=st.floats(1.5, 12),
    rtt_ms=st.integers(0, 600),
    loss=st.sampled_from([0, 0.001]),
    reordering=st.sampled_from([0, 0.02]),
    duplication=st.sampled_from([0, 0.05]),
    seed=st.integers(0, 99),
)
def test_any_mild_path(way, mbps, rtt_ms, loss, reordering, duplication, seed):
    path = Path(mbps, 80, 0, rtt_ms / 2, loss, reordering, duplication=duplication)
    assert_clean(Simulation(way, path, seed=seed, duration_s=5).run(), mbps)


def test_reordering_is_no_loss_and_duplicates_are_no_capacity(direction):
    path = Path(100, reordering=0.1, reordering_ms=20, duplication=0.2)
    test = Simulation(direction, path, policy=OPERATOR, rate_mbps=10, duration_s=4).run()
    settled = test.result().sub_intervals[1:-1]
    assert [each.lost for each in settled] == [0, 0]
    for each in settled:
        assert each.mbps == pytest.approx(10, rel=0.01)
        assert each.reordered == pytest.approx(100, abs=35)
        assert each.duplicates == pytest.approx(200, abs=45)


def test_loss_and_delay_are_what_the_path_does(direction):
    path = Path(8, queue_ms=40, delay_ms=15)
    test = Simulation(direction, path, policy=OPERATOR, rate_mbps=10, duration_s=3).run()
    last = test.result().sub_intervals[-1]
    assert last.loss_ratio == pytest.approx(0.2, abs=0.002)
    assert last.delay_variation_mean_ms == pytest.approx(40, abs=1)
    assert last.rtt_max_ms == pytest.approx(15 + 40 + 15, abs=2.5)


@pytest.mark.parametrize("sender", ["client", "server"])
@pytest.mark.parametrize(
    ("kind", "code"), [("setup", "no_answer"), ("activation", "data_port_blocked")]
)
def test_a_lost_control_pdu_ends_the_attempt_and_names_the_step(sender, kind, code):
    lossy, clean = Path(tamper=lose_nth(kind, 0)), Path()
    test = Simulation("down", *((lossy, clean) if sender == "server" else (clean, lossy))).run()
    assert test.failure_code == code
    assert f"{kind.title()} Request" in test.client.machine.failure.message
    assert test.client.closed_s == pytest.approx(1, abs=0.01)
    assert len(test.client.times(kind)) == 1  # never sent again
    assert test.server.machine is None or test.server.closed_s <= 3.01


def test_the_null_request_is_sent_but_not_needed():
    test = Simulation("down", Path(2, tamper=lose_nth("null", 0)), duration_s=3).run()
    assert test.server.times("null") == test.server.times("setup")
    assert_clean(test, 2)


def test_when_the_path_is_cut_both_ends_fall_silent_within_a_second(direction):
    load, back = Path(5, tamper=cut_between(2.5)), Path(tamper=cut_between(2.5))
    test = Simulation(direction, load, back).run()
    last_load_s = (test.receiver.tally.totals.last_arrival_ns - START_NS) / 1e9
    assert max(test.receiver.times("status")) < last_load_s + 1
    assert max(test.sender.times("load")) <= 3.5
    assert (test.failure_code, test.server.machine.failure.code) == ("peer_lost", "peer_lost")
    lost_s = last_load_s if direction == "down" else 2.45  # the last Status before the cut
    assert f"{lost_s:.1f} s into the test" in test.client.machine.failure.message
    result = test.result()
    assert (result.valid, len(result.sub_intervals)) == (False, 2)


def test_the_engine_stops_even_if_the_interpreter_hangs(direction):
    test = Simulation(direction, Path(5))
    test.after(2, lambda: setattr(test.sender, "frozen", True)).run()
    assert 2.9 < max(test.sender.times("load")) <= 3


def test_lost_status_backs_the_rate_off(direction):
    test = Simulation(direction, Path(1000), Path(tamper=cut_between(0.52))).run()
    last_status_s = max(at_s for at_s in test.receiver.times("status") if at_s < 0.52)
    # RFC 9097 §8.1: one row at 190 ms, one at 240 ms, thirty at 290 ms, then one every 50 ms.
    spans = [(0.01, 0.19), (0.19, 0.24), (0.24, 0.29), (0.29, 0.34), (0.34, 0.39)]
    rates = [load_mbps(test, last_status_s + since, last_status_s + to) for since, to in spans]
    assert rates == pytest.approx([100, 99, 98, 68, 67], abs=2)


def test_rx_stopped_is_raised_during_a_gap_and_cleared_after_it():
    test = Simulation("down", Path(3), Path(tamper=cut_between(1, 1.9)), duration_s=3).run()
    flagged = [at_s for at_s, kind, header in test.server.sent if kind == "load" and header[3]]
    assert 1.45 < min(flagged) < max(flagged) < 1.96
    assert "feedback_gap" in [warning.code for warning in test.result().warnings]


def test_no_status_comes_before_the_first_load():
    def big_packets_vanish(datagram, _):
        return None if len(datagram) > 500 else datagram

    test = Simulation("down", Path(tamper=big_packets_vanish)).run()
    assert (test.client.times("status"), test.failure_code) == ([], "load_blocked")


def test_a_client_that_stops_tells_the_server(direction):
    test = Simulation(direction, Path(5))
    test.after(
        2.5, lambda: test.client.carry_out(test.client.machine.stop(test.client.now(), INTERRUPTED))
    )
    test.run()
    assert (test.server.machine.failure, test.failure_code) == (None, "interrupted")
    assert test.server.closed_s < 2.65


@pytest.mark.parametrize(("at_s", "timeout_s"), [(0.5, 1), (2.5, 1), (2.5, 5)])
def test_a_server_that_shuts_down_fails_the_client(direction, at_s, timeout_s):
    """Without STOP2, which udpst would take for the end of a whole test."""
    test = Simulation(direction, Path(5), duration_s=3, timeout_s=timeout_s)
    test.after(
        at_s, lambda: test.server.carry_out(test.server.machine.stop(test.server.now(), SHUTDOWN))
    )
    assert test.run().failure_code == "peer_lost"
    assert not test.client.machine.role.peer_stopped


def test_a_server_that_shuts_down_tells_the_client(direction):
    test = Simulation(direction, Path(5), algorithm="tracking")
    test.after(
        2.5, lambda: test.server.carry_out(test.server.machine.stop(test.server.now(), SHUTDOWN))
    )
    assert test.run().failure_code == "stopped_by_server"
    assert max(test.client.closed_s, test.server.closed_s) < 2.8


def test_both_ends_stop_on_their_own_if_stop2_is_cleared(direction):
    def clear(datagram, _):
        is_data = kind_of(datagram) in ("load", "status")
        return datagram[:2] + b"\0" + datagram[3:] if is_data else datagram

    test = Simulation(direction, Path(2, tamper=clear), Path(tamper=clear), duration_s=3).run()
    assert_clean(test, 2)
    assert max(test.client.closed_s, test.server.closed_s) < 4.2


@pytest.mark.parametrize("step_s", [-3, 3, -3600, 3600])
@pytest.mark.parametrize("end", ["client_clock", "server_clock"])
def test_a_wall_clock_step_changes_nothing(direction, end, step_s):
    steady = Simulation(direction, Path(3), duration_s=3).run()
    stepping = {end: lambda at_s: step_s * (at_s > 1.5)}
    stepped = Simulation(direction, Path(3), duration_s=3, **stepping).run()
    assert stepped.result().sub_intervals == steady.result().sub_intervals


def test_a_wrong_clock_is_named():
    test = Simulation("down", Path(), server_clock=lambda _: 90).run()
    assert test.client.machine.failure.message == "The server's clock is 90 s ahead of this host's."
    assert test.server.machine is None


@pytest.mark.parametrize("key", [Key("another-key", 7), Key("example-key", 8), None])
def test_a_wrong_key_gets_silence(key):
    test = Simulation("down", Path(), client_key=key).run()
    assert (test.server.sent, test.failure_code) == ([], "no_answer")
    assert "key" in test.client.machine.failure.message


def test_an_unsigned_refusal_is_only_a_hint():
    test = Simulation("down", Path(), server_keys=()).run()
    assert test.failure_code == "key_not_wanted"
    assert "unverified" in test.client.machine.failure.message
    assert test.client.closed_s == pytest.approx(1)  # it waited for an authentic answer


def test_counts_that_cannot_be_true_give_no_figure():
    def inflate(datagram, _):
        if kind_of(datagram) != "status":
            return datagram
        return datagram[:44] + (int.from_bytes(datagram[44:52]) * 3).to_bytes(8) + datagram[52:]

    result = Simulation("up", Path(5), Path(tamper=inflate), duration_s=3).run().result()
    assert (result.valid, result.capacity_mbps, result.sub_intervals) == (False, None, [])
    assert result.warnings[0].code == "implausible"


def test_connections_that_did_not_start_together_get_a_warning():
    records = [Simulation("down", Path(2), duration_s=1).run().client.machine.record for _ in "ab"]
    assert list(misalignment(records)) == []
    records[1].received.first_arrival_ns += 60_000_000
    assert "60 ms apart" in next(misalignment(records)).message
