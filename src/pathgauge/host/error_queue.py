"""Reads the ICMP errors that Linux queues for a socket's own packets. This needs no privilege."""

import socket
import struct
import sys
from typing import Any, NamedTuple

from pathgauge.host import clock
from pathgauge.host.system import SO, timestamp_ns, try_option

# From ip(7) and ipv6(7). Python's socket module lacks some of them.
_IP_RECVERR, _IPV6_RECVERR, _IP_RECVTTL = 11, 25, 12
_EXTENDED_ERROR = struct.Struct("=IBBBxII")  # errno, origin, type, code, info and data
_ICMP_ORIGINS = (2, 3)
_QUOTE_BYTES = 1280  # no ICMP error is longer (RFC 4443 §2.4)
_CONTROL_BYTES = 512


class QueuedError(NamedTuple):
    type: int
    code: int
    sender: str
    quote: bytes
    wall_ns: int
    hop_limit: int | None
    info: int  # the MTU, if the packet was too big


def ask_for_hop_limits(sock: socket.socket) -> None:
    if sock.family == socket.AF_INET6:
        try_option(sock, socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, 1)
    else:
        try_option(sock, socket.IPPROTO_IP, _IP_RECVTTL, 1)


def hop_limit_item(family: int, hop_limit: int) -> tuple[int, int, bytes]:
    """Sets the hop limit of one packet, so that a probe can share another flow's socket."""
    value = hop_limit.to_bytes(4, sys.byteorder)
    if family == socket.AF_INET6:
        return socket.IPPROTO_IPV6, socket.IPV6_HOPLIMIT, value
    return socket.IPPROTO_IP, socket.IP_TTL, value


def stamps_in(items: list[tuple[int, int, Any]]) -> tuple[int, int | None]:
    """The wall time and the hop limit with which a packet arrived."""
    found = {(level, kind): value for level, kind, value in items}
    stamp = found.get((socket.SOL_SOCKET, SO.timestampns))
    limit = found.get((socket.IPPROTO_IP, socket.IP_TTL))
    limit = limit or found.get((socket.IPPROTO_IPV6, socket.IPV6_HOPLIMIT))
    wall_ns = timestamp_ns(stamp) if stamp else clock.wall_ns()
    return wall_ns, int.from_bytes(limit, sys.byteorder) if limit else None


def icmp_error_in(items: list[tuple[int, int, Any]], quote: bytes) -> QueuedError | None:
    """None for the other things in an error queue, such as this host's own errors."""
    kinds = (socket.IPPROTO_IP, _IP_RECVERR), (socket.IPPROTO_IPV6, _IPV6_RECVERR)
    for level, kind, value in items:
        if (level, kind) not in kinds:
            continue
        _, origin, icmp_type, code, info, _ = _EXTENDED_ERROR.unpack_from(value)
        if origin in _ICMP_ORIGINS:
            offender = value[_EXTENDED_ERROR.size :]  # a sockaddr
            if level == socket.IPPROTO_IPV6:
                sender = socket.inet_ntop(socket.AF_INET6, offender[8:24])
            else:
                sender = socket.inet_ntop(socket.AF_INET, offender[4:8])
            return QueuedError(icmp_type, code, sender, quote, *stamps_in(items), info)
    return None


def read_error(sock: socket.socket) -> QueuedError | None:
    """Raises BlockingIOError when the queue is empty."""
    quote, items, _, _ = sock.recvmsg(_QUOTE_BYTES, _CONTROL_BYTES, socket.MSG_ERRQUEUE)
    return icmp_error_in(items, quote)
