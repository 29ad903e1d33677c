"""When a real monitor tests, and what its tests are worth as evidence."""

import sys
import time

import pytest

from tests.rigs.monitored import ACCESS_LINK, MBPS, PROVIDERS_LINK, side_by_side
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
    verdict, [report] = home.verdict(CONTRACT), home.records("capacity")
    assert [each["failed"] for each in verdict["conditions"]] == [0], report["line"]
    if flags:
        assert report["line"]["router"]["sync_down_mbps"] == SYNC_DOWN_MBPS
        assert [each["reason"] for each in verdict["left_out"]] == ["household"]


def test_runs_that_meet_loss_count_against_the_line_only_if_the_home_is_clean(new_home):
    outcomes = {PROVIDERS_LINK: "short", ACCESS_LINK: "short", 1: "not_enough_data"}

    def check(link):
        home = new_home()
        home.server.serve("--reflect", "--no-auth", key=None)  # a key needs a true clock
        for run in range(6):
            home.set_clock((run - 6) * 86_400)
            if is_lossy := run in (2, 4):
                home.lose(link, 0.2, ["down"])
            home.start(key=None)
            home.wait_for_log("capacity test")
            home.stop(after_s=40 if is_lossy else 0)
            home.heal()
        verdict = home.verdict(CONTRACT)
        assert verdict["outcome"] == outcomes[link], home.report(
            "--contract", home.folder / "contract.toml"
        )

    side_by_side(check, outcomes)
