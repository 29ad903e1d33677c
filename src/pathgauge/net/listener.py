"""A server's port: every reply leaves from the address that the peer asked for."""

import asyncio
import errno
import socket
import struct
import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from msgspec import Struct

from pathgauge.base.errors import PathgaugeError
from pathgauge.host.addresses import Address, look_up, with_port
from pathgauge.host.clock import wall_ns
from pathgauge.host.envelope import ask_for_envelopes
from pathgauge.host.sockets import closed_on_error, open_socket, set_probe_headers
from pathgauge.host.system import LINUX, SO, timestamp_ns, try_option

_IP_PKTINFO = 8  # on Linux, whatever the processor
_IN_PKTINFO = struct.Struct("@i4s4s")  # interface, local address, the header's destination
_MAX_DATAGRAM_BYTES = 9216  # a longer one is cut short, and so fails every length check
_CONTROL_BYTES = 256  # room for all the ancillary data that we ask for
_READS_PER_TURN = 64  # then timers and running tests get their turn
# Holds about 5,000 requests. A server that falls behind should drop some, since clients retry.
# With a longer queue, every answer would come after its client had given up.
_BUFFER_BYTES = 2 * 1024 * 1024
HOP_LIMIT = 255  # of a reflector's replies, and reported if an arrival's is unknown (RFC 5357 §4.2)
_IP_RECVTTL = 12  # from Linux's headers
_STAMP = socket.SOL_SOCKET, SO.timestampns
_IPV6_HOPLIMIT = getattr(socket, "IPV6_HOPLIMIT", None)  # a Python on macOS may lack it
_HOP_LIMITS = (socket.IPPROTO_IP, socket.IP_TTL), (socket.IPPROTO_IPV6, _IPV6_HOPLIMIT)
_MARKINGS = (socket.IPPROTO_IP, socket.IP_TOS), (socket.IPPROTO_IPV6, socket.IPV6_TCLASS)

Item = tuple[int, int, bytes]  # of ancillary data


class Arrival(Struct):
    datagram: bytes
    source: tuple[Any, ...]
    items: list[Item]


class Listener:
    def __init__(self, sock: socket.socket, handle: Callable[["Listener", Arrival], None]) -> None:
        self.socket = sock
        self._handle = handle
        self._last_info = b""
        self._last_reply_items: list[Item] | None = None
        self._bound: tuple[Any, ...] = sock.getsockname()
        self._is_ipv6 = sock.family == socket.AF_INET6
        self._loop = asyncio.get_running_loop()
        self._last_items: list[tuple[int, int, bytes]] = []
        self._last_destination: tuple[Any, ...] | None = self._bound
        if LINUX:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
            for unused in (SO.timestampns, SO.rxq_ovfl):
                try_option(sock, socket.SOL_SOCKET, unused, 0)
            if self._is_ipv6:
                self._info = socket.IPPROTO_IPV6, socket.IPV6_PKTINFO
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
            else:
                self._info = socket.IPPROTO_IP, _IP_PKTINFO
                sock.setsockopt(*self._info, 1)
        self._loop.add_reader(sock, self._read)

    def close(self) -> None:
        self._loop.remove_reader(self.socket)
        self.socket.close()

    def destination(self, arrival: Arrival) -> tuple[Any, ...] | None:
        """Our address that the peer asked for, or None if it was a broadcast or multicast one."""
        if arrival.items != self._last_items:  # cached, so that a flood costs little
            self._last_items = arrival.items
            self._last_destination = self._parse_destination(self._packet_info(arrival))
        return self._last_destination

    def _parse_destination(self, info: bytes | None) -> tuple[Any, ...] | None:
        if info is None:
            return self._bound
        if not self._is_ipv6:
            _, local, asked = _IN_PKTINFO.unpack(info)
            return (socket.inet_ntoa(asked), self._bound[1]) if local == asked else None
        link_local = info[0] == 0xFE and info[1] & 0xC0 == 0x80
        scope = int.from_bytes(info[16:], sys.byteorder) if link_local else 0
        host = socket.inet_ntop(socket.AF_INET6, info[:16])
        return None if info[0] == 0xFF else (host, self._bound[1], 0, scope)

    def reply_items(self, arrival: Arrival) -> list[Item] | None:
        """Ancillary data that sends a reply from the address that the peer used.

        It is None if that address was a broadcast or multicast one.
        """
        info = self._packet_info(arrival)
        if info is None:
            return []
        if info != self._last_info:
            # Without the interface, so that routing picks the way back.
            source = info[:16] + bytes(4) if self._is_ipv6 else bytes(4) + info[4:]
            self._last_info = info
            self._last_reply_items = [(*self._info, source)] if self.destination(arrival) else None
        return self._last_reply_items

    def send(self, datagram: bytes | bytearray, items: list[Item], peer: tuple[Any, ...]) -> None:
        try:
            if items:
                self.socket.sendmsg([datagram], items, 0, peer)
            else:
                self.socket.sendto(datagram, peer)
        except OSError:
            pass  # as if it were lost on the way

    def reply(self, arrival: Arrival, datagram: bytes) -> None:
        self.send(datagram, self.reply_items(arrival) or [], arrival.source)

    def _packet_info(self, arrival: Arrival) -> bytes | None:
        for level, kind, value in arrival.items:
            if (level, kind) == self._info:
                return value
        return None

    def _read(self) -> None:
        for _ in range(_READS_PER_TURN):
            try:
                if LINUX:
                    datagram, items, _, source = self.socket.recvmsg(
                        _MAX_DATAGRAM_BYTES, _CONTROL_BYTES
                    )
                else:
                    (datagram, source), items = self.socket.recvfrom(_MAX_DATAGRAM_BYTES), []
            except OSError:
                return
            self._handle(self, Arrival(datagram, source, items))


