"""What a load receiver's own socket dropped, and why."""

from socket import socket

from pathgauge.host.socket_drops import DropCauses, drop_count
from pathgauge.metrics.capacity.counts import ReceiverReading


class ReceiverDrops:
    """A buffer overflow is this host's fault. Any other drop is loss on the path."""

    def __init__(self, sock: socket) -> None:
        self._socket = sock
        self._causes = DropCauses(sock.family)

    def keep_only_overflows(self, reading: ReceiverReading) -> None:
        """Corrects the reading's local drops in place."""
        counts = [reading.trial] if reading.trial.local_drops else []
        counts += [each.counts for each in reading.intervals if each.counts.local_drops]
        if not counts:
            return
        causes = self._causes.split(*(each.local_drops for each in counts))
        for each, (overflows, _) in zip(counts, causes, strict=True):
            each.local_drops = overflows

    def damaged_datagrams(self) -> int:
        """From the socket's total, and not from the readings.

        The kernel may find a bad checksum only when the datagram is read, and then reports that
        drop with a later one, far from the gap.
        """
        [(_, damaged)] = self._causes.split(drop_count(self._socket))
        return damaged
