"""Reads a datagram with what the kernel knows of it: arrival time, marking, and earlier drops."""

import socket
import sys
from typing import Any

from msgspec import Struct

from pathgauge.host import clock
from pathgauge.host.system import LINUX, SO, timestamp_ns, try_option

MAX_DATAGRAM_BYTES = 65_536
_CONTROL_BYTES = 256  # room for all the ancillary data that we ask for

_FRAGMENT_SIZES = (socket.IPPROTO_IP, 25), (41, 77)  # IP_RECVFRAGSIZE and IPV6_RECVFRAGSIZE


class Envelope(Struct):
    datagram: bytes
    source: Any
    wall_ns: int  # the kernel's timestamp, else the time of reading
    traffic_class: int | None = None
    kernel_drops: int = 0  # since the socket was opened
    is_fragmented: bool = False  # known only after `ask_for_fragments`


def ask_for_envelopes(sock: socket.socket) -> None:
    if not LINUX:
        return
    try_option(sock, socket.SOL_SOCKET, SO.timestampns, 1)
    try_option(sock, socket.SOL_SOCKET, SO.rxq_ovfl, 1)
    if sock.family == socket.AF_INET6:
        try_option(sock, socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)
    else:
        try_option(sock, socket.IPPROTO_IP, socket.IP_RECVTOS, 1)


def ask_for_fragments(sock: socket.socket) -> bool:
    """Returns whether the system will tell which datagrams it has put together."""
    return LINUX and try_option(sock, *_FRAGMENT_SIZES[sock.family == socket.AF_INET6], 1)


def receive(sock: socket.socket) -> Envelope:
    """One datagram. Raises BlockingIOError when there is none, OSError for an ICMP error."""
    if not LINUX:
        return Envelope(*sock.recvfrom(MAX_DATAGRAM_BYTES), clock.wall_ns())
    datagram, items, _, source = sock.recvmsg(MAX_DATAGRAM_BYTES, _CONTROL_BYTES)
    envelope = Envelope(datagram, source, 0)
    for level, kind, value in items:
        if (level, kind) in _FRAGMENT_SIZES:
            envelope.is_fragmented = True
        elif level != socket.SOL_SOCKET:
            envelope.traffic_class = int.from_bytes(value, sys.byteorder)
        elif kind == SO.timestampns:
            envelope.wall_ns = timestamp_ns(value)
        elif kind == SO.rxq_ovfl:
            envelope.kernel_drops = int.from_bytes(value, sys.byteorder)
    envelope.wall_ns = envelope.wall_ns or clock.wall_ns()
    return envelope
