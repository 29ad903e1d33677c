"""Lets this host run one capacity test at a time on each interface (RFC 9946 §4.2).

A turn is a name in Linux's abstract socket namespace. All users and processes of a network
namespace see the same names, and the kernel frees one when its process ends in any way.
"""

import asyncio
import errno
import os
import socket
import time
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, suppress

MAX_WAIT_S = 120  # any local user can hold the name, so after this wait the test runs anyway
_POLL_S = 0.05  # adds little to the wait


def _is_taken(holder: socket.socket, interface: str) -> bool:
    """Takes the turn, unless another test has it."""
    try:
        holder.bind(b"\0pathgauge/capacity/" + os.fsencode(interface))
    except OSError as error:
        return error.errno == errno.EADDRINUSE
    return False


@asynccontextmanager
async def turn_on(
    interfaces: set[str], on_wait: Callable[[], object] | None
) -> AsyncIterator[None]:
    until_s = time.monotonic() + MAX_WAIT_S
    with ExitStack() as held:
        for interface in sorted(interfaces):  # a fixed order prevents deadlock
            holder = None
            with suppress(OSError):  # a sandbox may forbid the address family
                holder = held.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_STREAM))
            while holder and _is_taken(holder, interface) and time.monotonic() < until_s:
                if on_wait:
                    on_wait()
                    on_wait = None
                await asyncio.sleep(_POLL_S)
        yield
