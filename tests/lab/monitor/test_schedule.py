"""When a real monitor tests, and what its tests are worth as evidence."""

import sys
import time

import pytest

from tests.rigs.monitored import ACCESS_LINK, HOME_LINK, MBPS, PROVIDERS_LINK, side_by_side
from tests.rigs.processes import wait_for
from tests.rigs.upnp import SYNC_DOWN_MBPS, download, neighbour_downloading, start_miniupnpd

pytestmark = [pytest.mark.timed, pytest.mark.exhaustive]

CONTRACT = f"[down]\nnormal = {0.9 * MBPS}\n"
HOLD_TURN = """
import asyncio
from pathgauge.host.turn import turn_on
async def hold():
    async with turn_on({"up"}, None):
        print("ready", flush=True)
        await asyncio.sleep(60)
asyncio.run(hold())
"""


def test_a_little_steady_traffic_does_not_hold_up_the_first_test(home):
    download(home.client, home.server, home.target, mbps=0.2, seconds=60)
    home.watch()
    assert "put off" not in home.log


def test_each_test_records_its_bottleneck(home):
    home.watch("--duration", 5)
    home.stop(after_s=0)
    [report] = home.records("capacity")
    access = {"after_hop": 1, "by_hop": 2, "segment": "access"}
    assert [each["bottleneck"] for each in report["results"]] == [access] * 2
    assert (report["line"]["is_uplink_sure"], report["line"]["last_router"]) == (True, 4)


def test_twamp_to_a_name_with_two_addresses_logs_in_once(home):
    home.name_server("server.example")
    home.server.shell(
        "nft 'add table inet seen; add chain inet seen in { type filter hook input priority 0; };"
        " add rule inet seen in tcp dport 862 tcp flags syn counter'"
    )
    home.server.serve("--reflect", "--twamp")
    home.start("--twamp", target="server.example")
    home.wait_for_test()
    home.stop(after_s=22)
    assert "counter packets 1 " in home.server.shell("nft list table inet seen")
    assert home.verdict()["probe_loss_ratio"] == 0


def test_a_twamp_login_that_fails_is_logged_once(home):
    home.server.serve("--reflect")
    home.start("--twamp")
    home.wait_for_log("Saved a capacity test")
    home.stop()
    assert home.log.count(f"Cannot probe {home.target}") == 1


def test_a_test_on_a_budget_waits_for_its_turn(home):
    holder = home.client.spawn(sys.executable, "-c", HOLD_TURN).wait_for_text("ready")
    server = home.server.serve("--reflect")
    home.start("--data-budget", "10GB")
    home.wait_for_log("Monitoring")
    before = server.stdout
    time.sleep(15)
    assert server.stdout == before
    holder.end()
    home.wait_for_test()


def test_a_failed_look_up_is_logged_once_and_tried_again(home):
    home.server.serve("--reflect")
    home.start(target="server.example")
    home.wait_for_log("The look-up is tried again")
    time.sleep(11)
    home.name_server("server.example")
    home.wait_for_log("The line is online")
    assert home.log.count("The look-up is tried again") == 1


@pytest.mark.parametrize("flags", [["--router"], []], ids=["router", "alone"])
def test_a_neighbours_download_never_counts_against_the_line(home, need, tmp_path, flags):
    need("miniupnpd")
    start_miniupnpd(home.router, tmp_path)
    home.server.serve("--reflect")
    home.start(*flags, "--duration", 5)
    home.wait_for_log("The line is online")
    with neighbour_downloading(home, 2 * MBPS, address=home.target):
        home.wait_for_test()
    home.stop(after_s=0)
    verdict = home.verdict(CONTRACT)
    assert [each["failed"] for each in verdict["conditions"]] == [0]
    if flags:
        [report] = home.records("capacity")
        assert report["line"]["router"]["sync_down_mbps"] == SYNC_DOWN_MBPS
        assert [each["reason"] for each in verdict["left_out"]] == ["household"]


def test_a_run_that_meets_loss_counts_against_the_line_only_if_the_home_is_clean(new_home):
    def check(link):
        home = new_home()
        home.watch("--every", "60s", "--duration", 5)
        home.lose_seeded(link, 0.2, ["down"])
        wait_for(lambda: home.log.count("capacity test") == 2, 90)
        home.stop(after_s=25)
        verdict = home.verdict(CONTRACT)
        [normal] = verdict["conditions"]
        failed_and_doubtful = (0, 1) if link == HOME_LINK else (1, 0)
        assert (normal["total"], verdict["left_out"]) == (2, [])
        assert (normal["failed"], normal["doubtful"]) == failed_and_doubtful, verdict["doubtful"]

    side_by_side(check, [HOME_LINK, ACCESS_LINK, PROVIDERS_LINK])
