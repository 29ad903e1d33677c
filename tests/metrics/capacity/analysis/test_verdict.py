"""How far a figure can be trusted, on the simulated path."""

import errno

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from pathgauge.keys.table import Key
from pathgauge.metrics.capacity.analysis.verification import Target, first_target, next_target
from pathgauge.protocols.udpstp.server.policy import Policy
from tests.rigs.links import Link
from tests.rigs.matrices import exhaustive
from tests.rigs.simulation import TRACKING, Path, Simulation, cut_between, kind_of

OPERATOR = Policy(allow_fixed_rate=True)


def measure(direction, path, **options):
    return Simulation(direction, path, **options).run().result()


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize(("mbps", "rtt_ms"), [(2, 0), (2, 300), (20, 50), (20, 300)])
def test_a_steady_shaper_is_the_path_with_one_mode(direction, mbps, rtt_ms):
    result = measure(direction, Path(mbps, delay_ms=rtt_ms / 2))
    assert (result.limited_by, result.advice, result.warnings) == ("path", None, [])
    assert result.sustained_mbps == pytest.approx(mbps, rel=0.01)
    [mode] = result.modes
    assert (mode.from_s, mode.to_s, mode.capacity_mbps) == (0, 10, result.capacity_mbps)
    assert result.idle_rtt_ms == pytest.approx(rtt_ms, abs=1)
    assert rtt_ms + 20 < result.loaded_rtt_ms < rtt_ms + 60


def test_a_search_that_is_still_climbing_is_a_ramp_and_no_mode(direction):
    result = measure(direction, Path(), duration_s=2, fast_step_rows=1)
    assert (result.limited_by, result.modes) == ("ramp", [])
    assert "--duration" in result.advice


@pytest.mark.parametrize("limit", [{"max_bandwidth_mbps": 5}, {"rate_mbps": 5}])
def test_a_cap_or_a_fixed_rate_is_named(direction, limit):
    result = measure(direction, Path(20), duration_s=3, policy=OPERATOR, **limit)
    assert (result.limited_by, result.qualified_mbps) == ("cap", result.capacity_mbps)


@pytest.mark.parametrize(("way", "verdict"), [("down", "sender"), ("up", "cap")])
def test_a_limit_that_the_server_does_not_announce_is_not_the_path(way, verdict):
    keys = [Key("example-key", 7, max_bandwidth_mbps=5)]
    assert measure(way, Path(20), duration_s=3, server_keys=keys).limited_by == verdict


def test_random_loss_that_holds_the_search_down_is_named(direction):
    result = measure(direction, Path(100, loss=0.1), duration_s=5)
    assert (result.limited_by, result.qualified_mbps, result.modes) == ("loss", None, [])
    assert result.capacity_mbps < 60


def test_a_policer_is_the_path(direction):
    result = measure(direction, Path(20, queue_ms=0, burst_bytes=12_500), duration_s=5)
    assert (result.limited_by, len(result.modes)) == ("path", 1)
    assert result.capacity_mbps == pytest.approx(20, rel=0.01)
    assert codes(result) == ["no_queue"]
    assert result.warnings[0].message.lower().startswith(f"{direction}stream")


def test_a_policer_is_named_in_spite_of_jitter(direction):
    path = Path(20, queue_ms=0, burst_bytes=6250, delay_ms=10, jitter_ms=2)
    assert codes(measure(direction, path, duration_s=5, **TRACKING)) == ["no_queue"]


def test_a_burst_allowance_gets_a_warning_and_is_no_mode(direction):
    result = measure(direction, Path(10, burst_bytes=2_000_000))
    assert (result.capacity_mbps > 20, codes(result)) == (True, ["burst"])
    assert "sustained 10.00" in result.warnings[0].message
    assert [mode.capacity_mbps for mode in result.modes] == [pytest.approx(10, rel=0.01)]


