"""Drives one connection's state machine on its socket, with an engine for the load."""

import asyncio
import errno
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from pathgauge.base.errors import Failure, host_failure
from pathgauge.base.units import NS_PER_S, Now
from pathgauge.engine.interface import Engine, Receiver, Sender
from pathgauge.host import sockets
from pathgauge.host.addresses import show, with_port
from pathgauge.host.clock import ArrivalClock, monotonic_ns, read_clocks
from pathgauge.host.envelope import MAX_DATAGRAM_BYTES, receive
from pathgauge.metrics.capacity.counts import ReceiverConfig, ReceiverReading
from pathgauge.metrics.capacity.load import SenderConfig, Steering
from pathgauge.net.capacity.drops import ReceiverDrops
from pathgauge.net.capacity.hooks import Hooks
from pathgauge.net.capacity.ticker import Ticker
from pathgauge.protocols.udpstp.actions import Action, Connect, Mark, ReadPathMtu, Send
from pathgauge.protocols.udpstp.connection import Connection, State

_READS_PER_TURN = 32  # limits how long one busy socket can delay the others
_MAX_DISCARDS = 50_000  # more than a socket buffer holds


class Link:
    """Owns the socket. `on_change` is called after every event, the last time once closed.

    While the load runs, it is called only for a new sub-interval, since most events change nothing
    that an owner watches.
    """

    def __init__(
        self,
        machine: Connection,
        sock: socket.socket,
        peer: tuple[Any, ...],
        engine: Engine,
        on_change: Callable[[], None],
        hooks: Hooks | None = None,
    ) -> None:
        self.machine = machine
        self.closed = False
        self.deadline_ns = 0  # for the ticker
        self._ticker: Ticker | None = None
        self._socket = sock
        self._peer = self._last_source = peer
        self._connected = False
        self._engine = engine
        self._sender: Sender | None = None
        self._receiver: Receiver | None = None
        self._on_change = on_change
        self._told_intervals = -1  # how many sub-intervals there were at the last call
        self._hooks = hooks
        if hooks:
            hooks.on_socket(sock)
        self._clock = ArrivalClock(read_clocks())
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_ns = 0
        self._loop.add_reader(sock, self._read, 1)  # the loop calls again if there is more

    @property
    def is_ticked(self) -> bool:
        return self._ticker is not None

    @property
    def load_socket(self) -> socket.socket:
        """For probes that must share the load's flow."""
        return self._socket

    def join(self, ticker: Ticker) -> None:
        """For a running connection: from now on the ticker wakes it, in place of the loop."""
        ticker.add(self, self._socket, reads=self._sender is not None)
        if self._timer:
            self._timer.cancel()
        self._loop.remove_reader(self._socket)
        self._timer, self._ticker, self.deadline_ns = None, ticker, self.machine.deadline_ns

    def on_datagram(self, datagram: bytes, arrival_ns: int, now: Now) -> None:
        self.carry_out(self.machine.on_datagram(datagram, arrival_ns, now))

    def on_due(self, wall_offset_ns: int) -> None:
        machine, reading = self.machine, None
        if flow := self._sender or self._receiver:
            reading = flow.read(machine.cursor)
        if isinstance(reading, ReceiverReading):
            self._drops.keep_only_overflows(reading)
        now_ns = monotonic_ns()  # after the reading, since a Status carries its send time
        self.carry_out(machine.on_timer(reading, Now(now_ns, now_ns + wall_offset_ns)))
        if self._hooks:
            self._pass_rows()

    def carry_out(self, actions: list[Action]) -> None:
        if self.closed:
            return
        try:
            for action in actions:
                self._perform(action)
        except OSError as error:
            self.machine.close(host_failure(error))
        machine = self.machine
        if machine.state is State.CLOSED:
            self._release()
        elif self._ticker:
            self.deadline_ns = machine.deadline_ns
        elif self._timer is None or machine.deadline_ns < self._timer_ns:
            # Most deadlines move later. It is cheaper to let the timer fire early than to reset it.
            if self._timer:
                self._timer.cancel()
            self._timer_ns = machine.deadline_ns
            wait_s = (self._timer_ns - monotonic_ns()) / NS_PER_S
            self._timer = self._loop.call_later(wait_s, self._on_timer)
        if self._hooks:
            self._hooks.on_change(machine)
        if machine.state is not State.RUNNING:
            self._on_change()
        elif len(machine.record.intervals) != self._told_intervals:
            self._told_intervals = len(machine.record.intervals)
            self._on_change()

    def stop(self, failure: Failure | None = None) -> None:
        self.carry_out(self.machine.stop(read_clocks(), failure))

    def abort(self, failure: Failure | None = None) -> None:
        self.carry_out(self.machine.close(failure))

    def _perform(self, action: Action) -> None:
        match action:
            case Steering() if self._sender:
                self._sender.steer(action)
            case Send():
                self._send(action.datagram)
            case Connect(port):
                self._connect(self._last_source if port is None else with_port(self._peer, port))
            case Mark(traffic_class):
                sockets.mark(self._socket, traffic_class)
            case ReadPathMtu() if mtu_bytes := sockets.path_mtu_bytes(self._socket):
                self.machine.on_path_mtu(mtu_bytes)
            case SenderConfig():
                self._sender = self._engine.sender(self._socket, action)
                self.machine.record.socket_buffer_bytes = sockets.buffer_bytes(self._socket, False)
            case ReceiverConfig():
                self._loop.remove_reader(self._socket)
                config = replace(action, rows=self._hooks.rows) if self._hooks else action
                self._drops = ReceiverDrops(self._socket)
                self._receiver = self._engine.receiver(self._socket, config)
                self.machine.record.socket_buffer_bytes = sockets.buffer_bytes(self._socket, True)

    def _send(self, datagram: bytes) -> None:
        try:
            if not self._connected:
                self._socket.sendto(datagram, self._peer)
                return
            try:
                self._socket.send(datagram)
            except OSError:  # a pending ICMP error fails one send, and is then gone
                self._socket.send(datagram)
        except OSError as error:
            self._on_socket_error(error)

    def _connect(self, peer: tuple[Any, ...]) -> None:
        sockets.report_icmp_errors(self._socket, False)
        self._socket.connect(peer)
        self._peer, self._connected = peer, True
        self.machine.on_connected(show(self._socket.getsockname()), show(peer))
        # Discard datagrams that other hosts sent before the connect: the engine does not check the
        # source.
        with suppress(BlockingIOError):
            for _ in range(_MAX_DISCARDS):
                with suppress(ConnectionError):
                    self._socket.recv(MAX_DATAGRAM_BYTES)  # Windows fails a read that is too short

    def _on_socket_error(self, error: OSError) -> None:
        if not isinstance(error, BlockingIOError):
            port_closed = error.errno in (errno.ECONNREFUSED, errno.ECONNRESET)
            self.machine.on_unreachable(port_closed, error.strerror or "network error")

    def _read(self, max_datagrams: int) -> None:
        for _ in range(max_datagrams):
            if self.closed or self._receiver:
                return
            try:
                envelope = receive(self._socket)
            except BlockingIOError:
                self._clock.forget_step()
                return
            except OSError as error:
                self._on_socket_error(error)
                self.carry_out([])
                return
            # Any port will do until we connect: a NAT may change the client's after Setup.
            if envelope.source[0] == self._peer[0]:
                self._last_source, now = envelope.source, read_clocks()
                arrival_ns = self._clock.arrival_ns(envelope.wall_ns, now)
                self.on_datagram(envelope.datagram, arrival_ns, now)

    def _on_timer(self) -> None:
        now_ns = monotonic_ns()
        if not self._receiver and now_ns >= self.machine.deadline_ns:
            fired = self._timer
            self._read(_READS_PER_TURN)  # read what has arrived before declaring a timeout
            if self._timer and self._timer is not fired:
                self._timer.cancel()
        self._timer = None
        if self.closed or now_ns < self.machine.deadline_ns:
            self.carry_out([])
            return
        self.on_due(read_clocks().wall_offset_ns)

    def _pass_rows(self) -> None:
        if self._hooks and self._receiver:
            self._hooks.on_rows(self.machine, self._receiver.take_rows())

    def _release(self) -> None:
        self.closed = True
        if self._timer:
            self._timer.cancel()
        if self._ticker:
            self._ticker.remove(self._socket, reads=self._sender is not None)
        if self._receiver:
            self._receiver.close()
            self.machine.record.damaged_datagrams = self._drops.damaged_datagrams()
            self._pass_rows()
        if self._sender:
            self._sender.close()
            self.machine.on_last_reading(self._sender.read(self.machine.cursor))
        self._loop.remove_reader(self._socket)
        self._socket.close()
        self._sender = self._receiver = None
