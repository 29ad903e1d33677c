"""Sets up the connections of one test, with fresh attempts until they all run (RFC 9946 §6, §7)."""

import asyncio
import secrets
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from msgspec.structs import replace

from pathgauge.base.errors import Failure
from pathgauge.base.units import NS_PER_S
from pathgauge.engine.interface import Engine
from pathgauge.host import sockets
from pathgauge.host.addresses import Address
from pathgauge.host.clock import monotonic_ns, read_clocks
from pathgauge.host.interfaces import interfaces_towards
from pathgauge.keys.table import Key
from pathgauge.metrics.capacity.analysis.quick import for_round_trip
from pathgauge.metrics.capacity.rates import split_rate
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.settings import Direction, Settings
from pathgauge.net.capacity.link import Link
from pathgauge.net.capacity.request import CapacityRequest
from pathgauge.protocols.udpstp.channel import Credentials
from pathgauge.protocols.udpstp.client.attempts import Attempts, Route
from pathgauge.protocols.udpstp.client.connection import ClientConnection
from pathgauge.protocols.udpstp.client.failures import NO_TRACKING
from pathgauge.protocols.udpstp.connection import State
from pathgauge.protocols.udpstp.messages import MAX_BANDWIDTH_FIELD_MBPS, Setup
from pathgauge.protocols.udpstp.tracking_request import without_tracking
from pathgauge.protocols.udpstp.wires import CHANNELS

_MIN_SLEEP_S = 0.005  # connections that start closer together than this need no alignment


class Peer:
    """One server, and what earlier attempts have shown about how to reach it."""

    def __init__(self, addresses: list[Address]) -> None:
        self.addresses = addresses
        self.route = Route(len(addresses))

    @property
    def address(self) -> Address:
        return self.addresses[self.route.fallback.index]


class Client(NamedTuple):
    """What all the tests of one measurement share."""

    request: CapacityRequest
    peers: list[Peer]
    key: Key | None
    engine: Engine
    connection_type: type[ClientConnection] = ClientConnection

    def interfaces(self) -> set[str]:
        """Those towards the addresses in use."""
        in_use = [peer.address for peer in self.peers]
        return interfaces_towards(in_use, self.request.interface, self.request.source_address)