def prepare_reflector(sock: socket.socket) -> None:
    """Call it once the socket has its Listener."""
    set_probe_headers(sock, HOP_LIMIT)
    ask_for_envelopes(sock)
    if LINUX and sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, 1)
    elif LINUX:
        sock.setsockopt(socket.IPPROTO_IP, _IP_RECVTTL, 1)


def marking_items(family: int, traffic_class: int) -> list[Item]:
    """The ancillary data that gives one packet its DSCP and ECN."""
    value = traffic_class.to_bytes(4, sys.byteorder)
    return [(*_MARKINGS[family == socket.AF_INET6], value)] if traffic_class else []


def stamps_of(arrival: Arrival) -> tuple[int, int, int | None]:
    """A probe's arrival time, its hop limit, and its traffic class if the system tells it."""
    arrival_ns, hop_limit, marking = 0, HOP_LIMIT, None
    for level, kind, value in arrival.items:
        if (level, kind) == _STAMP:
            arrival_ns = timestamp_ns(value)
        elif (level, kind) in _HOP_LIMITS:
            hop_limit = int.from_bytes(value, sys.byteorder)
        elif (level, kind) in _MARKINGS:
            marking = int.from_bytes(value, sys.byteorder)
    return arrival_ns or wall_ns(), hop_limit, marking


def bind_port(
    bind: str | None, port: int, hop_limit: int, interface: str | None
) -> list[socket.socket]:
    """A socket for each address of `bind`, or one for each family. Port 0 picks a free one."""
    if bind is None:
        addresses = [Address(socket.AF_INET, ("0.0.0.0", 0)), Address(socket.AF_INET6, ("::", 0))]
    else:
        addresses = look_up(bind.strip("[]"), port, None)
    sockets: list[socket.socket] = []
    with ExitStack() as on_error:
        for address in addresses:
            wanted = Address(address.family, with_port(address.sockaddr, port))
            if sock := _bind(wanted, hop_limit, interface, optional=bool(sockets)):
                sockets.append(on_error.enter_context(sock))
                port = sock.getsockname()[1]
        on_error.pop_all()
    return sockets


def _bind(
    address: Address, hop_limit: int, interface: str | None, optional: bool
) -> socket.socket | None:
    try:
        with closed_on_error(open_socket(address.family, hop_limit, interface)) as sock:
            sock.bind(address.sockaddr)
    except OSError as error:
        if optional and error.errno in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL):
            return None  # a host without IPv6
        hint = {
            errno.EADDRINUSE: "Stop the program that holds the port, or choose another port.",
            errno.EACCES: "A port under 1024 needs CAP_NET_BIND_SERVICE; or choose a higher one.",
        }.get(error.errno or 0, "Give --bind one of this host's own addresses.")
        message = f"Cannot listen on {address}: {error.strerror}."
        raise PathgaugeError("cannot_listen", message, hint) from None
    return sock
