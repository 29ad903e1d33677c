"""Each outage is found, with its length, and is given to the party that caused it."""

import os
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
    span_of,
)
from tests.rigs.router_row import address_of
from tests.rigs.udpst import serve_udpst

pytestmark = pytest.mark.timed
exhaustive = pytest.mark.exhaustive

NOBODY = 65534
PARTIES = {HOME_LINK: "home", ACCESS_LINK: "line", PROVIDERS_LINK: "line", SERVERS_LINK: "server"}


def assert_one_outage(home, party, truth, link=None):
    home.stop()
    verdict = home.verdict()
    found = outages_of(verdict)
    assert [who for who, _ in found] == [party], home.log
    [(_, outage)] = found
    assert span_of(outage) == pytest.approx(truth, abs=1)
    assert (verdict["availability"] < 1) == (party == "line")
    assert verdict["bad_spells"] == []
    if link:
        assert outage["after_hop"] < link <= outage["by_hop"]


def without_route(home, hop, family=4):
    route = f"ip -{family} route {{}} default via {address_of(hop + 1, family)}"
    return home.changed(hop, route.format("del"), route.format("add"))


@pytest.mark.parametrize("seconds", [12, pytest.param(3, marks=exhaustive)])
def test_a_dead_link_is_its_owners(new_home, seconds):
    def check(link):
        home = new_home()
        home.watch()
        assert_one_outage(home, PARTIES[link], home.lasting(home.dead(link), seconds), link)

    side_by_side(check, PARTIES)


@exhaustive
@pytest.mark.parametrize("how", ["no route", "rejects"])
def test_a_router_that_refuses_to_forward_is_an_outage_of_the_line(new_home, how):
    def check(hop):
        home = new_home()
        home.watch()
        fault = home.until_healed(home.reject, hop)
        truth = home.lasting(fault if how == "rejects" else without_route(home, hop), 12)
        assert_one_outage(home, "line", truth)

    side_by_side(check, [1, 2])


@exhaustive
def test_a_second_router_at_home_is_the_homes(new_home):
    parties = {2: "home", 3: "line"}

    def check(link):
        home = new_home(routers=5)
        home.watch("--home-hops", 2)
        assert_one_outage(home, parties[link], home.lasting(home.dead(link), 8), link)

    side_by_side(check, parties)


@exhaustive
def test_the_homes_own_router_is_no_witness_for_the_line(new_home):
    def check(address):
        home = new_home()
        home.watch("--also", address)
        assert_one_outage(home, "line", home.lasting(home.dead(ACCESS_LINK), 8), ACCESS_LINK)

    side_by_side(check, [address_of(1), address_of(2, end=1)])  # its inner and its outer address


@exhaustive
def test_a_second_target_that_we_may_not_ping_does_not_blame_the_line(home):
    home.hops[4].shell(
        "nft 'add table ip quiet; add chain ip quiet in { type filter hook input priority 0; };"
        " add rule ip quiet in meta l4proto udp drop'"
    )
    home.watch("--also", address_of(4))
    assert_one_outage(home, "server", home.lasting(home.dead(SERVERS_LINK), 8))


def test_a_server_whose_program_has_died_is_no_outage_of_the_line(home):
    home.watch().end()
    start_s = time.time()
    time.sleep(6)
    home.server.serve("--reflect")
    assert_one_outage(home, "server", (start_s, time.time() - start_s))


@exhaustive
def test_a_withdrawn_ipv6_route_is_an_outage_while_the_router_answers(home):
    home.watch(target=home.target6)
    assert_one_outage(home, "line", home.lasting(without_route(home, 0, family=6), 8))


@exhaustive
def test_on_the_router_itself_a_lost_interface_is_an_outage(home):
    home.watch("--home-hops", 0)
    routes = f"ip route add default via {address_of(1)}"
    away = "ip link set dev up down; ip link set dev up name gone"
    back = f"ip link set dev gone name up; ip link set dev up up; {routes}"
    assert_one_outage(home, "line", home.lasting(home.changed(0, away, back), 8))


@exhaustive
def test_a_server_without_a_reflector_still_shows_outages(new_home, need):
    udpst = need("udpst")

    def check(may_ping):
        home = new_home()
        if may_ping:
            home.permit_ping()
        serve_udpst(home.server, program=udpst)
        home.start(key=None)
        home.wait_for_test()
        truth = home.lasting(home.dead(ACCESS_LINK), 12)
        home.stop()
        [(party, outage)] = outages_of(home.verdict())
        assert party == "line"
        # Without a ping, the only sign of life is one refusal a second.
        assert span_of(outage) == pytest.approx(truth, abs=1 if may_ping else 2)

    side_by_side(check, [True, False])


@exhaustive
@pytest.mark.parametrize("is_client_late", [False, True])
def test_a_replaced_key_is_no_outage(home, is_client_late):
    servers, clients = home.folder / "server.keys", home.folder / "client.keys"

    def write(path, *ids):
        path.write_text("".join(f'[[keys]]\nid = {e}\nkey = "key-number-{e}"\n' for e in ids))
        path.chmod(0o600)
        os.chown(path, NOBODY, NOBODY)

    write(servers, 1)
    write(clients, 1)
    server = home.server.serve("--reflect", "--key-file", servers, key=None)
    home.start("--key-file", clients, key=None)
    home.wait_for_test()
    write(servers, 1, 2)
    server.signal(signal.SIGHUP)
    write(clients, 1 if is_client_late else 2)
    time.sleep(1)
    write(servers, 2)
    server.signal(signal.SIGHUP)
    if is_client_late:
        home.wait_for_log("If the server has a new key")
        write(clients, 2)
    time.sleep(10)
    assert_one_outage(home, "line", home.lasting(home.dead(ACCESS_LINK), 5))
