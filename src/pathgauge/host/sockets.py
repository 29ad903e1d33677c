"""UDP sockets with the options that a measurement needs."""

import errno
import random
import socket
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pathgauge.base.errors import OptionError, PathgaugeError
from pathgauge.host.addresses import is_unicast, look_up, with_port
from pathgauge.host.envelope import ask_for_envelopes
from pathgauge.host.system import LINUX, MACOS, SO, WINDOWS, try_option
from pathgauge.metrics.capacity.analysis.caveats import WANTED_BUFFER_BYTES
from pathgauge.metrics.capacity.load import IPV4_HEADER_BYTES, IPV6_HEADER_BYTES

# As (IPv4, IPv6). Python's socket module lacks them, and they are the same on every processor.
_MTU_DISCOVER = (10, 23)
_RECEIVE_ERRORS = (11, 25)
_PATH_MTU = (14, 24)
_FRAGMENT_IF_NEEDED, _DONT_FRAGMENT, _IGNORE_PATH_MTU = 1, 2, 3
_IPV6_AUTOFLOWLABEL = 70
_WINDOWS_DONT_FRAGMENT = (14, 14)  # from ws2ipdef.h
_MACOS_DONT_FRAGMENT = (28, 62)  # from netinet/in.h and netinet6/in6.h

_SEND_BUFFER_BYTES = 4 * 1024 * 1024  # room for a queue on this host to show as delay
_MIN_BUFFER_BYTES = 65_536  # systems give about this much by default, so asking for less is useless
# Often enough to keep a NAT's mapping. A peer that has gone is noticed within a minute.
_KEEP_ALIVE = {"TCP_KEEPIDLE": 20, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 8}


def _ip_option(sock: socket.socket, options: tuple[int, int]) -> tuple[int, int]:
    if sock.family == socket.AF_INET6:
        return socket.IPPROTO_IPV6, options[1]
    return socket.IPPROTO_IP, options[0]


def header_bytes(family: int) -> int:
    return IPV6_HEADER_BYTES if family == socket.AF_INET6 else IPV4_HEADER_BYTES


@contextmanager
def closed_on_error(sock: socket.socket) -> Iterator[socket.socket]:
    try:
        yield sock
    except BaseException:
        sock.close()
        raise


def open_socket(
    family: int, hop_limit: int, interface: str | None = None, source_address: str | None = None
) -> socket.socket:
    """Non-blocking, with Don't Fragment (RFC 9946 §5), kernel timestamps and large buffers."""
    with closed_on_error(socket.socket(family, socket.SOCK_DGRAM)) as sock:
        sock.setblocking(False)
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        set_hop_limit(sock, hop_limit)
        if LINUX:
            try_option(sock, *_ip_option(sock, _MTU_DISCOVER), _DONT_FRAGMENT)
        elif WINDOWS or MACOS:
            options = _WINDOWS_DONT_FRAGMENT if WINDOWS else _MACOS_DONT_FRAGMENT
            try_option(sock, *_ip_option(sock, options), 1)
        ask_for_envelopes(sock)
        ask_for_buffers(sock)
        bind_interface(sock, interface)
        bind_source(sock, source_address)
    return sock


def set_probe_headers(sock: socket.socket, hop_limit: int) -> None:
    """RFC 8912 §4.2.2 fixes the hop limit, and a flow label of 0. A large probe may be fragmented."""
    set_hop_limit(sock, hop_limit)
    if LINUX:
        try_option(sock, *_ip_option(sock, _MTU_DISCOVER), _FRAGMENT_IF_NEEDED)
    fix_flow_label(sock)


def set_hop_limit(sock: socket.socket, hop_limit: int) -> None:
    sock.setsockopt(*_ip_option(sock, (socket.IP_TTL, socket.IPV6_UNICAST_HOPS)), hop_limit)


def fix_flow_label(sock: socket.socket) -> None:
    if LINUX and sock.family == socket.AF_INET6:
        try_option(sock, socket.IPPROTO_IPV6, _IPV6_AUTOFLOWLABEL, 0)


def ask_for_buffers(sock: socket.socket) -> None:
    _ask_for_buffer(sock, socket.SO_RCVBUF, SO.rcvbufforce, WANTED_BUFFER_BYTES)
    _ask_for_buffer(sock, socket.SO_SNDBUF, SO.sndbufforce, _SEND_BUFFER_BYTES)


def set_buffers(sock: socket.socket, size_bytes: int) -> None:
    """Override our buffer sizes, within the system's limit. 0 means the system's default."""
    with suppress(OSError), socket.socket(sock.family, socket.SOCK_DGRAM) as fresh:
        for option, receiving in ((socket.SO_RCVBUF, True), (socket.SO_SNDBUF, False)):
            sock.setsockopt(socket.SOL_SOCKET, option, size_bytes or buffer_bytes(fresh, receiving))


