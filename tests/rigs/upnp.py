"""Debian's miniupnpd on a router in a namespace, and a second host in the lab's home."""

import subprocess
import sys
from contextlib import contextmanager

from tests.rigs.lab import SERVER
from tests.rigs.processes import Host, wait_for

SYNC_DOWN_MBPS, SYNC_UP_MBPS = 50, 25

_SENDER = """
import socket, time
with socket.create_server(("", 8081)) as listener:
    print("ready", flush=True)
    with listener.accept()[0] as sock:
        started_s = time.monotonic()
        for step in range({seconds} * 100):
            sock.sendall(bytes(int({mbps} * 1250)))
            time.sleep(max(0, started_s + step / 100 - time.monotonic()))
"""
_RECEIVER = """
import socket
with socket.create_connection(("{server}", 8081), 10) as sock:
    print("ready", flush=True)
    while sock.recv(1 << 20):
        pass
"""


def start_miniupnpd(router, folder, *, wan="up", lan="down", version=2, port=5000):
    """Returns the process. The default interfaces are those of the lab's router."""
    assert router.namespace, "miniupnpd must never run on this host's own network"
    settings = {
        "ext_ifname": wan,
        "listening_ip": lan,
        "http_port": port,
        "bitrate_down": SYNC_DOWN_MBPS * 10**6,
        "bitrate_up": SYNC_UP_MBPS * 10**6,
        "force_igd_desc_v1": "yes" if version == 1 else "no",
        "uuid": "00000000-0000-4000-8000-000000000001",
        # It calls itself disconnected with a reserved address, such as the lab's. It only shows
        # this one, and sends nothing to it.
        "ext_ip": "11.0.0.1",
    }
    path = folder / f"miniupnpd-{port}.conf"
    path.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
    daemon = router.spawn("miniupnpd", "-d", "-f", path, "-P", path.with_suffix(".pid"))
    wait_for(lambda: router.shell(f"ss -Hltn sport = :{port}"), what="miniupnpd")
    router.wait_for_udp_port(1900)
    return daemon


def download(host, server, address, mbps, seconds=30):
    """Over TCP, at this rate. Returns the receiving process."""
    sender = _SENDER.format(mbps=mbps, seconds=seconds)
    server.spawn(sys.executable, "-c", sender).wait_for_text("ready")
    return host.spawn(sys.executable, "-c", _RECEIVER.format(server=address)).wait_for_text("ready")


@contextmanager
def neighbour_downloading(lab, mbps, seconds=30, address=SERVER):
    """Another host behind the lab's router downloads over TCP, at this rate."""
    host = Host(f"{lab.client.namespace}2")
    subprocess.run(["ip", "netns", "add", host.namespace], check=True)
    try:
        lab.router.shell(
            f"ip link add name home type veth peer name eth0 netns {host.namespace}\n"
            "ip addr add 198.18.99.1/24 dev home; ip link set home up"
        )
        host.shell(
            "ip addr add 198.18.99.2/24 dev eth0; ip link set eth0 up\n"
            "ip route add default via 198.18.99.1"
        )
        download(host, lab.server, address, mbps, seconds)
        yield host
    finally:
        host.end_processes()
        subprocess.run(["ip", "netns", "del", host.namespace], capture_output=True)
