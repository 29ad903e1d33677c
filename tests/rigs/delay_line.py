"""Holds each packet routed into a tun device for a while, for kernels without netem.

Usage: delay_line.py DEVICE DELAY_MS EVERY_NTH. It delays every nth packet, and passes the rest.
"""

import fcntl
import heapq
import os
import select
import struct
import sys
import time
from contextlib import suppress
from itertools import count

TUNSETIFF, IFF_TUN_NO_PI = 0x400454CA, 0x1001
LIFETIME_S = 600


def main(device, delay_s, every):
    tun = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(tun, TUNSETIFF, struct.pack("16sH", device.encode(), IFF_TUN_NO_PI))
    print("ready", flush=True)
    held, numbers, until_s = [], count(1), time.monotonic() + LIFETIME_S
    while (now_s := time.monotonic()) < until_s:
        if select.select([tun], [], [], max(0, held[0][0] - now_s) if held else 1)[0]:
            packet, number = os.read(tun, 65536), next(numbers)
            due_s = time.monotonic() + (0 if number % every else delay_s)
            heapq.heappush(held, (due_s, number, packet))
        while held and held[0][0] <= time.monotonic():
            with suppress(OSError):
                os.write(tun, heapq.heappop(held)[2])


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]) / 1000, int(sys.argv[3]))
