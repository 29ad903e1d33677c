"""A real TCP transfer through the emulated link, captured at both of its ends."""

import re
import signal
import sys
from collections import Counter
from typing import NamedTuple

from tests.rigs.emulator import EmulatedLink
from tests.rigs.lab import SERVER

_SENDER = """
import socket, sys
with socket.create_server(("", 8080)) as listener:
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, sys.argv[2].encode())
    print("ready", flush=True)
    with listener.accept()[0] as sock:
        sock.recv(10)
        sock.sendall(bytes(int(sys.argv[1])))
        sock.shutdown(socket.SHUT_WR)
        sock.recv(10)
"""
_RECEIVER = f"""
import socket, time
with socket.create_connection(("{SERVER}", 8080), 50) as sock:
    sock.sendall(b"get")
    while sock.recv(1 << 20):
        pass
time.sleep(0.5)
"""


class Transfer(NamedTuple):
    at_client: object  # the paths of the two captures
    at_server: object
    dropped: int  # packets with payload that left one end and never reached the other
    least_ping_s: float  # of the idle link, whose emulation adds about 1 ms


def download(folder, down, up, size_bytes, control="cubic", settings=""):
    """`settings` is a shell script for both hosts."""
    paths = folder / "client.pcap", folder / "server.pcap"
    with EmulatedLink(down, up) as link:
        pings = link.client.run("ping", "-qc", 20, "-i", 0.02, SERVER).stdout
        least_s, captures = float(re.search(r"= ([\d.]+)/", pings)[1]) / 1000, []
        for host, device, path in zip(
            (link.client, link.server), ("up", "down"), paths, strict=True
        ):
            host.shell(settings or "true")
            flags = ("-i", device, "-s", 128, "-B", 16384, "--immediate-mode", "-Z", "root")
            captures.append(
                host.spawn("tcpdump", *flags, "-w", path, "tcp").wait_for_text("listening")
            )
        link.server.spawn(sys.executable, "-c", _SENDER, size_bytes, control).wait_for_text("ready")
        assert link.client.run(sys.executable, "-c", _RECEIVER).code == 0
        for capture in captures:
            capture.signal(signal.SIGINT)
            assert "\n0 packets dropped" in capture.wait().stderr
        near, far = (_packets_with_payload(link.client, path) for path in paths)
    return Transfer(*paths, (near - far).total() + (far - near).total(), least_s)


def _packets_with_payload(host, path):
    """By tcpdump's reading of the file, and so independent of ours."""
    lines = host.run("tcpdump", "-tnSr", path).stdout.splitlines()
    return Counter(line for line in lines if not line.endswith("length 0"))
