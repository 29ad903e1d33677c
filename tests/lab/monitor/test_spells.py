"""Loss and delay between the tests are bad spells, with their place, and never outages."""

import signal
import time

import pytest

from tests.rigs.monitored import (
    ACCESS_LINK,
    HOME_LINK,
    PROVIDERS_LINK,
    SERVERS_LINK,
    outages_of,
    side_by_side,
)

pytestmark = [pytest.mark.timed, pytest.mark.exhaustive]

PLACES = {
    HOME_LINK: ("home", "home"),
    ACCESS_LINK: ("access", "line"),
    PROVIDERS_LINK: ("beyond", "line"),
    SERVERS_LINK: ("beyond", "server"),
}


def the_spell(home):
    home.stop(after_s=3)
    verdict = home.verdict()
    assert outages_of(verdict) == []
    [spell] = verdict["bad_spells"]
    assert "bad spell" in home.log and "bad spell" in home.report().lower()
    return spell


def assert_not_misplaced(spell, link):
    segment, party = PLACES[link]
    assert spell["segment"] in (segment, None) and spell["cause"] in (party, None), spell
    assert (spell["after_hop"] or 0) < link <= (spell["by_hop"] or link), spell


def test_a_flapping_line_is_one_spell_of_heavy_loss(home):
    home.watch()
    start_s = time.monotonic()
    for turn in range(1, 17):
        home.lasting(home.dead(ACCESS_LINK), 1.4)
        time.sleep(max(0, start_s + 1.9 * turn - time.monotonic()))
    spell = the_spell(home)
    assert spell["loss_ratio"] == pytest.approx(1.4 / 1.9, abs=0.1)
    assert spell["duration_s"] == pytest.approx(30, abs=2)
    assert (spell["segment"], spell["cause"]) == PLACES[ACCESS_LINK]


def test_loss_each_way_is_no_outage_of_a_healthy_server(home):
    home.watch()
    home.lasting(home.until_healed(home.lose_seeded, ACCESS_LINK, 0.1), 60)
    spell = the_spell(home)
    assert spell["loss_ratio"] == pytest.approx(0.19, abs=0.12)  # four standard errors
    assert_not_misplaced(spell, ACCESS_LINK)


def test_loss_is_placed(new_home):
    def check(link):
        home = new_home()
        home.watch()
        home.lasting(home.until_healed(home.lose_seeded, link, 0.25, ["up"]), 60)
        spell = the_spell(home)
        assert spell["loss_ratio"] == pytest.approx(0.25, abs=0.13)
        assert (spell["segment"], spell["cause"]) == PLACES[link], spell

    side_by_side(check, PLACES)


def test_a_slow_reflector_is_no_delay_of_the_line(home):
    server = home.watch()
    for _ in range(20):
        server.signal(signal.SIGSTOP)
        time.sleep(0.6)
        server.signal(signal.SIGCONT)
        time.sleep(0.05)
    home.stop()
    verdict = home.verdict()
    assert (verdict["bad_spells"], outages_of(verdict)) == ([], [])


def test_delay_is_placed(new_home):
    def check(link):
        home = new_home()
        home.watch()
        truth = home.lasting(home.until_healed(home.delay, link, 400, ["up"]), 22)
        spell = the_spell(home)
        assert spell["duration_s"] == pytest.approx(truth.duration_s, abs=1.5)
        assert (spell["lost"], spell["max_delay_ms"]) == (0, pytest.approx(425, abs=25))
        # Without --router, a queue on the access link may be the household's own.
        assert (spell["segment"], spell["cause"]) == (
            ("access", None) if link == ACCESS_LINK else PLACES[link]
        )

    side_by_side(check, PLACES)
