"""The simulated household is worth only as much as it agrees with real routers."""

import time

import msgspec
import pytest

from tests.rigs import household
from tests.rigs.household import START_S, Congestion, Cut, ProgramDown
from tests.rigs.household_host import play
from tests.rigs.monitored import (
    ACCESS_LINK,
    HOME_LINK,
    PROVIDERS_LINK,
    SERVERS_LINK,
    side_by_side,
    span_of,
)

pytestmark = [pytest.mark.timed, pytest.mark.exhaustive]

AT_S, AFTER_S = 60, 25  # a bad spell ends after 20 s without a bad probe
SITUATIONS = [
    Cut(AT_S, 12, link=HOME_LINK),
    Cut(AT_S, 12, link=ACCESS_LINK),
    Cut(AT_S, 12, link=SERVERS_LINK),
    Cut(AT_S, 20, link=ACCESS_LINK, lte_after_s=4),
    ProgramDown(AT_S, 12),
    Congestion(AT_S, 22, link=PROVIDERS_LINK, delay_ms=400),
]
KINDS = ("outage", "bad_spell", "line_change")
CLAIMS = ("kind", "change", "cause", "confirmed", "ended", "after_hop", "by_hop", "segment")


def act_out(home, server, event):
    """Returns when it began."""
    if isinstance(event, Congestion):
        fault = home.until_healed(home.delay, event.link, event.delay_ms, ["up"])
        return home.lasting(fault, event.for_s).start_s
    if isinstance(event, ProgramDown):
        server.end()
        start_s = time.time()
        time.sleep(event.for_s)
        home.server.serve("--reflect")
        return start_s
    if event.lte_after_s:
        return home.fail_over(event.for_s, event.lte_after_s)
    return home.lasting(home.dead(event.link), event.for_s).start_s


def summary(records, start_s):
    """The claims, which must be equal, and the faults' times, which must be near."""
    records = [e for kind in KINDS for e in records if e.get("kind") == kind]
    faults = [each for each in records if "duration_s" in each]
    times_s = [
        (span_of(e).start_s - start_s, e["duration_s"], e.get("fallback_s", 0)) for e in faults
    ]
    return [{name: each.get(name) for name in CLAIMS} for each in records], times_s


def test_the_lab_and_the_simulator_give_the_same_records(new_home):
    def check(event):
        alike = household.Home(may_ping=False, is_keyed=True)
        played = play(alike, [event], event.end_s + AFTER_S)
        claims, [times_s] = summary(msgspec.to_builtins(played.records), START_S + AT_S)
        home = new_home()
        home.add_uplink()
        start_s = act_out(home, home.watch(), event)
        home.stop(AFTER_S)
        assert summary(home.records(), start_s) == (claims, [pytest.approx(times_s, abs=1.5)])

    side_by_side(check, SITUATIONS)
