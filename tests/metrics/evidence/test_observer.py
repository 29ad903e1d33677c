"""Outages and unobserved time, from probes on a simulated clock."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pathgauge.base.zones import UNIVERSAL
from pathgauge.metrics.evidence.line.log import LineLog
from pathgauge.metrics.evidence.observer import PROBE_INTERVAL_S, Observer
from pathgauge.metrics.evidence.verdict import judge

START_S = 1_800_000_000


def observe(state_at, seconds, has_answered_before=True):
    """Nothing is saved at the end, as after a kill."""
    observer, log = Observer(START_S, has_answered_before), LineLog()
    for step in range(round(seconds / PROBE_INTERVAL_S)):
        state, now_s = state_at(step * PROBE_INTERVAL_S), START_S + step * PROBE_INTERVAL_S
        if state == "no link":
            log.add(observer.look_away(now_s))
        log.add(observer.on_tick(now_s))
        if state in ("up", "server down"):
            log.add(observer.on_sign_of_life(now_s + 0.01, state == "up"))
    return judge(None, [], log, UNIVERSAL)


def during(state, from_s, length_s):
    return lambda at_s: state if from_s <= at_s < from_s + length_s else "up"


@given(st.floats(1, 100), st.floats(2.8, 130))
def test_a_cut_is_one_outage_of_its_length(from_s, length_s):
    verdict = observe(during("down", from_s, length_s), 241)
    [outage] = verdict.outages
    assert outage.started_at.timestamp() - START_S == pytest.approx(from_s, abs=0.2)
    assert outage.duration_s == pytest.approx(length_s, abs=0.35)
    assert verdict.availability == pytest.approx(1 - length_s / 240, abs=0.005)
    assert (outage.ended, verdict.server_outages) == (True, [])


@given(st.floats(1, 100))
def test_a_few_lost_probes_are_no_outage(from_s):
    assert observe(during("down", from_s, 1.6), 121).availability == 1


def test_an_outage_is_saved_while_it_lasts():
    [outage] = observe(during("down", 10, 100), 30).outages
    assert (outage.ended, outage.duration_s) == (False, pytest.approx(17.5, abs=2.6))


@given(st.floats(1, 100), st.floats(3, 130))
def test_time_without_a_link_is_unobserved(from_s, length_s):
    verdict = observe(during("no link", from_s, length_s), 241)
    assert (verdict.outages, verdict.availability) == ([], 1)
    assert verdict.unobserved_s == pytest.approx(length_s, abs=1)


def test_a_server_that_is_down_is_no_outage_of_the_line():
    verdict = observe(during("server down", 20, 50), 121)
    assert (verdict.outages, verdict.availability) == ([], 1)
    assert [each.duration_s for each in verdict.server_outages] == [pytest.approx(50, abs=0.4)]


def test_a_target_that_has_never_answered_proves_nothing():
    assert observe(lambda _: "down", 181, has_answered_before=False).availability is None
    assert observe(lambda _: "down", 181).outages[0].duration_s == pytest.approx(150, abs=6)


def test_a_suspend_is_unobserved():
    observer, log = Observer(START_S, True), LineLog()
    for at_s in (0, 1, 2):
        log.add(observer.on_sign_of_life(START_S + at_s, True))
    log.add(observer.on_break(START_S + 2.1, START_S + 3600))
    log.add(observer.on_tick(START_S + 3610))
    log.add(observer.on_sign_of_life(START_S + 3611, True))
    log.add([observer.minute(START_S + 3611)])
    verdict = judge(None, [], log, UNIVERSAL)
    assert (verdict.outages, verdict.observed_s, verdict.unobserved_s) == ([], 2, 3609)
