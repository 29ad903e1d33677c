"""Drives the connections of one test in one direction, from Setup to the stop exchange."""

import asyncio
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from msgspec.structs import replace

from pathgauge.capacity.quick import for_round_trip
from pathgauge.capacity.rates import split_rate
from pathgauge.capacity.record import FlowRecord
from pathgauge.capacity.settings import Direction, Settings
from pathgauge.capacity.sharing import other_traffic_mbps
from pathgauge.engine.clock import read_clocks
from pathgauge.engine.interface import Engine
from pathgauge.errors import INTERRUPTED, Failure
from pathgauge.net import sockets
from pathgauge.net.addresses import Address
from pathgauge.net.capacity_request import CapacityRequest
from pathgauge.net.interfaces import interfaces_towards, read_carried
from pathgauge.net.link import Link
from pathgauge.udpstp.attempts import Attempts, Route
from pathgauge.udpstp.channel import Credentials
from pathgauge.udpstp.client import ClientConnection
from pathgauge.udpstp.connection import State
from pathgauge.udpstp.failures import NO_TRACKING
from pathgauge.udpstp.keys import Key
from pathgauge.udpstp.messages import Setup
from pathgauge.udpstp.tracking_request import without_tracking
from pathgauge.udpstp.wires import CHANNELS
from pathgauge.units import NS_PER_S


class Peer:
    """One server, and what earlier attempts have taught about reaching it."""

    def __init__(self, addresses: list[Address], settings: Settings) -> None:
        self.addresses = addresses
        self.route = Route(len(addresses), settings)


def share_out(settings: Settings, count: int) -> list[Settings]:
    """Each connection's part of the test's rates."""
    parts = [settings] * count
    for name in ("rate_mbps", "start_rate_mbps"):
        if total_mbps := getattr(settings, name):
            shares = zip(parts, split_rate(total_mbps, count), strict=True)
            parts = [replace(part, **{name: mbps}) for part, mbps in shares]
    if total := settings.max_bandwidth_mbps:
        # Table rates, since a search goes no higher than the last row under its limit.
        shares = zip(parts, split_rate(total, count), strict=True)
        parts = (
            [replace(part, max_bandwidth_mbps=int(mbps)) for part, mbps in shares]
            if count > 1
            else parts
        )
    return parts