@pytest.mark.parametrize("step_s", [4.3, *exhaustive(3, 5.97)])
@pytest.mark.parametrize(("first", "second"), [(20, 8), (8, 20)])
def test_a_step_gives_two_modes(direction, step_s, first, second):
    result = measure(direction, Path(lambda at_s: first if at_s < step_s else second))
    assert [mode.capacity_mbps for mode in result.modes] == pytest.approx([first, second], rel=0.02)
    assert result.modes[0].to_s == result.modes[1].from_s == pytest.approx(step_s, abs=0.8)
    kind = "burst" if first > second and step_s == 3 else "modes"
    assert (result.limited_by, codes(result)) == ("path", [kind])


def test_a_burst_of_several_seconds_is_a_burst(direction):
    result = measure(direction, Path(lambda at_s: 10 if at_s < 3 else 4), **TRACKING)
    assert (codes(result), result.sustained_mbps) == (["burst"], pytest.approx(4, rel=0.005))


def test_a_dip_shorter_than_a_sub_interval_is_no_mode(direction):
    result = measure(direction, Path(lambda at_s: 5 if 4 < at_s < 4.6 else 10))
    assert (len(result.modes), result.warnings) == (1, [])


def test_a_route_that_grows_longer_is_no_queue(direction):
    path = Path()
    test = Simulation(direction, path, duration_s=2, fast_step_rows=1)
    result = test.after(0.5, lambda: setattr(path, "delay_ms", 8)).run().result()
    assert result.limited_by == "ramp"


def test_the_qualified_figure_is_never_from_the_ramp(direction):
    # A queue under the low threshold leaves loss as the only sign, and the search tolerates it.
    result = measure(direction, Path(6, queue_ms=20), fast_step_rows=1, sub_interval_ms=200)
    assert result.sub_intervals[0].loss_ratio == 0
    assert (result.limited_by, result.qualified_mbps, result.at_qualified) == ("path", None, None)


def test_the_criteria_choose_the_qualified_sub_interval(direction):
    def qualified(**criteria):
        return measure(direction, Path(10, queue_ms=200), **criteria).at_qualified

    best = qualified()
    assert (best.mbps, best.loss_ratio) == (pytest.approx(10, rel=0.01), 0)
    assert qualified(max_delay_ms=10) is None


def test_the_senders_bit_rate_adds_up_to_what_was_sent():
    test = Simulation("up", Path(), rate_mbps=4, duration_s=2, policy=OPERATOR).run()
    result = test.result()
    assert (result.sender_interval_s, result.sender_shortfall_ratio) == (0.05, 0)
    assert result.sender_mbps[:40] == pytest.approx([4] * 40, abs=0.21)  # one packet in 50 ms
    assert result.flows[0].sender_mbps == result.sender_mbps
    assert measure("down", Path(2), duration_s=1).sender_mbps is None


PATHS = st.builds(
    Path,
    mbps=st.floats(1.5, 25),
    queue_ms=st.sampled_from([0, 5, 50, 400]),
    burst_bytes=st.sampled_from([3000, 20_000, 1_000_000]),
    delay_ms=st.sampled_from([0, 2.5, 25, 150]),
    loss=st.sampled_from([0, 0.001, 0.01, 0.05]),
)


def true_warnings(way, path, result):
    """The warnings that are true of this steady, unshared path."""
    true = set()
    if result.asked.quick:
        true.add("quick" if result.method == "plateau" else "not_settled")
    if result.capacity_mbps > 1.015 * path.mbps and path.burst_bytes > 3000:
        true.add("burst")
        # B and C leave the path idle at times, and the allowance then comes back again and again.
        if result.granted.algorithm != "tracking" and path.burst_bytes > 20_000:
            true.add("varying")
    if result.capacity_mbps < 0.985 * path.mbps:
        true.add("underfilled")
    # Under about 3 ms and two packets, a buffer cannot be told from none.
    if path.queue_ms < 3 + 2 * 10 / path.mbps:
        true.add("no_queue")
    return true


