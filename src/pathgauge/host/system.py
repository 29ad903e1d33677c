"""What differs between systems: which one this is, and the socket options that Python lacks."""

import os
import socket
import struct
import sys
from typing import NamedTuple

from pathgauge.base.units import NS_PER_S

LINUX = sys.platform == "linux"
WINDOWS = sys.platform == "win32"
MACOS = sys.platform == "darwin"


class SocketOptions(NamedTuple):
    """Linux's SOL_SOCKET options. Their numbers depend on the processor and on the C library."""

    sndbufforce: int = 32
    rcvbufforce: int = 33
    timestampns: int = 35
    timestamping: int = 37
    rxq_ovfl: int = 40
    meminfo: int = 55


# From each architecture's asm/socket.h, by the start of its name. All others have the defaults.
_BY_MACHINE = {
    "mips": SocketOptions(31),
    "alpha": SocketOptions(0x100A, 0x100B),
    "sparc": SocketOptions(0x100A, 0x100B, 0x21, 0x23, 0x24, 0x39),
    "parisc": SocketOptions(0x100A, 0x100B, 0x4013, 0x4020, 0x4021, 0x4030),
}


def options_of(machine: str) -> SocketOptions:
    known = (options for name, options in _BY_MACHINE.items() if machine.startswith(name))
    return next(known, SocketOptions())


def _socket_options() -> SocketOptions:
    """The native engine reads the same sockets, so the headers that built it decide."""
    try:
        from pathgauge.host import _native
    except ImportError:
        return options_of(os.uname().machine if LINUX else "")
    return SocketOptions(*_native.socket_options())


SO = _socket_options()
_TIMESPECS = {8: struct.Struct("=ii"), 16: struct.Struct("=qq")}


def timestamp_ns(timespec: bytes) -> int:
    """A 32-bit system gives either size, depending on the option's number."""
    seconds, nanoseconds = _TIMESPECS[len(timespec)].unpack(timespec)
    return int(seconds * NS_PER_S + nanoseconds)


def try_option(sock: socket.socket, level: int, option: int, value: int | bytes) -> bool:
    """For an option that an old kernel or a sandbox may lack, and that we can do without."""
    try:
        sock.setsockopt(level, option, value)
    except OSError:
        return False
    return True