class ClientTest:
    def __init__(
        self, request: CapacityRequest, peers: list[Peer], key: Key | None, engine: Engine
    ) -> None:
        self._request = request
        self._peers = peers
        self._key = key
        self._engine = engine
        self._least = request.min_connections or request.connection_count
        self._links: dict[ClientConnection, Link] = {}
        self._changed = asyncio.Event()
        self.failure: Failure | None = None
        self.asked: Settings | None = None
        self._carried: tuple[int, int, int] | None = None  # bytes, packets and time

    @property
    def other_traffic_mbps(self) -> float | None:
        """On this host's interfaces to the servers, where the system counts it."""
        return other_traffic_mbps(self.records, *self._carried) if self._carried else None

    @property
    def records(self) -> list[FlowRecord]:
        return [machine.record for machine in self._links if machine.record.started_wall_ns]

    async def run(
        self, direction: Direction, settings: Settings, watch: Callable[[], bool]
    ) -> None:
        """`watch` is called as the test goes, and ends it early, in good order, by returning True."""
        try:
            if await self._open(direction, settings):
                with self._metering(direction):
                    await self._until(lambda: watch() or self._too_few() or self._all(State.CLOSED))
                if self._too_few():
                    self.failure = next(each.failure for each in self._links if each.failure)
        except asyncio.CancelledError:
            self.failure = INTERRUPTED
            raise
        finally:
            await self._close(self.failure)

    @contextmanager
    def _metering(self, direction: Direction) -> Iterator[None]:
        in_use = [peer.addresses[peer.route.address_index] for peer in self._peers]
        interfaces = interfaces_towards(
            in_use, self._request.interface, self._request.source_address
        )
        before, began_ns = read_carried(interfaces, direction), read_clocks().monotonic_ns
        yield
        after, ended_ns = read_carried(interfaces, direction), read_clocks().monotonic_ns
        if before and after:
            carried = after.link_bytes - before.link_bytes, after.packets - before.packets
            self._carried = (*carried, ended_ns - began_ns)

    def _all(self, *states: State) -> bool:
        return all(machine.state in states for machine in self._links)

    def _too_few(self) -> bool:
        return sum(machine.failure is None for machine in self._links) < self._least

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._changed.clear()
            await self._changed.wait()

    async def _close(self, failure: Failure | None) -> None:
        try:
            for link in self._links.values():
                link.stop(failure)
            await self._until(lambda: self._all(State.CLOSED))
        finally:
            for link in self._links.values():
                link.abort(failure)

    async def _open(self, direction: Direction, settings: Settings) -> bool:
        attempts = Attempts(settings, read_clocks().monotonic_ns)
        while (patience_ns := attempts.patience_ns(read_clocks().monotonic_ns)) is not None:
            self._set_up(direction, settings, patience_ns)
            await self._until(lambda: self._all(State.READY, State.CLOSED))
            # A server that only wants another Setup bit is worth a fresh attempt in any case.
            may_flip = not self._request.pins_size_bits
            wants_flip = may_flip and any(each.wants_other_bits for each in self._links)
            if not self._too_few() and not wants_flip:
                await self._activate(settings)
                must_ask_again = any(each.failure is NO_TRACKING for each in self._links)
                if not self._too_few() and not must_ask_again:
                    self.failure = None
                    return True
            worth_retrying = self._learn()
            await self._close(self.failure)
            self._links = {}
            if not worth_retrying:
                break
        return False

    def _learn(self) -> bool:
        failed: dict[Peer, ClientConnection] = {}
        for index, machine in enumerate(self._links):
            if machine.failure:
                failed.setdefault(self._peers[index % len(self._peers)], machine)
        pinned = self._request.pins_size_bits
        hopes = [
            peer.route.learn(machine.failure, None if pinned else machine.refusal_code)
            for peer, machine in failed.items()
            if machine.failure
        ]
        self.failure = next(iter(failed)).route.failure
        return any(hopes)

    def _set_up(self, direction: Direction, settings: Settings, patience_ns: int) -> None:
        count, key = self._request.connection_count, self._key
        test_id = 1 + secrets.randbelow(0xFFFF)
        for index, part in enumerate(share_out(settings, count)):
            peer = self._peers[index % len(self._peers)]
            address = peer.addresses[peer.route.address_index]
            part = replace(part, jumbo=peer.route.jumbo, traditional_mtu=peer.route.traditional_mtu)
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
                upstream=direction == "up" and part.max_bandwidth_mbps is not None,
                jumbo=part.jumbo,
                traditional_mtu=part.traditional_mtu,
            )
            header_bytes = sockets.header_bytes(address.family)
            record = FlowRecord(
                settings=part, header_bytes=header_bytes, server=str(address), trials=[]
            )
            machine = ClientConnection(record, channel, direction, setup, patience_ns)
            sock = sockets.open_socket(
                address.family,
                part.hop_limit,
                self._request.interface,
                self._request.source_address,
            )
            sockets.report_icmp_errors(sock, True)
            link = Link(
                machine,
                sock,
                address.sockaddr,
                self._engine,
                self._changed.set,
                self._request.hooks,
            )
            self._links[machine] = link
            link.carry_out(machine.start(read_clocks().monotonic_ns, now.unix_s))

    async def _activate(self, settings: Settings) -> None:
        """The farthest server first, so that every connection's load starts together."""
        ready = sorted(self._links, key=lambda each: -(each.record.control_round_trip_ns or 0))
        lead_ns = ready[0].record.control_round_trip_ns or 0
        started_ns = read_clocks().monotonic_ns
        self.asked = for_round_trip(settings, lead_ns)
        for machine in ready:
            machine.record.settings = for_round_trip(machine.record.settings, lead_ns)
            due_ns = started_ns + lead_ns - (machine.record.control_round_trip_ns or lead_ns)
            if (wait_s := (due_ns - read_clocks().monotonic_ns) / NS_PER_S) > 0.005:
                await asyncio.sleep(wait_s)
            self._links[machine].carry_out(machine.activate(read_clocks()))
        await self._until(lambda: self._all(State.RUNNING, State.STOPPING, State.CLOSED))
