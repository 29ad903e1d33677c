"""Drives a server: from datagrams on the control port to running connections and their log."""

import asyncio
import errno
import os
import socket
from collections import Counter
from contextlib import ExitStack
from functools import partial
from typing import Any

from pathgauge.base.units import NS_PER_MS
from pathgauge.engine.interface import Engine
from pathgauge.host import sockets
from pathgauge.host.addresses import show
from pathgauge.host.clock import monotonic_ns, read_clocks
from pathgauge.host.system import WINDOWS
from pathgauge.metrics.capacity.analysis.summary import PhaseRecord, load_ip_bytes, summarize
from pathgauge.metrics.capacity.server_events import ServerCounts
from pathgauge.metrics.capacity.settings import Direction
from pathgauge.net.capacity.hooks import Hooks
from pathgauge.net.capacity.link import Link
from pathgauge.net.capacity.ticker import TICK_NS, Ticker
from pathgauge.net.journal import Journal
from pathgauge.net.listener import Arrival, Listener
from pathgauge.protocols.udpstp.actions import Send
from pathgauge.protocols.udpstp.server.admission import MAX_HOLD_NS, Test, Ticket
from pathgauge.protocols.udpstp.server.connection import SHUTDOWN, ServerConnection
from pathgauge.protocols.udpstp.server.gate import Drop, Gate, Refusal
from pathgauge.protocols.udpstp.server.policy import Policy

_BUSY_CONNECTIONS = 32  # beyond these, connections share a tick
# A refusal is held back and checked again this often, because the same client's previous test may
# be just ending. The number of held refusals is limited so that a flood cannot fill memory.
_RECONSIDER_S = 0.025
_MAX_HELD = 64
_SPARE_DESCRIPTORS = 2  # for the slow senders' worker, and to read the system's drop counters
_MAX_WINDOWS_CONNECTIONS = 500  # select() watches 512 sockets there


