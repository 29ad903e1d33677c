"""Lets a router of the row follow each UDP probe with ICMPv4 errors that a tracer must not use.

Usage: forged_answers.py CLIENT. It answers the probes that expire at this router.
"""

import socket
import sys

from pathgauge.base.checksum import internet_checksum

ETH_P_IP, TIME_EXCEEDED = 0x0800, 11
HEADERS_BYTES = 28  # of IP and UDP


def time_exceeded(quote):
    checksum = internet_checksum(bytes([TIME_EXCEEDED, 0]) + quote)
    return bytes([TIME_EXCEEDED, 0]) + checksum.to_bytes(2) + bytes(4) + quote


if __name__ == "__main__":
    with (
        socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ETH_P_IP)) as tap,
        socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP) as icmp,
    ):
        tap.bind(("down", ETH_P_IP))
        tap.settimeout(60)
        print("ready", flush=True)
        while packet := tap.recv(2048):
            if (packet[8], packet[9]) == (1, socket.IPPROTO_UDP):
                cut_short = packet[: HEADERS_BYTES + 2]
                foreign = packet[:HEADERS_BYTES] + b"another program."
                for quote in (cut_short, foreign):
                    icmp.sendto(time_exceeded(quote), (sys.argv[1], 0))