@settings(max_examples=40, phases=[Phase.generate])  # shrinking whole tests takes minutes
@given(st.sampled_from(["down", "up"]), PATHS, st.booleans(), st.booleans(), st.integers(0, 99))
def test_a_figure_is_right_or_has_the_true_warning(way, path, quick, tracks, seed):
    search = TRACKING if tracks else {}
    result = measure(way, path, quick=quick, seed=seed, max_bandwidth_mbps=60, **search)
    assert set(codes(result)) <= true_warnings(way, path, result)
    if result.limited_by != "path":
        assert result.limited_by == ("loss" if path.loss else "ramp")
        assert path.loss or not tracks
        return
    is_off = {"burst", "underfilled", "varying"} & set(codes(result))
    figure_mbps = result.sustained_mbps if is_off else result.capacity_mbps
    assert figure_mbps == pytest.approx(path.mbps, rel=0.02 + path.loss)


@settings(max_examples=15, phases=[Phase.generate])
@given(
    st.sampled_from(["down", "up"]),
    st.builds(Link, st.floats(0.3, 25), st.floats(30, 1000), st.floats(0, 150)),
)
def test_a_clean_link_gets_no_warning(way, link):
    result = measure(way, link, **TRACKING)
    assert (result.limited_by, result.advice, result.warnings) == ("path", None, [])
    assert result.capacity_mbps == pytest.approx(link.mbps, rel=0.01, abs=0.01)
    assert result.typical_mbps == pytest.approx(link.mbps, rel=0.01, abs=0.01)


@pytest.mark.parametrize(("mbps", "most_s"), [(2, 5), (10, 3), (30, 2)])
@pytest.mark.parametrize("queue_ms", [50, 400])
def test_a_quick_test_stops_on_a_plateau(direction, mbps, most_s, queue_ms):
    test = Simulation(direction, Path(mbps, queue_ms=queue_ms, delay_ms=5), quick=True).run()
    result = test.result()
    assert (result.method, result.limited_by, codes(result)) == ("plateau", "path", ["quick"])
    assert result.capacity_mbps == pytest.approx(mbps, rel=0.01)
    assert result.at_maximum.duration_s >= 0.5
    assert test.server.closed_s < most_s


@pytest.mark.parametrize("search", [TRACKING, {}], ids=["tracking", "c"])
def test_a_quick_test_that_does_not_settle_stops_after_3_s_and_says_so(direction, search):
    result = measure(direction, Path(lambda at_s: 12 - 2 * at_s), quick=True, **search)
    assert (result.method, codes(result)) == ("maximum", ["varying", "not_settled"])
    assert (len(result.sub_intervals), result.at_maximum.duration_s > 0.97) == (30, True)


def verify(direction, path, mbps, **options):
    test = Simulation(direction, path, policy=OPERATOR, duration_s=5, **options).run()
    return test.result(target=Target(mbps, 20))


@pytest.mark.parametrize("option", ["rate_mbps", "max_bandwidth_mbps"])
@pytest.mark.parametrize(
    ("path", "outcome"),
    [({"mbps": 20}, "passed"), ({"mbps": 17}, "failed"), ({"mbps": 20, "loss": 0.03}, "failed")],
)
def test_verification(direction, option, path, outcome):
    check = verify(direction, Path(**path), 19, **{option: 19}).verification
    assert (check.outcome, check.rate_mbps, check.percent_of_search) == (outcome, 19, 95)


def test_a_queue_that_grows_without_loss_fails_verification(direction):
    check = verify(direction, Path(18.9, queue_ms=400), 19, rate_mbps=19).verification
    assert (check.outcome, "least delay rose" in check.reason) == ("failed", True)


def test_a_server_that_ignores_the_cap_verifies_nothing():
    check = verify("down", Path(19.2), 19).verification
    assert (check.outcome, "did not keep to the cap" in check.reason) == ("not_verified", True)


def test_verification_steps_down_to_under_the_sustained_rate():
    search = measure("down", Path(10, burst_bytes=2_000_000))
    target = first_target(search)
    assert 0.95 * search.capacity_mbps < target.mbps <= 0.995 * search.capacity_mbps
    failed = verify("down", Path(10, burst_bytes=2_000_000), target.mbps, rate_mbps=target.mbps)
    assert (failed.verification.outcome, next_target(search, failed, target).mbps) == ("failed", 9)


