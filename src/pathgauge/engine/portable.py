"""The portable engine: plain Python and plain sockets, with one worker thread for all flows."""

import sys
import threading
import time
from socket import socket

from pathgauge.base.units import NS_PER_MS, NS_PER_S
from pathgauge.engine.interface import Engine
from pathgauge.engine.pacer import Pacer
from pathgauge.engine.rows import Rows
from pathgauge.engine.tally import Tally
from pathgauge.host.clock import ArrivalClock, fine_timers, monotonic_ns, read_clocks
from pathgauge.host.envelope import Envelope, receive
from pathgauge.metrics.capacity.counts import ReceiverConfig, ReceiverReading
from pathgauge.metrics.capacity.load import SenderConfig, SenderReading, Steering

_READS_PER_TURN = 128  # keeps one busy flow from delaying the others
_POLL_INTERVAL_NS = NS_PER_MS  # cheaper than waking up for each datagram
# Windows rounds each wait up to 1 ms. A sender that is catching up waits at most half of that
# between batches, and would fall ever further behind if it slept.
_SHORTEST_SLEEP_S = 0.0006 if sys.platform == "win32" else 0.0


class _Worker:
    """Runs while there are flows."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._woken = threading.Event()
        self._flows: tuple[_Served, ...] = ()
        self._thread: threading.Thread | None = None

    def add(self, flow: "_Served") -> None:
        with self._lock:
            self._flows += (flow,)
            if self._thread is None or not self._thread.is_alive():
                self._thread = threading.Thread(target=self._run, name="pathgauge", daemon=True)
                self._thread.start()
        self.wake()

    def remove(self, flow: "_Served") -> None:
        with self._lock:
            self._flows = tuple(other for other in self._flows if other is not flow)
            if not self._flows and self._thread:
                self.wake()
                self._thread.join()
                self._thread = None

    def wake(self) -> None:
        self._woken.set()

    def _run(self) -> None:
        with fine_timers():
            while flows := self._flows:
                due = [due_ns for flow in flows if (due_ns := flow.serve()) is not None]
                # Even a late worker sleeps briefly, so that waiting readers can get the locks.
                wait_s = max((min(due) - monotonic_ns()) / NS_PER_S, 1e-5) if due else None
                if wait_s and wait_s < _SHORTEST_SLEEP_S:
                    time.sleep(0)
                elif self._woken.wait(wait_s):
                    self._woken.clear()


_WORKER = _Worker()


class _Served:
    def __init__(self, sock: socket) -> None:
        self._socket = sock
        self._lock = threading.Lock()
        self._closed = False
        _WORKER.add(self)

    def serve(self) -> int | None:
        """Does one bounded piece of work. Returns when to be called again."""
        with self._lock:
            return None if self._closed else self._work()

    def _work(self) -> int | None:
        raise NotImplementedError

    def close(self) -> None:
        with self._lock:
            self._closed = True
        _WORKER.remove(self)


class PortableSender(_Served):
    def __init__(self, sock: socket, config: SenderConfig) -> None:
        self._pacer = Pacer(config, monotonic_ns())
        super().__init__(sock)

    def steer(self, steering: Steering) -> None:
        with self._lock:
            self._pacer.steer(steering, monotonic_ns())
        _WORKER.wake()

    def read(self, first_slot: int) -> SenderReading:
        with self._lock:
            return self._pacer.read(first_slot)

    def _work(self) -> int | None:
        return self._pacer.send_due(self._socket.send, monotonic_ns())


class PortableReceiver(_Served):
    def __init__(self, sock: socket, config: ReceiverConfig) -> None:
        self._tally = Tally(config)
        self._clock = ArrivalClock(read_clocks())
        self._kernel_drops = self._drained_ns = 0
        super().__init__(sock)

    def read(self, first_interval: int) -> ReceiverReading:
        with self._lock:
            if not self._closed:
                self._work()
            reading = self._tally.read(first_interval, self._drained_ns)
            reading.totals.clock_steps += self._clock.steps
        return reading

    def take_rows(self) -> Rows:
        with self._lock:
            return self._tally.log.take() if self._tally.log else Rows()

    def _work(self) -> int:
        asked_ns = monotonic_ns()
        envelopes: list[Envelope] = []
        drained = False
        try:
            while len(envelopes) < _READS_PER_TURN:
                envelopes.append(receive(self._socket))
        except OSError as error:  # empty, or a pending ICMP error that this call has now cleared
            drained = isinstance(error, BlockingIOError)
        now = read_clocks()
        for envelope in envelopes:
            if envelope.kernel_drops != self._kernel_drops:
                self._tally.note_drops((envelope.kernel_drops - self._kernel_drops) % 2**32)
                self._kernel_drops = envelope.kernel_drops
            arrival_ns = self._clock.arrival_ns(envelope.wall_ns, now)
            self._tally.add(envelope.datagram, arrival_ns, envelope.traffic_class)
        if not drained:
            return 0
        self._drained_ns = asked_ns
        self._clock.forget_step()
        return asked_ns + _POLL_INTERVAL_NS


PORTABLE = Engine("portable", PortableSender, PortableReceiver)
