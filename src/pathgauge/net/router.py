"""Asks the user's router for its counters by UPnP. It only reads, and only from the gateway."""

import asyncio
import socket
import time
from contextlib import suppress
from typing import NamedTuple

from pathgauge.base.errors import PathgaugeError
from pathgauge.host import sockets
from pathgauge.host.addresses import Address, with_port
from pathgauge.host.interfaces import gateway_towards, interfaces_towards
from pathgauge.protocols.upnp import messages
from pathgauge.protocols.upnp.counters import Counters
from pathgauge.protocols.upnp.messages import Service, Url

_SEARCH_ROUNDS = 2  # a datagram can be lost
_SEARCH_WAIT_S = 1.5  # the router may wait for up to 1 s before it answers
_REQUEST_TIMEOUT_S = 3.0  # a router's CPU is slow, but it is only one hop away
_STALE_WAIT_S = 10.0  # routers refresh their counters every few seconds
_POLL_S = 1.0
_GROUPS = {socket.AF_INET: "239.255.255.250", socket.AF_INET6: "ff02::c"}
# For documentation (RFC 5737), and so behind the default route. Nothing is sent to it.
_BEYOND_IPV4_GATEWAY = Address(socket.AF_INET, ("192.0.2.1", 0))
_HINT = "Turn on UPnP, or its status information, in the router's settings, or leave out --router."


class _Found(NamedTuple):
    gateway: Address
    link: Service
    connections: list[Service]


def _unreadable(gateway: Address, error: OSError | ValueError) -> PathgaugeError:
    cause = str(error)
    if isinstance(error, OSError):
        cause = error.strerror or "it did not answer in time"
    message = f"Cannot read the router at {gateway.sockaddr[0]} by UPnP: {cause}."
    return PathgaugeError("router_unreadable", message, _HINT)


def _mbps(bits_per_s: str | None) -> float | None:
    value = messages.number(bits_per_s)
    # The highest 32-bit value stands for any rate that does not fit.
    return value / 1e6 if value and value != 2**32 - 1 else None


