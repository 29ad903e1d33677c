"""Cuts the quote of each ICMPv4 error that is routed into a tun device, as some routers do.

Usage: short_quotes.py DEVICE BYTES. That many bytes are left after the quoted IP header.
"""

import fcntl
import os
import select
import struct
import sys

from pathgauge.base.checksum import internet_checksum

TUNSETIFF, IFF_TUN_NO_PI = 0x400454CA, 0x1001
IDLE_LIFETIME_S = 600
IP_BYTES, ICMP_BYTES = 20, 8


def _with_checksum(data, at):
    blank = data[:at] + bytes(2) + data[at + 2 :]
    return data[:at] + internet_checksum(blank + bytes(len(blank) % 2)).to_bytes(2) + data[at + 2 :]


def shortened(packet, quoted_bytes):
    if (packet[0], packet[9]) != (0x45, 1) or packet[IP_BYTES] not in (3, 11):
        return packet
    message = _with_checksum(packet[IP_BYTES:][: ICMP_BYTES + IP_BYTES + quoted_bytes], 2)
    header = packet[:2] + (IP_BYTES + len(message)).to_bytes(2) + packet[4:IP_BYTES]
    return _with_checksum(header, 10) + message


if __name__ == "__main__":
    tun = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tun, TUNSETIFF, struct.pack("16sH", sys.argv[1].encode(), IFF_TUN_NO_PI))
    print("ready", flush=True)
    while select.select([tun], [], [], IDLE_LIFETIME_S)[0]:
        os.write(tun, shortened(os.read(tun, 65536), int(sys.argv[2])))
