"""Reads a datagram with what the kernel knows of it: arrival time, marking, and earlier drops."""

import socket
import struct
import sys
import time
from contextlib import suppress
from typing import Any

from msgspec import Struct

from pathgauge.units import NS_PER_S

LINUX = sys.platform == "linux"
MAX_DATAGRAM_BYTES = 65_536

# From Linux's headers: Python's socket module lacks them.
SO_TIMESTAMPNS = 35
_SO_RXQ_OVFL = 40
_TIMESPEC = struct.Struct("@ll")
_CONTROL_BYTES = 256


class Envelope(Struct):
    datagram: bytes
    source: Any
    wall_ns: int  # the kernel's timestamp, else the time of reading
    traffic_class: int | None = None
    kernel_drops: int = 0  # since the socket was opened


def ask_for_envelopes(sock: socket.socket) -> None:
    if not LINUX:
        return
    sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    sock.setsockopt(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1)
    with suppress(OSError):
        if sock.family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)
        else:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)


def receive(sock: socket.socket) -> Envelope:
    """One datagram. Raises BlockingIOError when there is none, OSError for an ICMP error."""
    if not LINUX:
        return Envelope(*sock.recvfrom(MAX_DATAGRAM_BYTES), time.time_ns())
    datagram, items, _, source = sock.recvmsg(MAX_DATAGRAM_BYTES, _CONTROL_BYTES)
    envelope = Envelope(datagram, source, 0)
    for level, kind, value in items:
        if level != socket.SOL_SOCKET:
            envelope.traffic_class = int.from_bytes(value, sys.byteorder)
        elif kind == SO_TIMESTAMPNS:
            seconds, nanoseconds = _TIMESPEC.unpack(value)
            envelope.wall_ns = seconds * NS_PER_S + nanoseconds
        elif kind == _SO_RXQ_OVFL:
            envelope.kernel_drops = int.from_bytes(value, sys.byteorder)
    envelope.wall_ns = envelope.wall_ns or time.time_ns()
    return envelope
