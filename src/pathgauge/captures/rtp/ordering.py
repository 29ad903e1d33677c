"""One stream's sequence numbers: loss, duplicates, reordering and restarts (RFC 3550 §A.1)."""

from array import array
from collections.abc import Callable, Sequence
from itertools import pairwise

from pathgauge.base.units import NS_PER_MS, NS_PER_S
from pathgauge.captures.reader.rows import serial_step
from pathgauge.captures.rtp import packets
from pathgauge.captures.rtp.packets import ROW_BYTES, Packet, Rows, sequence_step
from pathgauge.captures.rtp.window import Window

WINDOW_PACKETS = 4096
BATCH_PACKETS = 512  # with fewer, the work for each batch outweighs that for its packets
NEAR_PACKETS = 16
_MAX_DROPOUT, _MAX_MISORDER = 3000, 100  # RFC 3550 §A.1
_NEAR_TICKS = 1 << 24  # three minutes of video: a restart's random timestamp is seldom so near
_REPLAY_NS = 10 * NS_PER_S  # no path holds a copy for so long: a test tool plays the call again
_CLOCK_STEP_NS = 5 * NS_PER_MS  # several receive queues disorder a capture by far less


class Ordering:
    """Passes each packet on once, in sequence order, with its extended sequence number."""

    def __init__(
        self, first: Packet, pass_on: Callable[[Sequence[int], Rows], None], end: Callable[[], None]
    ) -> None:
        """`end` is called at a restart, and after the last packet."""
        self._window, self._pass_on, self._on_end = Window(), pass_on, end
        self._suspect: Packet | None = None
        self.expected = self.duplicates = self.reordered = self.restarts = 0
        self.has_time_run_backwards = False
        self._begin(first)

    def _begin(self, first: Packet) -> None:
        self._lowest = self._highest = first.sequence
        self._newest = first
        self._released: int | None = None  # the highest number that has left the window
        self._advance_ticks = 0

    def add(self, rows: Rows) -> None:
        """Nearly all packets follow the one before, and those are taken together."""
        breaks = array("q", packets.columns.find_breaks(rows, _MAX_MISORDER, _CLOCK_STEP_NS))
        for at, end in pairwise([*breaks, len(rows) // ROW_BYTES]):
            while at < end:
                packet = packets.packet_at(rows, at)
                self._add_one(packet)
                at += 1
                if self._newest is packet and at < end:
                    self._append(rows[at * ROW_BYTES : end * ROW_BYTES])
                    at = end
        if len(self._window) >= WINDOW_PACKETS + BATCH_PACKETS:
            self._release(len(self._window) - WINDOW_PACKETS)

    def end(self) -> None:
        self._release(len(self._window))
        self._on_end()
        self.expected += self._highest - self._lowest + 1

    def _append(self, rows: Rows) -> None:
        base = self._highest - self._newest.sequence
        self._window.extend(packets.columns.extend_sequences(rows, base), rows)
        last = packets.packet_at(rows, -1)
        self._advance_ticks += serial_step(last.timestamp, self._newest.timestamp)
        self._highest, self._newest = base + last.sequence, last

    def _add_one(self, packet: Packet) -> None:
        suspect, self._suspect = self._suspect, None
        if self._place(packet):
            return
        if suspect and 0 < abs(sequence_step(packet.sequence, suspect.sequence)) <= NEAR_PACKETS:
            self._restart(suspect, packet)
        else:
            self._suspect = packet

    def _restart(self, first: Packet, second: Packet) -> None:
        """Two packets in a row fit each other, and not the stream."""
        self.restarts += 1
        self.end()
        self._begin(first)
        self._place(first)
        self._place(second)

    def _release(self, count: int) -> None:
        sequences, rows = self._window.take(count)
        self._released = sequences[-1]
        self._pass_on(sequences, rows)

    def _belongs(self, step: int, step_ticks: int) -> bool:
        if 0 <= step <= _MAX_MISORDER:
            return True
        if step > _MAX_DROPOUT:  # an outage, if the timestamps have kept pace
            likely_ticks = step * self._advance_ticks / max(1, self._highest - self._lowest)
            return likely_ticks / 2 < step_ticks < likely_ticks * 2
        if self._released is not None and self._highest + step <= self._released:
            return False
        if self._highest + step < self._lowest - _MAX_MISORDER:
            return False
        is_in_a_hole = -_MAX_MISORDER <= step < 0 and self._highest + step > self._lowest
        return is_in_a_hole or abs(step_ticks) < _NEAR_TICKS

    def _place(self, packet: Packet) -> bool:
        step = sequence_step(packet.sequence, self._highest)
        sequence = self._highest + step
        if step <= 0 and (copy := self._window.find(sequence)):
            if (
                copy.timestamp != packet.timestamp
                or packet.arrival_ns - copy.arrival_ns > _REPLAY_NS
            ):
                return False
            self.duplicates += 1
            # The earliest copy counts, and a file of several interfaces need not list it first.
            if packet.arrival_ns < copy.arrival_ns:
                self._window.replace(sequence, packet)
            return True
        step_ticks = serial_step(packet.timestamp, self._newest.timestamp)
        if not self._belongs(step, step_ticks):
            return False
        if packet.arrival_ns < self._newest.arrival_ns - _CLOCK_STEP_NS:
            self.has_time_run_backwards = True
        if step > 0:
            self._highest, self._newest = sequence, packet
            self._advance_ticks += step_ticks
        elif step < 0:
            self.reordered += 1
            self._lowest = min(self._lowest, sequence)
        self._window.insert(sequence, packet)
        return True
