"""Host names and addresses: parsing, resolving and showing them."""

import asyncio
import random
import re
import socket
import threading
from concurrent.futures import Future
from contextlib import suppress
from ipaddress import ip_address
from itertools import chain, zip_longest
from typing import Any, NamedTuple

from pathgauge.base.errors import PathgaugeError, UsageError
from pathgauge.base.text import to_ascii

# Only for a resolver that hangs. The usual one gives up by itself, after two tries of 5 s at each
# of three servers at most.
_LOOKUP_TIMEOUT_S = 60.0
_CHECK_DNS = "Check this host's link and its DNS settings, or give an IP address."
_MAX_TARGET_CHARACTERS = 300  # a DNS name has at most 253, which leaves room for a port
FAMILIES = {None: socket.AF_UNSPEC, 4: socket.AF_INET, 6: socket.AF_INET6}


class Address(NamedTuple):
    family: socket.AddressFamily
    sockaddr: tuple[Any, ...]

    def __str__(self) -> str:
        return show(self.sockaddr)


def show(sockaddr: tuple[Any, ...]) -> str:
    host, port = sockaddr[:2]
    if len(sockaddr) == 4 and sockaddr[3] and "%" not in host:
        with suppress(OSError):
            host += "%" + socket.if_indextoname(sockaddr[3])
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_unicast(host: str) -> bool:
    ip = ip_address(host)
    return not (ip.is_multicast or ip.is_unspecified or host == "255.255.255.255")


def with_port(sockaddr: tuple[Any, ...], port: int) -> tuple[Any, ...]:
    return (sockaddr[0], port, *sockaddr[2:])


def split_target(target: str, default_port: int) -> tuple[str, int]:
    """HOST, HOST:PORT, a bare IPv6 address, or [IPV6]:PORT."""
    text = target.strip()[: _MAX_TARGET_CHARACTERS + 1]
    forms = (r"\[([^\s/\[\]]+)\]", r"([^\s/:\[\]]+)")
    match = re.fullmatch(r"([0-9a-fA-F.]*(?::[0-9a-fA-F.]*){2,}(?:%\S+)?)()", text)
    for form in forms:
        match = match or re.fullmatch(form + r"(?::([0-9]{1,5}))?", text)
    port = int(match[2] or default_port) if match else 0
    if not match or len(text) > _MAX_TARGET_CHARACTERS or not 0 < port < 65_536:
        hint = "Write HOST, HOST:PORT or [IPV6]:PORT, with a port from 1 to 65535."
        raise UsageError("bad_host", f"{text[:80]!r} is not a host.", hint)
    return match[1], port


def look_up(host: str, port: int, ip_version: int | None, flags: int = 0) -> list[Address]:
    """The resolver's first address first (RFC 9946 §4), then the two families in turn."""
    try:
        name = host if "%" in host else to_ascii(host)  # an interface's name is no domain
        found = socket.getaddrinfo(name, port, FAMILIES[ip_version], socket.SOCK_DGRAM, 0, flags)
    except (OSError, ValueError) as error:
        wanted = f"an IPv{ip_version} address" if ip_version else "an address"
        reason = getattr(error, "strerror", None) or "not a valid name"
        message = f"Cannot find {wanted} for {host!r}: {reason}."
        is_resolvers_fault = getattr(error, "errno", None) == socket.EAI_AGAIN
        hint = _CHECK_DNS if is_resolvers_fault else "Check the spelling, or give an IP address."
        raise PathgaugeError("name_not_found", message, hint) from None
    addresses = list(dict.fromkeys(Address(entry[0], entry[4]) for entry in found))
    first = [each for each in addresses if each.family == addresses[0].family]
    other = [each for each in addresses if each.family != addresses[0].family]
    return [each for each in chain(*zip_longest(first, other)) if each]


def shuffled(addresses: list[Address]) -> list[Address]:
    """Spreads clients over the servers behind one name. Each place keeps its IP version.

    DNS may rotate its answers, but a resolver library sorts them again (RFC 6724 §6).
    """
    mixed = random.SystemRandom().sample(addresses, len(addresses))
    by_family = {e.family: iter([x for x in mixed if x.family == e.family]) for e in addresses}
    return [next(by_family[each.family]) for each in addresses]


async def resolve(
    host: str,
    port: int,
    ip_version: int | None,
    interface: str | None = None,
    source_address: str | None = None,
) -> list[Address]:
    """The addresses of a peer that this host can send to."""
    try:
        addresses = look_up(host, port, ip_version, socket.AI_NUMERICHOST)
    except PathgaugeError:
        addresses = await _look_up_in_time(host, port, ip_version)
    usable, errors = [], []
    for address in addresses:
        try:
            usable.append(_usable(address, host, interface))
        except UsageError as error:
            errors.append(error)
    if not usable:
        raise errors[0]
    return [each for each in usable if _has_family(each.family, source_address)] or usable


def _has_family(family: int, source_address: str | None) -> bool:
    if source_address is not None:
        return (family == socket.AF_INET6) == (":" in source_address)
    try:
        socket.socket(family, socket.SOCK_DGRAM).close()
    except OSError:  # a kernel without IPv6
        return False
    return True


async def _look_up_in_time(host: str, port: int, ip_version: int | None) -> list[Address]:
    answer: Future[list[Address]] = Future()
    answer.set_running_or_notify_cancel()

    def work() -> None:
        try:
            answer.set_result(look_up(host, port, ip_version))
        except PathgaugeError as error:
            answer.set_exception(error)

    # Not the loop's executor: a look-up cannot be cancelled, and that would wait for it at exit.
    thread = threading.Thread(target=work, name="pathgauge-resolver", daemon=True)
    thread.start()
    try:
        return await asyncio.wait_for(asyncio.wrap_future(answer), _LOOKUP_TIMEOUT_S)
    except TimeoutError:
        message = f"Cannot find an address for {host!r}: the resolver does not answer."
        raise PathgaugeError("name_not_found", message, _CHECK_DNS) from None
    finally:
        if answer.done():
            thread.join()


def _usable(address: Address, host: str, interface: str | None) -> Address:
    ip = ip_address(address.sockaddr[0])
    if ip.version == 6 and ip.ipv4_mapped:  # its packets are IPv4, and so are their headers
        return _usable(
            Address(socket.AF_INET, (str(ip.ipv4_mapped), address.sockaddr[1])), host, None
        )
    if not is_unicast(str(ip)):
        raise UsageError(
            "bad_host", f"{host} is not one host's address.", "Give a unicast address."
        )
    if ip.version == 6 and ip.is_link_local and not address.sockaddr[3]:
        with suppress(OSError):
            scope = socket.if_nametoindex(interface or "")
            return Address(address.family, (*address.sockaddr[:3], scope))
        message = f"{host} is a link-local address, so it needs an interface."
        raise UsageError("bad_host", message, f"Write it as {ip}%eth0 or [{ip}%eth0]:PORT.")
    return address
