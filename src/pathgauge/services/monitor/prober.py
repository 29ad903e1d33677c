"""Sends the probes that the core asks for, and tells it what comes back."""

import asyncio
import errno
import socket
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import partial
from typing import Any

from msgspec.structs import replace

from pathgauge.base.errors import PathgaugeError
from pathgauge.host import sockets
from pathgauge.host.addresses import Address, resolve, with_port
from pathgauge.host.clock import elapsed_s
from pathgauge.host.interfaces import gateway_towards, has_carrier, has_link, interfaces_towards
from pathgauge.metrics.monitor import actions
from pathgauge.metrics.monitor.actions import SERVER, Action, Way
from pathgauge.metrics.monitor.core import MonitorCore
from pathgauge.metrics.monitor.setup import Link
from pathgauge.metrics.probes.entries import Probes
from pathgauge.metrics.trace.samples import Answer
from pathgauge.net.trace.hop_socket import HopSocket, now_s
from pathgauge.protocols.icmp import TRACE_PORT, Unusable
from pathgauge.protocols.stamp.packets import AUTHENTICATED, OPEN
from pathgauge.services.monitor.channel import Line, ProbeChannel, TwampChannel
from pathgauge.services.monitor.plan import Plan

_PING_BYTES = 16
_ROUTER_PORTS = (53, 80)  # a home router serves one of these, or at least refuses it
_ROUTER_WAIT_S = 0.9  # less than a round
_OUTAGE_ERRORS = (errno.ENETUNREACH, errno.EHOSTUNREACH, errno.ENODEV, errno.EADDRNOTAVAIL)


