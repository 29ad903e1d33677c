"""Marks and the MTU, on simulated paths and on loopback."""

from random import Random

import pytest

from pathgauge import Reflector, UsageError, measure_trace
from pathgauge.host.system import LINUX
from pathgauge.metrics.trace.marks import Mark, MarkTrial, check_of, findings_of
from pathgauge.metrics.trace.marks_mtu import MtuSearch


@pytest.mark.parametrize("loss_ratio", [0, 0.2, 0.5, 0.8])
def test_random_loss_never_gives_a_false_mtu(loss_ratio):
    exact = 0
    for seed in range(200):
        chance, search = Random(seed), MtuSearch("up", 1500)
        mtu_bytes = chance.choice([1500, chance.randrange(576, 1500)])
        for _ in range(40):
            for trial in search.next_round():
                trial.passed = trial.packet_bytes <= mtu_bytes and chance.random() >= loss_ratio
            if search.is_done:
                break
        result = search.result("")
        assert (result.mtu_bytes or 0) <= mtu_bytes
        assert result.at_least or result.mtu_bytes in (None, mtu_bytes)
        exact += result.mtu_bytes == mtu_bytes and result.black_hole == (mtu_bytes < 1500)
    assert exact == 200 or loss_ratio > 0.2


@pytest.mark.parametrize(
    ("passed", "outcome"), [(6, "dropped"), (4, "not_checked"), (0, "not_checked")]
)
def test_a_mark_is_dropped_only_if_the_controls_pass(passed, outcome):
    trial = MarkTrial(Mark("dscp", 46), "up", sent=18, controls=6, passed_controls=passed)
    assert check_of(trial).outcome == outcome


def test_one_router_that_quotes_wrongly_is_no_finding():
    for quoted in ({1: [184], 2: [0], 3: [184]}, {1: [184], 2: [0]}):
        assert findings_of([MarkTrial(Mark("dscp", 46), "up", quoted=quoted)], 1) == []


def test_the_provider_is_not_blamed_for_what_the_home_router_may_have_done():
    trial = MarkTrial(Mark("dscp", 46), "up", quoted={1: [184], 2: [0], 3: [0]})
    [finding] = findings_of([trial], 1)
    assert (finding.after_hop, finding.by_hop, finding.segment) == (1, 2, None)


@pytest.mark.skipif(not LINUX, reason="the checks need Linux")
def test_every_mark_survives_loopback(engine):
    with Reflector(bind="127.0.0.1", port=0, engine=engine, key="secret") as reflector:
        report = measure_trace(f"127.0.0.1:{reflector.port}", marks=True, key="secret", names=False)
    assert [each.outcome for each in report.marks.checks] == ["survived"] * 10
    assert [(each.mtu_bytes, each.at_least) for each in report.marks.mtus] == [(9000, True)] * 2
    assert (report.findings, report.public_address) == ([], "127.0.0.1")


def test_a_dscp_out_of_range_is_refused():
    with pytest.raises(UsageError, match="dscp"):
        measure_trace("127.0.0.1", dscp=[46, 64])


@pytest.mark.parametrize(
    ("mtu_bytes", "is_told", "is_found"),
    [(1492, True, False), (1492, False, True), (1400, True, True)],
)
def test_pppoe_is_a_finding_only_as_a_black_hole(mtu_bytes, is_told, is_found):
    search = MtuSearch("up", 1500)
    if is_told:
        search.reporters[mtu_bytes] = "192.0.2.1"
    while not search.is_done:
        for trial in search.next_round():
            trial.passed = trial.packet_bytes <= mtu_bytes
    assert (search.finding({}, 1) is not None) == is_found
