"""Asking a real UPnP daemon, from the lab's client."""

import asyncio
import socket
from contextlib import nullcontext

import msgspec
import pytest

from pathgauge.base.errors import PathgaugeError
from pathgauge.host.addresses import Address
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.net.router import Router
from pathgauge.protocols.upnp.counters import rates_mbps, reading
from tests.rigs.lab import SERVER, SERVER6, inside
from tests.rigs.matrices import exhaustive
from tests.rigs.processes import KEY
from tests.rigs.upnp import SYNC_DOWN_MBPS, SYNC_UP_MBPS, neighbour_downloading, start_miniupnpd

OVER_IPV4 = Address(socket.AF_INET, (SERVER, 0))
OVER_IPV6 = Address(socket.AF_INET6, (SERVER6, 0, 0, 0))


@pytest.fixture(autouse=True)
def _miniupnpd(need):
    need("miniupnpd")


def ask(lab, question):
    with inside(lab.client):
        return asyncio.run(question)


@pytest.mark.parametrize(("version", "server"), [(1, OVER_IPV4), (2, OVER_IPV6)])
def test_the_router_is_found_again_after_a_restart(lab, tmp_path, version, server):
    daemon, router = start_miniupnpd(lab.router, tmp_path, version=version), Router(server)
    before = ask(lab, router.read())
    assert (before.sync_down_mbps, before.sync_up_mbps) == (SYNC_DOWN_MBPS, SYNC_UP_MBPS)
    assert before.uptime_s is not None
    daemon.end()
    start_miniupnpd(lab.router, tmp_path, version=version, port=5001)
    after = ask(lab, router.read())
    assert after.discovery != before.discovery
    assert rates_mbps(before, after) is None


@pytest.mark.parametrize("dropped", ["198.18.1.1", "239.255.255.250"])
def test_either_kind_of_search_is_enough(lab, tmp_path, dropped):
    start_miniupnpd(lab.router, tmp_path)
    lab.router.shell(
        "nft add table ip ssdp\n"
        "nft 'add chain ip ssdp in { type filter hook input priority 0; }'\n"
        f"nft add rule ip ssdp in ip daddr {dropped} udp dport 1900 drop"
    )
    assert ask(lab, Router(OVER_IPV4).read()).sync_up_mbps == SYNC_UP_MBPS


def test_a_device_that_is_not_the_gateway_is_ignored(lab, tmp_path):
    start_miniupnpd(lab.router, tmp_path)
    lab.client.shell("ip route replace default via 198.18.1.9")
    with pytest.raises(PathgaugeError, match=r"198\.18\.1\.9 by UPnP: it did not answer"):
        ask(lab, Router(OVER_IPV4).read())
    lab.client.shell("ip route del default")
    with pytest.raises(PathgaugeError, match="no gateway"):
        ask(lab, Router(OVER_IPV4).read())


@pytest.mark.timed
@pytest.mark.parametrize("other_mbps", [5, *exhaustive(0)])
def test_a_neighbours_download_is_told_from_the_test(lab, tmp_path, other_mbps):
    lab.shape(20)
    lab.server.serve()
    start_miniupnpd(lab.router, tmp_path)
    router = Router(OVER_IPV4)
    with neighbour_downloading(lab, other_mbps) if other_mbps else nullcontext():
        before = ask(lab, router.read_fresh())
        document = lab.client.report("test", SERVER, "--duration", 3, key=KEY)
        after = ask(lab, router.read_fresh())
    found = reading(before, after, msgspec.convert(document, CapacityReport))
    assert found.other_down_mbps == pytest.approx(other_mbps, rel=0.15, abs=0.05)
    assert found.other_up_mbps <= 0.05 * other_mbps + 0.05  # the download's acknowledgements