def _ask_for_buffer(sock: socket.socket, option: int, forced_option: int, size_bytes: int) -> None:
    if LINUX and try_option(sock, socket.SOL_SOCKET, forced_option, size_bytes):
        return  # with CAP_NET_ADMIN, which may pass the system's limit
    # Linux cuts the size to its limit; other systems refuse it.
    while size_bytes > _MIN_BUFFER_BYTES and not try_option(
        sock, socket.SOL_SOCKET, option, size_bytes
    ):
        size_bytes //= 2


def bind_interface(sock: socket.socket, interface: str | None) -> None:
    if interface is None:
        return
    try:
        socket.if_nametoindex(interface)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
    except (OSError, ValueError, AttributeError):
        names = ", ".join(name for _, name in socket.if_nameindex())
        hint = f"It needs Linux, and one of: {names}."
        raise OptionError("interface", f"cannot be {interface!r}", hint) from None


def bind_source(sock: socket.socket, source_address: str | None, port: int = 0) -> None:
    if source_address is None:
        if port:
            sock.bind(("", port))
        return
    try:
        version = 6 if sock.family == socket.AF_INET6 else 4
        sock.bind(look_up(source_address, port, version, socket.AI_NUMERICHOST)[0].sockaddr)
        if not is_unicast(sock.getsockname()[0]):  # RFC 9946 §6
            raise OSError
    except (OSError, PathgaugeError) as error:
        if getattr(error, "errno", None) in (errno.EADDRINUSE, errno.EACCES):
            raise  # the port is the problem, not the address
        hint = "Give one of this host's own addresses, of the same family as the peer's."
        raise OptionError("source_address", f"cannot be {source_address!r}", hint) from None


def bind_within(
    sock: socket.socket, address: tuple[Any, ...], span: tuple[int, int] | None, wished: int = 0
) -> None:
    """To a free port of the range: the wished one if it can, or else one at random."""
    ports = range(span[0], span[1] + 1) if span else range(1)
    first = ports.index(wished) if wished in ports else random.SystemRandom().randrange(len(ports))
    for step in range(len(ports)):
        try:
            return sock.bind(with_port(address, ports[(first + step) % len(ports)]))
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
    raise OSError(errno.EADDRINUSE, "every one is in use")


def share_port(sock: socket.socket) -> None:
    try_option(sock, socket.SOL_SOCKET, socket.SO_REUSEPORT if MACOS else socket.SO_REUSEADDR, 1)


def keep_alive(sock: socket.socket) -> None:
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEP_ALIVE.items():
        if hasattr(socket, name):
            try_option(sock, socket.IPPROTO_TCP, getattr(socket, name), value)


def buffer_bytes(sock: socket.socket, receiving: bool) -> int:
    granted = sock.getsockopt(
        socket.SOL_SOCKET, socket.SO_RCVBUF if receiving else socket.SO_SNDBUF
    )
    return granted // 2 if LINUX else granted  # Linux reports double, for its bookkeeping


def mark(sock: socket.socket, traffic_class: int) -> None:
    if traffic_class and not WINDOWS:
        set_traffic_class(sock, traffic_class)


def set_traffic_class(sock: socket.socket, traffic_class: int) -> None:
    sock.setsockopt(*_ip_option(sock, (socket.IP_TOS, socket.IPV6_TCLASS)), traffic_class)


def check_can_mark(value: int | None, option: str = "dscp") -> None:
    """Windows accepts the option, and then sends the packets unmarked."""
    if value and WINDOWS:
        hint = "Windows lets only a QoS policy mark packets. Leave the option out."
        raise OptionError(option, f"cannot be {value} on Windows", hint)


def report_icmp_errors(sock: socket.socket, wanted: bool) -> None:
    """Lets an unconnected socket learn of a closed port. Switching it off clears those queued."""
    if LINUX:
        try_option(sock, *_ip_option(sock, _RECEIVE_ERRORS), wanted)


def ignore_path_mtu(sock: socket.socket) -> None:
    """On Linux: never fragment, and send whatever the link carries, despite what ICMP has said."""
    sock.setsockopt(*_ip_option(sock, _MTU_DISCOVER), _IGNORE_PATH_MTU)


def link_mtu_bytes(sock: socket.socket, most_bytes: int) -> int:
    """On Linux: the MTU of the link by which a connected socket sends, up to `most_bytes`."""
    device = sock.getsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, 16).rstrip(b"\0")

    def is_too_large(packet_bytes: int) -> bool:
        with socket.socket(sock.family, socket.SOCK_DGRAM) as trial:
            bind_interface(trial, device.decode() or None)
            trial.bind(with_port(sock.getsockname(), 0))
            trial.connect(sock.getpeername())
            ignore_path_mtu(trial)
            try:  # the kernel checks the size and waits for more, so nothing is sent
                trial.send(bytes(max(0, packet_bytes - header_bytes(sock.family))), socket.MSG_MORE)
            except OSError as error:
                return error.errno == errno.EMSGSIZE
        return False

    return bisect_left(range(most_bytes + 1), True, key=is_too_large) - 1


def path_mtu_bytes(sock: socket.socket) -> int | None:
    with suppress(OSError):
        return sock.getsockopt(*_ip_option(sock, _PATH_MTU)) if LINUX else None
    return None
