"""Seeded households of two weeks, in which every claim of the verdict is held against the truth."""

from collections import Counter

import pytest

from tests.rigs.household import HOUR_S, Congestion
from tests.rigs.household_claims import Audit
from tests.rigs.household_host import play
from tests.rigs.household_seeds import TWO_WEEKS_S, draw


def has_evening_doubt(home, events):
    """A daily queue that is in the home, or that no router tells from the household's own."""
    last_link = home.home_hops if home.asks_router else home.access_link
    daily = (each for each in events if isinstance(each, Congestion) and each.for_s > HOUR_S)
    return any(each.link <= last_link for each in daily)


@pytest.mark.parametrize("households", [10, pytest.param(300, marks=pytest.mark.exhaustive)])
def test_no_claim_is_false_and_most_things_are_known(households):
    false, outages, outcomes = {}, Counter(), Counter()
    for seed in range(households):
        home, events, is_quiet = draw(seed)
        audit = Audit(play(home, events, TWO_WEEKS_S, seed))
        if claims := audit.false_claims():
            false[seed] = claims
        outages += audit.found(audit.truth.visible_outages())
        outcomes[audit.verdict.outcome] += is_quiet and not has_evening_doubt(home, events)
    assert not false
    assert outages["placed"] >= 0.9 * outages.total()
    assert outcomes["not_enough_data"] <= max(1, 0.1 * outcomes.total())
