"""Client, router and server in network namespaces, with the kernel's shaper as the bottleneck.

client:eth0 -- down:router:up -- eth0:server. Each router interface is named for the direction of
the load that leaves by it.
"""

import ctypes
import os
import secrets
import shutil
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from tests.rigs.processes import Host

# From the ranges for benchmarks (RFC 2544) and for documentation (RFC 3849).
CLIENT, SERVER = "198.18.1.2", "198.18.2.2"
CLIENT6, SERVER6 = "2001:db8:1::2", "2001:db8:2::2"
DIRECTIONS = ("down", "up")
_CLONE_NEWNET = 0x40000000


@cache
def why_no_lab():
    if missing := [tool for tool in ("ip", "tc", "ss", "ethtool", "nft") if not shutil.which(tool)]:
        return f"the lab needs {', '.join(missing)} (packages iproute2, ethtool, nftables)"
    name = f"pg-{secrets.token_hex(4)}"
    made = subprocess.run(["ip", "netns", "add", name], capture_output=True, text=True)
    if made.returncode:
        return f"network namespaces cannot be made here: {made.stderr.strip()}"
    subprocess.run(["ip", "netns", "del", name], check=True)
    return None


class Namespaces:
    """Builds its `_hosts` on entering, and leaves none behind, even if the building fails."""

    def __enter__(self):
        try:
            self._build()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for host in self._hosts:
            host.end_processes()
            subprocess.run(["ip", "netns", "del", host.namespace], capture_output=True)


class Lab(Namespaces):
    def __enter__(self):
        tag = f"pg-{secrets.token_hex(4)}"
        self.client, self.router, self.server = self._hosts = [
            Host(f"{tag}-{end}") for end in "crs"
        ]
        return super().__enter__()

    def _build(self):
        for host in self._hosts:
            subprocess.run(["ip", "netns", "add", host.namespace], check=True)
            host.shell("ip link set lo up; echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad")
        self.router.shell(
            "cd /proc/sys/net; echo 1 > ipv4/ip_forward; echo 1 > ipv6/conf/all/forwarding\n"
            "echo 0 > ipv4/conf/all/rp_filter; echo 0 > ipv4/conf/default/rp_filter\n"
            "echo 0 > ipv4/icmp_ratelimit"
        )
        for net, (host, device) in enumerate([(self.client, "down"), (self.server, "up")], 1):
            self.router.shell(
                f"ip link add name {device} type veth peer name eth0 netns {host.namespace}\n"
                f"ip addr add 198.18.{net}.1/24 dev {device}\n"
                f"ip addr add 2001:db8:{net}::1/64 dev {device} nodad; ip link set dev {device} up"
            )
            host.shell(
                f"ip addr add 198.18.{net}.2/24 dev eth0\n"
                f"ip addr add 2001:db8:{net}::2/64 dev eth0 nodad; ip link set eth0 up\n"
                f"ip route add default via 198.18.{net}.1\n"
                f"ip -6 route add default via 2001:db8:{net}::1"
            )
        self.offload(False)

    def offload(self, on):
        """With it on, veth hands a shaper whole batches with one header each: 2.3 % too much."""
        for host in (self.client, self.server):
            host.shell(f"ethtool -K eth0 tx-udp-segmentation {'on' if on else 'off'}")

    def shape(self, mbps, burst_bytes=None, queue="latency 50ms", directions=DIRECTIONS):
        """An IP-layer rate, on the router: a sender would feel back-pressure instead of loss."""
        burst_bytes = burst_bytes or max(int(mbps * 625), 1600)  # 5 ms
        for device in directions:
            shaper = f"tbf rate {int(mbps * 1000)}kbit burst {burst_bytes} {queue}"
            self.router.shell(
                f"tc qdisc replace dev {device} root handle 1: stab overhead -14 {shaper}"
            )

    def filter(self, rule):
        """Add an nftables rule for forwarded packets."""
        self.router.shell(
            "nft add table inet lab\n"
            "nft 'add chain inet lab forward { type filter hook forward priority 0; }'\n"
            f"nft 'add rule inet lab forward {rule}'"
        )

    def lose(self, ratio):
        """Random loss of load-sized packets, before the shaper."""
        self.filter(f"meta length gt 400 numgen random mod 100000 lt {round(ratio * 100000)} drop")

    def police(self, mbps):
        """A rate limit with a burst of 10 ms and no queue, for 1250-byte packets."""
        for device in DIRECTIONS:
            limit = f"limit rate over {int(mbps * 100)}/second burst {max(int(mbps), 5)} packets"
            self.filter(f'oifname "{device}" meta length gt 400 {limit} drop')

    def delay(self, direction, delay_ms, every=1):
        """Delay one direction's packets. Delaying only every nth one reorders them."""
        tun, table = f"slow-{direction}", 100 + DIRECTIONS.index(direction)
        script = Path(__file__).with_name("delay_line.py")
        self.router.spawn(sys.executable, script, tun, delay_ms, every).wait_for_text("ready")
        self.router.shell(
            f"ip link set {tun} txqueuelen 10000 up; for family in -4 -6; do\n"
            f"ip $family route add default dev {tun} table {table}\n"
            f"ip $family rule add iif {'up' if direction == 'down' else 'down'} table {table}; done"
        )

    def masquerade(self, keeps_ports=False):
        """A NAT in front of the client that rewrites address and port."""
        ports = "" if keeps_ports else "fully-random"
        self.router.shell(
            "nft add table ip nat\n"
            "nft 'add chain ip nat out { type nat hook postrouting priority 100; }'\n"
            f"nft 'add rule ip nat out oifname \"up\" masquerade {ports}'"
        )


@contextmanager
def inside(host):
    """Sockets and threads that this thread makes in the block belong to the host's namespace."""
    libc = ctypes.CDLL(None, use_errno=True)
    home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
    away = os.open(f"/run/netns/{host.namespace}", os.O_RDONLY)
    try:
        assert libc.setns(away, _CLONE_NEWNET) == 0
        yield
    finally:
        assert libc.setns(home, _CLONE_NEWNET) == 0
        os.close(home)
        os.close(away)
