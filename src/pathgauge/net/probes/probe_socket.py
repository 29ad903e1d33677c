"""A connected socket for probes, on which the kernel stamps departures as well as arrivals."""

import errno
import socket
import struct
from contextlib import suppress

from pathgauge.base.errors import PathgaugeError
from pathgauge.host import sockets
from pathgauge.host.addresses import Address, with_port
from pathgauge.host.envelope import ask_for_envelopes
from pathgauge.host.system import LINUX, SO, timestamp_ns, try_option
from pathgauge.metrics.probes.entries import Probes

# From Linux's headers. The stamp is taken on entering the interface's queue, so that a queue on
# this host counts as part of the path.
_TX_SCHED, _SOFTWARE, _OPT_TSONLY = 1 << 8, 1 << 4, 1 << 11
# ICMP_FILTER and ICMP6_FILTER: a set bit blocks that type. Echo replies are types 0 and 129.
_ECHO_REPLIES_ONLY = (
    (255, 1, struct.pack("@i", ~1)),
    (socket.IPPROTO_ICMPV6, 1, struct.pack("@8i", -1, -1, -1, -1, ~2, -1, -1, -1)),
)
_TIMESPECS_IN_A_STAMP = 3  # the first is the software one
# Windows has no ping sockets, and a Linux before 3.11 has none for IPv6.
_NO_SUCH_SOCKET = (errno.EPROTONOSUPPORT, errno.ESOCKTNOSUPPORT, errno.EPROTOTYPE)


def _icmp_socket(family: int) -> socket.socket:
    protocol = socket.IPPROTO_ICMPV6 if family == socket.AF_INET6 else socket.IPPROTO_ICMP
    for kind in (socket.SOCK_DGRAM, socket.SOCK_RAW):
        try:
            sock = socket.socket(family, kind, protocol)
        except OSError as error:
            if isinstance(error, PermissionError) or error.errno in _NO_SUCH_SOCKET:
                continue
            raise
        if LINUX and kind == socket.SOCK_RAW:  # else it reads all the peer's ICMP
            try_option(sock, *_ECHO_REPLIES_ONLY[family == socket.AF_INET6])
        return sock
    hint = (
        'Allow ping sockets with `sysctl net.ipv4.ping_group_range="0 2147483647"`, or run as root.'
        if LINUX
        else "Run it as an administrator."
    )
    raise PathgaugeError("icmp_not_permitted", "This user may not send ICMP.", hint)


def open_probe_socket(
    probes: Probes,
    peer: Address,
    interface: str | None,
    source_address: str | None,
    joins_port: bool = False,
) -> socket.socket:
    """A run's further streams join the source port of its first, which no other run then can."""
    is_icmp = probes.protocol == "icmp"
    sock = _icmp_socket(peer.family) if is_icmp else socket.socket(peer.family, socket.SOCK_DGRAM)
    with sockets.closed_on_error(sock):
        sock.setblocking(False)
        sockets.set_probe_headers(sock, probes.hop_limit)
        sockets.mark(sock, probes.dscp << 2)
        sockets.ask_for_buffers(sock)
        ask_for_envelopes(sock)
        if LINUX:
            wanted = _TX_SCHED | _SOFTWARE | _OPT_TSONLY
            try_option(sock, socket.SOL_SOCKET, SO.timestamping, wanted)
        sockets.bind_interface(sock, interface)
        if joins_port:
            sockets.share_port(sock)
        try:
            sockets.bind_source(sock, source_address, probes.source_port or 0)
        except OSError as error:
            taken = error.errno == errno.EADDRINUSE
            hint = "Give --source an address on which it is free." if taken else "Run as root."
            message = f"Cannot send from port {probes.source_port}: {error.strerror}."
            raise PathgaugeError("cannot_listen", message, hint) from None
        if probes.source_port and probes.protocol != "dns":
            sockets.share_port(sock)
        sock.connect(with_port(peer.sockaddr, 0) if is_icmp else peer.sockaddr)
    return sock


def departures_ns(sock: socket.socket) -> list[int]:
    """The wall-clock stamps that the kernel has queued since the last call."""
    stamps_ns: list[int] = []
    with suppress(OSError):
        while LINUX:
            for level, kind, value in sock.recvmsg(0, 512, socket.MSG_ERRQUEUE)[1]:
                if (level, kind) == (socket.SOL_SOCKET, SO.timestamping):
                    stamps_ns.append(timestamp_ns(value[: len(value) // _TIMESPECS_IN_A_STAMP]))
    return stamps_ns
