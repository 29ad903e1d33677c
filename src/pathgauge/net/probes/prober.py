"""Drives one stream of probes on its socket."""

import asyncio
import errno
import socket
from collections import deque
from collections.abc import Callable, Sequence

from pathgauge.base.units import NS_PER_S
from pathgauge.host.clock import ArrivalClock, monotonic_ns, read_clocks
from pathgauge.host.envelope import receive
from pathgauge.metrics.probes.probing import Sample, StreamSampler
from pathgauge.net.probes.probe_socket import departures_ns

# Limits for one pass of the event loop, so that other streams are not starved. Reads get far more,
# since loss is judged only once the socket is empty.
_SENDS_PER_TURN = 64
_READS_PER_TURN = 4096
# These do not mean that the peer is unreachable. After EMSGSIZE, the kernel fragments.
_TRANSIENT_ERRORS = (errno.EWOULDBLOCK, errno.ENOBUFS, errno.EMSGSIZE)


class Prober:
    """Owns the socket. `on_change` is called when there is a sample to take, or a first error."""

    def __init__(
        self, sock: socket.socket, stream: StreamSampler, on_change: Callable[[], None]
    ) -> None:
        self.stream = stream
        self.samples: deque[Sample] = deque()
        self.error: OSError | None = None  # the latest from ICMP, or from sending
        self.socket_drops = 0  # for any cause
        self.siblings: list[Prober] = []  # on the same port, where any socket may get any reply
        self._earlier_drops = 0
        self.socket = sock
        self._on_change = on_change
        self._clock = ArrivalClock(read_clocks())
        self._loop = asyncio.get_running_loop()
        self._timer = self._loop.call_later(0, self._serve)
        self._loop.add_reader(sock, self._serve)

    @property
    def has_answer(self) -> bool:
        return self.stream.received > 0

    @property
    def sent(self) -> int:
        return self.stream.sent

    def close(self) -> None:
        """Whatever was measured goes into `samples`."""
        if self.socket.fileno() < 0:
            return
        self._timer.cancel()
        self._loop.remove_reader(self.socket)
        self._read()
        self.socket.close()
        while sample := self.stream.take_sample(read_clocks(), interrupted=True):
            self.samples.append(sample)

    def reopen(self, open_socket: Callable[[], socket.socket]) -> socket.socket:
        """Replace the socket. The old one is closed first, since the new one may need its port.

        If opening fails, a socket that cannot send takes the place, and the probes are lost.
        """
        family, self._earlier_drops = self.socket.family, self.socket_drops
        self._loop.remove_reader(self.socket)
        self.socket.close()
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        self.socket.setblocking(False)
        sock = open_socket()
        self.socket.close()
        self.socket = sock
        self._loop.add_reader(sock, self._serve)
        return sock

    def _serve(self) -> None:
        if self.socket.fileno() < 0:
            return
        stream, now = self.stream, read_clocks()
        # Read all replies before declaring a probe lost.
        if all([self._read(), *(e._read() for e in self.siblings if e.socket.fileno() >= 0)]):
            stream.expire(now.monotonic_ns)
        for _ in range(_SENDS_PER_TURN):
            if (datagram := stream.take_due(read_clocks())) is None:
                break
            self._send(datagram)
        while sample := stream.take_sample(read_clocks()):
            self.samples.append(sample)
            self._on_change()
        self._timer.cancel()
        if not stream.done:
            wait_s = (stream.deadline_ns - monotonic_ns()) / NS_PER_S
            self._timer = self._loop.call_later(wait_s, self._serve)

    def _send(self, datagram: bytes) -> None:
        """A probe that cannot be sent counts as lost, since an application would see the same."""
        for _ in range(2):  # a pending ICMP error fails one send, and is then gone
            try:
                self.socket.send(datagram)
                break
            except OSError as error:
                self._record_error(error)
        self._read_departures()

    def _read_departures(self) -> None:
        for wall_ns in departures_ns(self.socket):
            self.stream.on_departure(wall_ns)

    def _read(self) -> bool:
        """Returns whether it emptied the socket."""
        self._read_departures()
        for _ in range(_READS_PER_TURN):
            try:
                envelope = receive(self.socket)
            except BlockingIOError:
                self._clock.forget_step()
                return True
            except OSError as error:
                self._record_error(error)
                continue
            self.socket_drops = self._earlier_drops + envelope.kernel_drops
            datagram, wall_ns = envelope.datagram, envelope.wall_ns
            owner = next(
                (e for e in self.siblings if e.stream.has_sent_for(datagram, wall_ns)), self
            )
            if not owner.stream.done:
                arrival_ns = self._clock.arrival_ns(wall_ns, read_clocks())
                owner.stream.on_datagram(datagram, arrival_ns, wall_ns)
            if owner is not self and not owner.stream.done:
                self._loop.call_soon(owner._serve)
        return False

    def _record_error(self, error: OSError) -> None:
        if error.errno not in _TRANSIENT_ERRORS:
            self.error = error
            self.stream.on_error(error)
            self._on_change()


def is_silent(probers: Sequence[Prober]) -> bool:
    """One stream has had no reply for a while, and no other shows that the path works."""
    streams = [prober.stream for prober in probers]
    silent_since = (stream.silent_since_ns(monotonic_ns()) for stream in streams)
    since_ns = min(filter(None, silent_since), default=0)
    return bool(since_ns) and not any(e.latest and e.latest.sent_ns > since_ns for e in streams)
