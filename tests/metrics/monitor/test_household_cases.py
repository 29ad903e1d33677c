"""Single situations in a simulated household, with every beat played."""

import pytest
from pytest import approx

from pathgauge.metrics.evidence.records import Outage
from tests.rigs.household import (
    DAY_S,
    START_S,
    Away,
    Congestion,
    Cut,
    Download,
    Home,
    KeyChange,
    Loss,
    ProgramDown,
    Router,
    flapping,
)
from tests.rigs.household_claims import Audit
from tests.rigs.household_host import play


def true_audit(home, events, for_s=400, skips=False):
    audit = Audit(play(home, events, for_s, skips=skips))
    assert audit.false_claims() == []
    return audit


OUTAGES = {
    "own router hangs": (Home(), Cut(90, 12, link=1), "home"),
    "silent own router": (
        Home(routers=(Router(share=0), *[Router()] * 3)),
        Cut(90, 12, link=1),
        "home",
    ),
    "also names own router": (Home(also="router"), Cut(90, 20, link=2), "line"),
    "also cannot be pinged": (Home(also="ping", may_ping=False), Cut(90, 20, link=5), "server"),
    "program dies": (Home(may_ping=False), ProgramDown(90, 20), "server"),
    "own router has no route": (Home(), Cut(90, 20, link=2, how="starves"), "line"),
    "last router has no route": (Home(), Cut(90, 60, link=5, how="starves"), "server"),
    "last router is cut off": (Home(), Cut(90, 60, link=4), "line"),
    "route is withdrawn": (Home(is_ipv6=True), Cut(90, 20, link=2, how="withdraws"), "line"),
    "ppp0 goes away": (Home(home_hops=0), Cut(90, 20, link=1, how="unplugs"), "line"),
    "failover": (Home(), Cut(90, 109, link=2, lte_after_s=4), "line"),
}


@pytest.mark.parametrize("name", OUTAGES)
def test_an_outage_has_its_party_and_its_length(name):
    home, event, party = OUTAGES[name]
    (outage,) = true_audit(home, [event], 240).outages
    assert (outage.cause, outage.confirmed) == (party, party == "line")
    assert outage.duration_s == approx(event.for_s, abs=1.5)
    assert outage.fallback_s == approx(105 * (name == "failover"), abs=2)


SPELLS = {
    "flapping": (flapping(90, 60, 2, 1.4, 0.5), 0.72),
    "delay": ([Congestion(at_s, 22, link=3, delay_ms=400) for at_s in (90, 150, 210)], 0),
    "short loss": ([Loss(90, 40, link=2, ratio=0.25)], 0.25),
    "long loss": ([Loss(90, 240, link=2, ratio=0.19)], 0.19),
}


@pytest.mark.parametrize("name", SPELLS)
def test_loss_and_delay_are_a_bad_spell_and_no_outage(name):
    events, loss_ratio = SPELLS[name]
    audit = true_audit(Home(), events)
    (spell,) = audit.verdict.bad_spells
    assert audit.outages == []
    assert spell.loss_ratio == approx(loss_ratio, abs=0.1)
    assert spell.cause == "line"


def test_a_monitor_that_restarts_in_an_outage_records_the_rest_of_it():
    audit = true_audit(Home(), [Cut(60, 200, link=2), Away(70, 5, how="kill")])
    assert sum(each.duration_s for each in audit.outages) > 150


def test_no_test_is_tried_without_a_link():
    audit = true_audit(Home(every_s=120), [Cut(60, 900, link=1, how="unplugs")], 900)
    assert not any(each.has_failed for each in audit.played.trials)


def test_a_new_key_is_no_outage_and_tests_go_on():
    audit = true_audit(Home(is_keyed=True, every_s=120), [KeyChange(60, 300)], 700)
    assert audit.outages == []
    assert {each.has_failed for each in audit.played.trials[1:]} == {True, False}


def test_a_due_test_is_tried_in_a_long_outage():
    audit = true_audit(Home(every_s=120), [Cut(60, 600, link=2)], 600)
    assert any(each.has_failed for each in audit.played.trials)


def test_a_trickle_of_own_traffic_does_not_hold_up_the_first_test():
    audit = true_audit(Home(), [Download(0, 99, share=0.002, by_this_host=True)], 60)
    assert audit.played.trials[0].at_s < 10


def test_twamp_to_two_addresses_keeps_one_session():
    assert true_audit(Home(is_twamp=True, has_two_addresses=True), [], 120).played.logins == 1


def test_a_budget_that_the_probes_use_up_is_kept():
    used_bytes = true_audit(Home(budget_bytes=350_000), [], 600).played.used_bytes
    assert 200_000 < used_bytes.total() <= 350_000


@pytest.mark.parametrize("error_s", [-START_S, DAY_S])
def test_times_are_corrected_when_the_clock_is_set(error_s):
    reboot = Away(60, 40, how="reboot", clock_error_s=error_s, set_after_s=150)
    audit = true_audit(Home(), [reboot, Cut(180, 12, link=2)])
    (outage,) = audit.outages
    assert outage.started_at.timestamp() - START_S == approx(180, abs=1)
    assert audit.verdict.unobserved_s == approx(40, abs=2)


def test_skipping_steady_time_gives_the_same_records():
    events = [
        Cut(400, 500, link=2),
        Congestion(1300, 400, link=3, delay_ms=200),
        Cut(2000, 9, link=1),
    ]
    stepped, skipped = (true_audit(Home(every_s=700), events, 2400, e) for e in (False, True))
    pairs = [
        *zip(stepped.played.history.of(Outage), skipped.played.history.of(Outage), strict=True),
        *zip(stepped.verdict.bad_spells, skipped.verdict.bad_spells, strict=True),
    ]
    assert len(pairs) == 3
    for one, other in pairs:
        assert (one.cause, one.after_hop, one.by_hop) == (
            other.cause,
            other.after_hop,
            other.by_hop,
        )
        assert one.started_at.timestamp() == approx(other.started_at.timestamp(), abs=0.7)
        assert one.duration_s == approx(other.duration_s, abs=0.7)
    assert stepped.verdict.observed_s == approx(skipped.verdict.observed_s, abs=1)
