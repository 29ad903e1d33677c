"""The next hop, as the kernel routes it."""

import socket

from pathgauge.host.addresses import Address
from pathgauge.host.interfaces import gateway_towards
from tests.rigs.lab import CLIENT, SERVER, SERVER6, inside


def gateway(lab, host, interface=None, source_address=None):
    family, _, _, _, sockaddr = socket.getaddrinfo(host, 1, flags=socket.AI_NUMERICHOST)[0]
    with inside(lab.client):
        found = gateway_towards(Address(family, sockaddr), interface, source_address)
        return found and str(found)


def test_the_gateway_follows_the_route(lab):
    assert gateway(lab, SERVER) == gateway(lab, SERVER, "eth0", CLIENT) == "198.18.1.1:0"
    assert gateway(lab, SERVER6) == "[2001:db8:1::1]:0"
    assert gateway(lab, "198.18.1.9") is gateway(lab, SERVER, "missing") is None
    lab.client.shell(
        "ip -6 route replace default via fe80::1 dev eth0\n"
        "ip -4 route replace default via inet6 fe80::1 dev eth0"
    )
    assert gateway(lab, SERVER6) == gateway(lab, SERVER) == "[fe80::1%eth0]:0"
    lab.client.shell("ip route del default")
    assert gateway(lab, SERVER) is None