@pytest.mark.parametrize(("wobble", "verdict"), [(0, "path"), (0.02, "sender")])
def test_a_sender_that_is_held_back_has_met_the_path_only_if_its_rate_is_like_a_clock(
    wobble, verdict
):
    test = Simulation("up", Path(), duration_s=6, max_bandwidth_mbps=20)
    link = Path(lambda at_s: 5 * (1 + wobble * int(at_s)), queue_ms=0, burst_bytes=5000)
    send = test.client.send

    def send_or_refuse(datagram):
        if kind_of(datagram) == "load" and not link.arrivals(datagram, test.now_ns, test.chance):
            raise BlockingIOError(errno.EAGAIN, "full")
        send(datagram)

    test.client.send = send_or_refuse
    result = test.run().result()
    assert (result.limited_by, "sender_held" in codes(result)) == (verdict, verdict == "path")
    assert result.sender_shortfall_ratio > 0.5


@pytest.mark.parametrize(("added_ms", "cap"), [(40, None), (100, None), (8, 5)])
def test_a_route_that_grows_long_enough_to_hold_the_search_is_no_queue_either(added_ms, cap):
    path = Path(100)
    keys = [Key("example-key", 7, max_bandwidth_mbps=cap)]
    test = Simulation("down", path, duration_s=4, server_keys=keys)
    assert (
        test.after(0.12, lambda: setattr(path, "delay_ms", added_ms)).run().result().limited_by
        != "path"
    )


def test_random_loss_that_sets_in_at_a_cap_is_no_policer():
    path = Path(100)
    test = Simulation("down", path, duration_s=4, max_bandwidth_mbps=25)
    assert test.after(1, lambda: setattr(path, "loss", 0.05)).run().result().limited_by == "cap"


@pytest.mark.parametrize("mbps", [lambda at_s: 20 - 1.5 * at_s, lambda at_s: 5 + 1.5 * at_s])
def test_a_capacity_that_drifts_has_no_second_mode(mbps):
    assert len(measure("down", Path(mbps)).modes) < 2


def test_verification_does_not_pass_on_part_of_its_time():
    late = verify("down", Path(lambda at_s: 10 if at_s < 3 else 20), 19, max_bandwidth_mbps=19)
    cut = verify("down", Path(20, tamper=cut_between(4.83, 5.002)), 19, rate_mbps=19)
    assert "passed" not in (late.verification.outcome, cut.verification.outcome)


@pytest.mark.parametrize(
    ("at", "change"),
    [
        (52, lambda us: us * 8 // 10),
        (52, lambda _: 2**32 - 2),
        (56, lambda _: 2**32 - 2),
        (148, lambda count: 100 * count),
    ],
    ids=["short", "long", "lost", "trial bytes"],
)
def test_counts_and_times_that_cannot_be_true_give_no_figure(at, change):
    def tamper(datagram, _):
        if kind_of(datagram) != "status":
            return datagram
        word = change(int.from_bytes(datagram[at : at + 4]))
        return datagram[:at] + word.to_bytes(4) + datagram[at + 4 :]

    result = Simulation("up", Path(5), Path(tamper=tamper), duration_s=3).run().result()
    assert (result.capacity_mbps, result.valid, codes(result)) == (None, False, ["implausible"])


@pytest.mark.parametrize(("limit", "verdict"), [(5, "cap"), (None, "ramp")])
def test_a_quick_test_whose_best_second_holds_the_ramp_blames_no_host(limit, verdict):
    options = {"max_bandwidth_mbps": limit, "duration_s": 1, "feedback_interval_ms": 100}
    assert measure("down", Path(), quick=True, **options).limited_by == verdict


@pytest.mark.parametrize("at_ms", [3000, 3300, 3600])
def test_a_short_outage_at_a_fixed_rate_is_not_the_servers_fault(at_ms):
    link = Link([20.0] * at_ms + [0.0] * 300 + [20.0] * 9000, queue_ms=50, delay_ms=10)
    result = measure("down", link, duration_s=6, rate_mbps=4, policy=OPERATOR)
    assert result.limited_by == "cap"