class Router:
    """The gateway on the way to `server`. Its methods raise only PathgaugeError."""

    def __init__(
        self, server: Address, interface: str | None = None, source_address: str | None = None
    ) -> None:
        self._server, self._interface, self._source_address = server, interface, source_address
        self._found: _Found | None = None
        self._discoveries = 0

    async def find(self) -> None:
        """`read` does this itself when it has to."""
        self._found = None
        message = "This host has no gateway on the way to the server, so no router can be asked."
        hint = "Check the default route, or leave out --router. It needs Linux."
        failure = PathgaugeError("no_gateway", message, hint)
        for gateway in self._gateways():
            try:
                self._found = await self._describe(gateway, await self._search(gateway))
            except (OSError, ValueError) as error:
                failure = _unreadable(gateway, error)
            else:
                self._discoveries += 1
                return
        raise failure

    async def read(self) -> Counters:
        if self._found and self._found.gateway in self._gateways():
            with suppress(OSError, ValueError):  # after a restart, it may have another port
                return await self._read(self._found)
        await self.find()
        assert self._found
        found = self._found
        try:
            return await self._read(found)
        except (OSError, ValueError) as error:
            self._found = None
            raise _unreadable(found.gateway, error) from None

    async def read_fresh(self) -> Counters:
        """Counters that include all traffic up to this call. It waits up to 10 s for a refresh."""
        first = latest = await self.read()
        while latest.at_s - first.at_s < _STALE_WAIT_S:
            await asyncio.sleep(_POLL_S)
            latest = await self.read()
            if latest.down_bytes != first.down_bytes and latest.up_bytes != first.up_bytes:
                break
        return latest

    def _gateways(self) -> list[Address]:
        """Most routers offer UPnP only over IPv4, so that link's IPv4 gateway is asked first."""
        route = self._interface, self._source_address
        if not (gateway := gateway_towards(self._server, *route)):
            return []
        names = interfaces_towards([self._server], *route)
        if gateway.family == socket.AF_INET or not names:
            return [gateway]
        return list(
            filter(None, [gateway_towards(_BEYOND_IPV4_GATEWAY, min(names), None), gateway])
        )

    def _socket(self, gateway: Address, kind: socket.SocketKind) -> socket.socket:
        sock = socket.socket(gateway.family, kind)
        try:
            sock.setblocking(False)
            sockets.bind_interface(sock, self._interface)
            if gateway.family == self._server.family:
                sockets.bind_source(sock, self._source_address)
        except BaseException:
            sock.close()
            raise
        return sock

    def _aim_multicast(self, sock: socket.socket, gateway: Address) -> None:
        """At the gateway's link. The default hop limit of 1 keeps it there."""
        if gateway.family == socket.AF_INET:
            with self._socket(gateway, socket.SOCK_DGRAM) as trial:
                trial.connect(with_port(gateway.sockaddr, messages.SSDP_PORT))  # sends nothing
                own = socket.inet_aton(trial.getsockname()[0])
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, own)
        else:
            for name in interfaces_towards([gateway], self._interface, None):
                index = socket.if_nametoindex(name)
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)

    async def _search(self, gateway: Address) -> Url:
        """Version 1 need not answer a unicast search, so a multicast one follows it."""
        host, group = gateway.sockaddr[0], _GROUPS[gateway.family]
        loop, problem = asyncio.get_running_loop(), ValueError("it did not answer the search")
        with self._socket(gateway, socket.SOCK_DGRAM) as sock:
            self._aim_multicast(sock, gateway)
            for _ in range(_SEARCH_ROUNDS):
                for target in (host, group):
                    for search in messages.searches(target):
                        with suppress(OSError):  # a firewall may allow only one of the two
                            sock.sendto(search, (target, messages.SSDP_PORT, *gateway.sockaddr[2:]))
                with suppress(TimeoutError):
                    async with asyncio.timeout(_SEARCH_WAIT_S):
                        while True:
                            await asyncio.sleep(0)  # so that a flood cannot hold the loop
                            answer, sender = await loop.sock_recvfrom(
                                sock, messages.MAX_DATAGRAM_BYTES
                            )
                            try:
                                is_gateway = messages.is_same_host(sender[0], host)
                                if is_gateway and (url := messages.location(answer, host)):
                                    return url
                            except ValueError as error:
                                problem = error
        raise problem

    async def _fetch(self, gateway: Address, url: Url, request: bytes) -> bytes:
        loop, received = asyncio.get_running_loop(), b""
        with self._socket(gateway, socket.SOCK_STREAM) as sock:
            async with asyncio.timeout(_REQUEST_TIMEOUT_S):
                await loop.sock_connect(sock, with_port(gateway.sockaddr, url.port))
                await loop.sock_sendall(sock, request)
                while True:
                    await asyncio.sleep(0)  # as in `_search`
                    more = await loop.sock_recv(sock, messages.MAX_ANSWER_BYTES)
                    received += more
                    if (body := messages.http_body(received, is_closed=not more)) is not None:
                        return body

    async def _ask(self, gateway: Address, service: Service, action: str) -> dict[str, str]:
        request = messages.action_request(service, action, gateway.sockaddr[0])
        return messages.arguments(await self._fetch(gateway, service.control, request))

    async def _ask_optional(
        self, gateway: Address, service: Service, action: str
    ) -> dict[str, str]:
        with suppress(ValueError):
            return await self._ask(gateway, service, action)
        return {}

    async def _describe(self, gateway: Address, url: Url) -> _Found:
        host = gateway.sockaddr[0]
        body = await self._fetch(gateway, url, messages.description_request(url, host))
        links, connections = messages.description(body, url, host)
        for link in links:
            state = await self._ask_optional(gateway, link, "GetCommonLinkProperties")
            if state.get("NewPhysicalLinkStatus") == "Up":
                return _Found(gateway, link, connections)
        return _Found(gateway, links[0], connections)

    async def _uptime_s(self, found: _Found) -> int | None:
        for connection in found.connections:
            state = await self._ask_optional(found.gateway, connection, "GetStatusInfo")
            if state.get("NewConnectionStatus") == "Connected":
                return messages.number(state.get("NewUptime"))
        return None

    async def _read(self, found: _Found) -> Counters:
        gateway, link, _ = found
        values = await self._ask(gateway, link, "GetTotalBytesReceived")
        at_s = time.monotonic()
        values |= await self._ask(gateway, link, "GetTotalBytesSent")
        down_bytes = messages.number(values.get("NewTotalBytesReceived"))
        up_bytes = messages.number(values.get("NewTotalBytesSent"))
        if down_bytes is None or up_bytes is None:
            raise ValueError("its byte counters are not numbers")
        rates = await self._ask_optional(gateway, link, "GetCommonLinkProperties")
        return Counters(
            at_s=at_s,
            down_bytes=down_bytes,
            up_bytes=up_bytes,
            sync_down_mbps=_mbps(rates.get("NewLayer1DownstreamMaxBitRate")),
            sync_up_mbps=_mbps(rates.get("NewLayer1UpstreamMaxBitRate")),
            uptime_s=await self._uptime_s(found),
            discovery=self._discoveries,
        )
