"""The monitor knows which line it is on."""

import time

import pytest

from tests.rigs.monitored import ACCESS_LINK, outages_of, span_of

pytestmark = pytest.mark.timed


def changes_of(home):
    return [(each["change"], each["public_address"]) for each in home.records("line_change")]


@pytest.mark.parametrize("seconds", [12, pytest.param(75, marks=pytest.mark.exhaustive)])
def test_the_main_line_is_down_while_the_home_is_on_lte(home, seconds):
    lte_address = home.add_uplink()
    home.router.shell("tc qdisc add dev up2 root tbf rate 1mbit burst 3000 latency 50ms")
    home.watch("--every", "60s", "--max-bandwidth", 10)
    start_s = home.fail_over(seconds, after_s=4)
    home.wait_for_log("back on its main line")
    home.stop(after_s=1)
    verdict = home.verdict("[up]\nnormal = 4\n")
    [(party, outage)] = outages_of(verdict)
    assert (party, span_of(outage)) == ("line", pytest.approx((start_s, seconds), abs=1.5))
    assert outage["fallback_s"] == pytest.approx(seconds - 4, abs=1.5)
    first, fallback, back = changes_of(home)
    assert (fallback, back) == (("fallback", lte_address), ("return", first[1]))
    set_apart = {each["reason"] for each in verdict["left_out"]}
    assert set_apart == ({"other_line"} if seconds > 60 else set())
    assert [(each["total"], each["failed"]) for each in verdict["conditions"]] == [(1, 0)]


@pytest.mark.exhaustive
def test_a_new_address_from_the_same_provider_is_a_reconnect(home):
    home.watch()
    with home.dead(ACCESS_LINK):
        start_s = time.time()
        time.sleep(5)
        address = home.reconnect()
    home.stop(after_s=10)
    [(party, outage)] = outages_of(home.verdict())
    assert (party, span_of(outage)) == ("line", pytest.approx((start_s, 5), abs=1))
    assert changes_of(home)[1:] == [("reconnect", address)]
