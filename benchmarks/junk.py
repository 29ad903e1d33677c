"""Datagrams that a server must drop. As a program, it sends them to the lab's server.

Usage: python -m benchmarks.junk PER_SECOND MOST_SECONDS. SIGTERM ends it sooner.
"""

import json
import random
import signal
import socket
import sys
import time

from pathgauge.protocols.udpstp.channel import Channel, Credentials
from pathgauge.protocols.udpstp.messages import CONTROL_PORT, Setup
from tests.rigs.lab import SERVER


def setup_request(key, unix_s, **fields):
    channel = Channel("client", Credentials(1, 0, unix_s), key.encode())
    usual = {"version": channel.version, "test_id": random.randrange(1, 2**16)}
    return channel.seal(Setup(**usual | fields), unix_s)


def junk_mix():
    """Half cost the server an HMAC, and a quarter have times that no cache of keys can hold."""
    now_s = int(time.time())
    return [
        *(setup_request("a-wrong-key", now_s + ahead_s) for ahead_s in (-2, -1, 1, 2)),
        *(setup_request("a-wrong-key", random.randrange(now_s - 60)) for _ in range(2)),
        random.randbytes(56),
        random.randbytes(random.choice((0, 1, 55, 57, 1400))),
    ]


def send(per_s, most_s):
    stopping = []
    signal.signal(signal.SIGTERM, lambda *_: stopping.append(True))
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.connect((SERVER, CONTROL_PORT))
        print("sending", file=sys.stderr, flush=True)
        began_s, sent = time.monotonic(), 0
        mix, mixed_s = junk_mix(), 0.0
        while not stopping and (elapsed_s := time.monotonic() - began_s) < most_s:
            if elapsed_s > mixed_s + 0.005:  # signing each one would take a core from the server
                mix, mixed_s = junk_mix(), elapsed_s
            while sent < elapsed_s * per_s:
                sock.send(mix[sent % len(mix)])
                sent += 1
            time.sleep(0.001)
    print(json.dumps({"sent": sent, "seconds": time.monotonic() - began_s}))


if __name__ == "__main__":
    send(*map(float, sys.argv[1:]))