class Service:
    def __init__(
        self,
        policy: Policy,
        gate: Gate,
        engine: Engine,
        journal: Journal,
        ports: tuple[int, int] | None,
        interface: str | None,
        hooks: Hooks | None = None,
    ) -> None:
        self._hooks = hooks
        self._policy = policy
        self._gate = gate
        self._engine = engine
        self._journal = journal
        self._ports = ports
        self._interface = interface
        self._links: dict[Ticket, Link] = {}
        self._ticker = Ticker(engine.inbox()) if engine.inbox else None
        self._ended: dict[Test, list[ServerConnection]] = {}
        self._held: set[asyncio.Handle] = set()
        self._idle = asyncio.Event()
        self._tests: Counter[tuple[Direction, str | None]] = Counter()
        self._closed_ip_bytes: dict[Direction, int] = {"down": 0, "up": 0}

    def counts(self) -> ServerCounts:
        """Running tests are added up only here, so that counting costs them nothing."""
        ip_bytes, admission = dict(self._closed_ip_bytes), self._gate.admission
        for ticket, link in self._links.items():
            if ticket.direction:
                ip_bytes[ticket.direction] += load_ip_bytes(link.machine.record)
        return ServerCounts(
            tests=dict(self._tests),
            refusals=dict(self._journal.refusals),
            drops=dict(self._journal.drops),
            ip_bytes=ip_bytes,
            running_tests=admission.test_count,
            max_tests=self._policy.max_tests,
            reserved_mbps={each: admission.reserved_mbps(each) for each in ip_bytes},
            max_bandwidth_mbps=self._policy.max_bandwidth_mbps,
        )

    def on_arrival(self, listener: Listener, arrival: Arrival) -> None:
        source, now = arrival.source, read_clocks()
        if destination := listener.destination(arrival):
            verdict = self._gate.on_datagram(arrival.datagram, source[0], source[1], now)
            self._act(verdict, listener, arrival, destination, now.monotonic_ns + MAX_HOLD_NS)
        else:
            self._journal.dropped(source, "bad_destination")  # RFC 9946 §6

    def _act(
        self,
        verdict: Drop | Refusal | Ticket,
        listener: Listener,
        arrival: Arrival,
        destination: tuple[Any, ...],
        hold_until_ns: int,
    ) -> None:
        self._close_displaced()
        if isinstance(verdict, Ticket):
            try:
                sock = self._open_data_port(listener.socket.family, destination)
            except OSError as error:
                detail = f"no data port could be opened ({error.strerror})"
                if error.errno == errno.EMFILE and not WINDOWS:
                    detail += "; raise the limit on open files (ulimit -n, or LimitNOFILE)"
                verdict = self._gate.turn_away(verdict, detail, read_clocks())
                self._close_displaced()
            else:
                self._accept(verdict, sock, listener, arrival)
                return
        if isinstance(verdict, Drop):
            self._journal.dropped(arrival.source, verdict.cause)
        elif verdict.candidate and monotonic_ns() < hold_until_ns and len(self._held) < _MAX_HELD:
            refusal = verdict

            def reconsider() -> None:
                self._held.remove(timer)
                second = self._gate.reconsider(refusal, read_clocks())
                self._act(second, listener, arrival, destination, hold_until_ns)

            timer = asyncio.get_running_loop().call_later(_RECONSIDER_S, reconsider)
            self._held.add(timer)
        else:
            listener.reply(arrival, verdict.reply)
            self._journal.refused(show(arrival.source), verdict.cause, verdict.detail)

    def _close_displaced(self) -> None:
        while self._gate.displaced:
            link = self._links[self._gate.displaced.pop()]
            assert isinstance(link.machine, ServerConnection)
            link.carry_out(link.machine.give_way())

    async def close(self) -> None:
        """Tell every client to stop, and give each a moment to confirm."""
        for timer in self._held:
            timer.cancel()
        try:
            for link in list(self._links.values()):
                link.stop(SHUTDOWN)
            while self._links:
                self._idle.clear()
                await self._idle.wait()
        finally:
            for link in list(self._links.values()):
                link.abort(SHUTDOWN)

    def _open_data_port(self, family: int, destination: tuple[Any, ...]) -> socket.socket:
        if WINDOWS and len(self._links) >= _MAX_WINDOWS_CONNECTIONS:
            raise OSError(errno.EMFILE, f"Windows allows {_MAX_WINDOWS_CONNECTIONS}")
        sock = sockets.open_socket(family, self._policy.hop_limit, self._interface)
        with sockets.closed_on_error(sock):
            sockets.bind_within(sock, destination, self._ports)
            self._check_spare_descriptors(sock)
        return sock

    def _check_spare_descriptors(self, sock: socket.socket) -> None:
        """Only Setup can refuse for lack of room. A later failure would look like blocked load."""
        workers = min(len(self._links) + 1, os.cpu_count() or 1)  # of the engine: one each
        with ExitStack() as spares:
            for _ in range(workers + _SPARE_DESCRIPTORS):
                spares.enter_context(sock.dup())

    def _accept(
        self, ticket: Ticket, sock: socket.socket, listener: Listener, arrival: Arrival
    ) -> None:
        now, local = read_clocks(), sock.getsockname()
        machine = ServerConnection(ticket, self._policy, sockets.header_bytes(sock.family), now)
        machine.record.client, machine.record.server = show(arrival.source), show(local)
        on_change = partial(self._on_change, ticket, machine)
        link = self._links[ticket] = Link(
            machine, sock, arrival.source, self._engine, on_change, self._hooks
        )
        response, null_request = machine.greeting(local[1], now)
        listener.reply(arrival, response)
        link.carry_out([Send(null_request)] if null_request else [])

    def _on_change(self, ticket: Ticket, machine: ServerConnection) -> None:
        if ticket.pending and machine.direction:
            self._gate.admission.activate(ticket, machine.direction)
        if not (link := self._links[ticket]).closed:
            is_busy = len(self._links) > _BUSY_CONNECTIONS
            can_wait = machine.record.settings.feedback_interval_ms * NS_PER_MS >= 2 * TICK_NS
            if self._ticker and is_busy and can_wait and machine.role and not link.is_ticked:
                link.join(self._ticker)
            return
        del self._links[ticket]
        if machine.direction:
            self._closed_ip_bytes[machine.direction] += load_ip_bytes(machine.record)
        self._gate.admission.release(ticket)
        self._ended.setdefault(ticket.test, []).append(machine)
        if not ticket.test.open_connections and not any(
            each.test is ticket.test for each in self._gate.displaced
        ):
            self._log(ticket, self._ended.pop(ticket.test))
        if not self._links:
            self._idle.set()

    def _log(self, ticket: Ticket, machines: list[ServerConnection]) -> None:
        started = [machine for machine in machines if machine.direction]
        failure = next((each.failure for each in started or machines if each.failure), None)
        client = machines[0].record.client
        detail = f"{failure.message} {failure.hint}".strip() if failure else ""
        if not started or started[0].direction is None:
            self._journal.refused(client, failure.code if failure else "not_activated", detail)
            return
        run = PhaseRecord(
            direction=started[0].direction,
            engine=self._engine.name,
            records=[machine.record for machine in started],
            completed=failure is None,
        )
        self._tests[run.direction, failure.code if failure else None] += 1
        self._journal.tell(
            event="test",
            client=client,
            cause=failure.code if failure else None,
            detail=detail,
            key_id=ticket.key.id if ticket.key else None,
            result=summarize(run),
        )