class Prober:
    def __init__(
        self,
        plan: Plan,
        core: MonitorCore,
        carry_out: Callable[[list[Action]], None],
        spawn: Callable[[Coroutine[Any, Any, None]], object],
        wake: Callable[[], None],
    ) -> None:
        """`wake` has the core look at what is due."""
        self._plan, self._core = plan, core
        self._carry_out, self._spawn, self._wake = carry_out, spawn, wake
        self.line = Line(plan.shared.get("interface"), plan.shared.get("source_address"))
        self._targets, self._key = plan.targets(), plan.key()
        self._addresses: dict[tuple[int, str], Address] = {}  # by target
        self._channels: dict[Way, ProbeChannel] = {}
        self._hop_sockets: dict[str, HopSocket] = {}
        self._looking_up: set[int] = set()
        self._problems: dict[object, str] = {}  # the latest of each kind, which is logged once
        self._gateway: Address | None = None  # as it was while there was a route
        self._interfaces: set[str] = set()

    @property
    def server(self) -> Address | None:
        return self._addresses.get((SERVER, self._core.address or ""))

    def close(self) -> None:
        for channel in self._channels.values():
            channel.close()
        for sock in self._hop_sockets.values():
            sock.close()

    def note_route(self) -> set[str]:
        """Returns the interfaces that lead to the server, or that last did."""
        if (server := self.server) and (found := interfaces_towards([server], *self.line)):
            self._interfaces, self._gateway = found, gateway_towards(server, *self.line)
        return self._interfaces

    def link(self) -> Link:
        servers = [each for (target, _), each in self._addresses.items() if target == SERVER]
        if has_link(servers, *self.line):
            return "up"
        is_ipv6 = self._gateway and self._gateway.family == socket.AF_INET6
        return "withdrawn" if is_ipv6 and any(map(has_carrier, self._interfaces)) else "down"

    def do(self, action: Action) -> None:
        match action:
            case actions.SendProbe(way, serial, renew):
                channel = self._channel(way)
                if renew:
                    channel.renew()
                channel.send(serial)
            case actions.AskAddress(way):
                self._channel(way).ask_for_address()
            case actions.CloseWay(way) if way in self._channels:
                self._channels.pop(way).close()
            case actions.SendHop(address, hop, serial):
                self._send_hop(address, hop, serial)
            case actions.CloseHops(address) if address in self._hop_sockets:
                self._hop_sockets.pop(address).close()
            case actions.AskRouter(_, address, serial):
                if router := self._router_at(address):
                    for port in _ROUTER_PORTS:
                        self._spawn(self._knock(router, port, serial))
            case actions.LookUp(target) if target not in self._looking_up:
                self._looking_up.add(target)
                self._spawn(self._look_up(target))

    def _warn(self, kind: object, text: str) -> None:
        if self._problems.get(kind) != text:
            self._problems[kind] = text
            self._carry_out([actions.Notice(f"warning: {text}")])

    async def _look_up(self, number: int) -> None:
        target, version = self._targets[number], self._plan.shared.get("ip_version")
        try:
            found = await resolve(target.host, target.port, version, *self.line)
        except (OSError, PathgaugeError) as error:  # the resolver may be behind the same outage
            self._warn(("name", number), f"{_said(error)} The look-up is tried again.")
        else:
            self._problems.pop(("name", number), None)
            self._addresses |= {(number, each.sockaddr[0]): each for each in found}
            self._carry_out(self._core.on_addresses(number, [each.sockaddr[0] for each in found]))
            self.note_route()
        finally:
            self._looking_up.discard(number)

    def _fresh_key(self) -> bytes | None:
        """The key file is read again, since the server's key may have been replaced."""
        try:
            self._key = self._plan.key()
        except PathgaugeError as error:
            self._warn("key", f"{error.message} The probes go on with the former key.")
        return self._key.secret.encode() if self._key else None

    def _channel(self, way: Way) -> ProbeChannel:
        if way not in self._channels:
            self._channels[way] = self._new_channel(way)
        return self._channels[way]

    def _new_channel(self, way: Way) -> ProbeChannel:
        address, plan = self._addresses[way.target, way.address], self._plan
        probes = partial(Probes, schedule="periodic", interval_s=0)
        if way.protocol == "ping" or way.target != SERVER:  # the others may be strangers: no key
            is_ping = way.protocol == "ping"
            kind = probes(
                protocol="icmp" if is_ping else "stamp",
                payload_bytes=_PING_BYTES if is_ping else OPEN.base_bytes,
            )
            return ProbeChannel(way, kind, address, self.line, lambda: None, self)
        kind = probes(
            protocol="twamp" if plan.twamp else "stamp",
            payload_bytes=(AUTHENTICATED if self._key else OPEN).base_bytes,
            source_port=plan.source_port,
        )
        if plan.twamp:
            return TwampChannel(way, kind, address, self.line, plan.identity, self)
        return ProbeChannel(way, kind, address, self.line, self._fresh_key, self)

    def on_reply(self, way: Way, serial: int, round_trip_ms: float) -> None:
        self._core.on_reply(way, serial, round_trip_ms, elapsed_s())

    def on_refusal(self, way: Way) -> None:
        self._core.on_refusal(way, elapsed_s())

    def on_public_address(self, way: Way, address: str) -> None:
        self._core.on_public_address(way, address, elapsed_s())

    def on_problem(self, way: Way, error: OSError | PathgaugeError) -> None:
        """A ping is only a spare, and the lack of a route is recorded anyway."""
        if way.protocol != "ping" and getattr(error, "errno", None) not in _OUTAGE_ERRORS:
            self._warn(way, f"Cannot probe {way.address}. {_said(error)}")

    def _send_hop(self, towards: str, hop: int, serial: int) -> None:
        try:
            if towards not in self._hop_sockets:
                found = next(e for (_, name), e in self._addresses.items() if name == towards)
                target = Address(found.family, with_port(found.sockaddr, TRACE_PORT))
                on_answer = partial(self._on_hop_answer, towards)
                self._hop_sockets[towards] = HopSocket.open(target, on_answer, *self.line)
            self._hop_sockets[towards].send(hop, serial)
        except OSError:  # this host's address may have changed
            self.do(actions.CloseHops(towards))
        except PathgaugeError as error:
            self._warn("hops", f"{error.message} So outages cannot be placed. {error.hint}")

    def _on_hop_answer(self, towards: str, answer: Answer | Unusable) -> None:
        if not isinstance(answer, str):
            arrived_s = answer.arrived_s + elapsed_s() - now_s()
            self._core.on_hop_answer(towards, replace(answer, arrived_s=arrived_s))
            self._wake()

    def _router_at(self, address: str | None) -> Address | None:
        if address is None:
            return self._gateway
        return Address(socket.AF_INET6 if ":" in address else socket.AF_INET, (address, 0))

    async def _knock(self, router: Address, port: int, serial: int) -> None:
        """A router without a route spends all its ICMP on saying so. TCP has no such limit."""
        with suppress(OSError, PathgaugeError), socket.socket(router.family) as sock:
            sock.setblocking(False)
            sockets.bind_interface(sock, self.line.interface)
            with suppress(ConnectionRefusedError):
                async with asyncio.timeout(_ROUTER_WAIT_S):
                    loop = asyncio.get_running_loop()
                    await loop.sock_connect(sock, with_port(router.sockaddr, port))
            self._core.on_router_answer(serial)


def _said(error: OSError | PathgaugeError) -> str:
    return error.message if isinstance(error, PathgaugeError) else f"{error.strerror}."