def share_out(settings: Settings, count: int) -> list[Settings]:
    """Each connection's part of the test's rates."""
    parts = [settings] * count
    for name in ("rate_mbps", "start_rate_mbps"):
        if total_mbps := getattr(settings, name):
            shares = zip(parts, split_rate(total_mbps, count), strict=True)
            parts = [replace(part, **{name: mbps}) for part, mbps in shares]
    if (total := settings.max_bandwidth_mbps) and count > 1:
        # Table rates, since B and C go no higher than the last row under their limit.
        limits = [int(mbps) for mbps in split_rate(total, count)]
        if max(limits) > MAX_BANDWIDTH_FIELD_MBPS:
            limits = [(total + index) // count for index in range(count)]
        limited = zip(parts, limits, strict=True)
        parts = [replace(part, max_bandwidth_mbps=mbps) for part, mbps in limited]
    return parts


class Connections:
    """The connections of one attempt."""

    def __init__(self, least: int, changed: asyncio.Event) -> None:
        self.links: dict[ClientConnection, Link] = {}
        self.address_indexes: list[int] = []  # one for each peer
        self._least = least
        self._changed = changed

    def are_all(self, *states: State) -> bool:
        return all(machine.state in states for machine in self.links)

    @property
    def are_too_few(self) -> bool:
        return sum(machine.failure is None for machine in self.links) < self._least

    async def until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._changed.clear()
            await self._changed.wait()

    def stop_waiting(self) -> None:
        for machine, link in self.links.items():
            link.carry_out(machine.stop_waiting_for_setup())

    async def close(self, failure: Failure | None = None) -> None:
        try:
            for link in self.links.values():
                link.stop(failure)
            await self.until(lambda: self.are_all(State.CLOSED))
        finally:
            for link in self.links.values():
                link.abort(failure)


class ClientSetup:
    def __init__(self, client: Client, direction: Direction, settings: Settings) -> None:
        self._request, self._peers, self._key, self._engine, self._connection_type = client
        self._direction = direction
        self._settings = self.asked = settings
        self._changed = asyncio.Event()
        self._attempts = Attempts(settings, [peer.route for peer in self._peers], monotonic_ns())
        self._open: list[Connections] = []  # oldest first; all but the newest are unanswered
        self._failed_route = self._peers[0].route

    async def run(self) -> Connections | Failure:
        for peer in self._peers:
            peer.route.begin_phase()
        try:
            while monotonic_ns() < self._attempts.until_ns or not self._has_failure():
                next_ns = monotonic_ns() + self._attempts.setup_wait_ns
                self._start()
                if (attempt := await self._answered(next_ns)) is None:
                    continue
                if await self._activate(attempt):
                    self._open.remove(attempt)
                    return attempt
                if not await self._abandon(attempt):
                    return self._failed_route.fallback.failure
            for attempt in list(self._open):
                attempt.stop_waiting()
                self._record_failures(attempt)
            return self._failed_route.fallback.failure
        finally:
            for attempt in self._open:
                await attempt.close()

    def _has_failure(self) -> bool:
        return bool(self._open or self._failed_route.fallback.failures)

    async def _answered(self, until_ns: int) -> Connections | None:
        """The first attempt with an answer to its Setup, or None if it is time for one more."""
        newest = self._open[-1]

        def settled() -> Connections | None:
            return next((e for e in self._open if e.are_all(State.READY, State.CLOSED)), None)

        with suppress(TimeoutError):
            async with asyncio.timeout((until_ns - monotonic_ns()) / NS_PER_S):
                await newest.until(lambda: settled() is not None)
        if attempt := settled():
            return attempt
        for peer in self._peers:
            peer.route.note_silence()
        for attempt in self._open:
            if any(e.state is not State.SETUP or e.claimed_refusal_code for e in attempt.links):
                attempt.stop_waiting()
                return attempt
        self._attempts.note_failed_setup(was_partly_accepted=False)
        for peer in self._peers:
            peer.route.fallback.advance()
        return None

    async def _activate(self, attempt: Connections) -> bool:
        """Activate the farthest server first, so that all connections start their load together."""
        self._note_round_trips(attempt)
        # If a server refused only the packet-size bits, always try again with other bits.
        wants_other_bits = any(each.wants_other_bits for each in attempt.links)
        if attempt.are_too_few or (wants_other_bits and not self._request.pins_size_bits):
            return False
        ready = sorted(attempt.links, key=lambda each: -(each.record.control_round_trip_ns or 0))
        lead_ns, started_ns = ready[0].record.control_round_trip_ns or 0, monotonic_ns()
        self.asked = for_round_trip(self._settings, lead_ns)
        for machine in ready:
            machine.record.settings = for_round_trip(machine.record.settings, lead_ns)
            due_ns = started_ns + lead_ns - (machine.record.control_round_trip_ns or lead_ns)
            if (wait_s := (due_ns - monotonic_ns()) / NS_PER_S) > _MIN_SLEEP_S:
                await asyncio.sleep(wait_s)
            actions = machine.activate(read_clocks(), self._attempts.activation_wait_ns)
            attempt.links[machine].carry_out(actions)
        await attempt.until(lambda: attempt.are_all(State.RUNNING, State.STOPPING, State.CLOSED))
        self._note_round_trips(attempt)
        if attempt.are_too_few or any(each.failure is NO_TRACKING for each in attempt.links):
            return False
        for peer, index in zip(self._peers, attempt.address_indexes, strict=True):
            peer.route.fallback.index = index
        return True

    def _note_round_trips(self, attempt: Connections) -> None:
        for at, machine in enumerate(attempt.links):
            if (round_trip_ns := machine.record.control_round_trip_ns) is not None:
                self._peers[at % len(self._peers)].route.note_round_trip(round_trip_ns)

    async def _abandon(self, attempt: Connections) -> bool:
        """Close a failed attempt. Returns whether another attempt could succeed."""
        machines = list(attempt.links)
        codes = {each.failure.code for each in machines if each.failure}
        may_retry = self._record_failures(attempt)
        await attempt.close()
        self._open.remove(attempt)
        if any(each.has_asked_to_start for each in machines):
            self._attempts.note_failed_activation(any(each.role for each in machines))
        elif not codes <= {"port_closed", "unreachable", "packet_sizes_refused"}:
            self._attempts.note_failed_setup(any(each.test_port for each in machines))
        if may_retry and any(each.was_turned_back for each in machines):
            # A refusal arrives at once, so wait here to avoid a tight retry loop.
            wait_ns = max(self._attempts.setup_wait_ns, self._attempts.activation_wait_ns)
            await asyncio.sleep(min(wait_ns, self._attempts.until_ns - monotonic_ns()) / NS_PER_S)
        return may_retry

    def _record_failures(self, attempt: Connections) -> bool:
        may_still_connect, may_change_bits = [], not self._request.pins_size_bits
        for at, peer in reversed(list(enumerate(self._peers))):
            machines = list(attempt.links)[at :: len(self._peers)]
            may_connect = peer.route.learn(attempt.address_indexes[at], machines, may_change_bits)
            codes = {each.failure.code for each in machines if each.failure}
            if codes:
                may_still_connect.append(may_connect)
                self._failed_route = peer.route
            if codes & {"no_answer", "data_port_blocked"}:
                peer.route.fallback.advance()
        return any(may_still_connect)

    def _start(self) -> None:
        request, key, count = self._request, self._key, self._request.connection_count
        attempt = Connections(request.min_connections or count, self._changed)
        attempt.address_indexes = [peer.route.fallback.index for peer in self._peers]
        self._open.append(attempt)
        test_id = 1 + secrets.randbelow(0xFFFF)
        for index, part in enumerate(share_out(self._settings, count)):
            peer = self._peers[index % len(self._peers)]
            address = peer.address
            part = peer.route.with_size_bits(part, self._direction)
            if not peer.route.may_have_tracking:
                part = without_tracking(part)
            now = read_clocks()
            first = Credentials(part.auth_mode, key.id if key else 0, now.unix_s)
            channel = CHANNELS[part.wire](
                "client", first, key.secret.encode() if key else None, part.checksums
            )
            setup = Setup(
                version=channel.version,
                connection_index=index,
                connection_count=count,
                test_id=test_id,
                max_bandwidth_mbps=part.max_bandwidth_mbps or 0,
                upstream=self._direction == "up" and part.max_bandwidth_mbps is not None,
                jumbo=part.jumbo,
                traditional_mtu=part.traditional_mtu,
            )
            header_bytes = sockets.header_bytes(address.family)
            record = FlowRecord(
                settings=part, header_bytes=header_bytes, server=str(address), trials=[]
            )
            timeout_ns = self._attempts.until_ns - now.monotonic_ns + NS_PER_S
            machine = self._connection_type(record, channel, self._direction, setup, timeout_ns)
            sock = sockets.open_socket(
                address.family, part.hop_limit, request.interface, request.source_address
            )
            sockets.report_icmp_errors(sock, True)
            link = attempt.links[machine] = Link(
                machine, sock, address.sockaddr, self._engine, self._changed.set, request.hooks
            )
            peer.route.note_sent(peer.route.fallback.index)
            link.carry_out(machine.start(monotonic_ns(), now.unix_s))
