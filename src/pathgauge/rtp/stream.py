"""One stream's sequence numbers: loss, duplicates, reordering and restarts (RFC 3550 §A.1)."""

from pathgauge.capture.datagrams import Endpoint, endpoint_text
from pathgauge.rtp.packets import Packet, sequence_step, timestamp_step
from pathgauge.rtp.playout import Playout
from pathgauge.rtp.results import PayloadType, RtpStream
from pathgauge.rtp.settings import Settings
from pathgauge.rtp.window import Window
from pathgauge.units import NS_PER_MS, to_datetime

WINDOW_PACKETS = 4096
NEAR_PACKETS = 16
_BATCH_PACKETS = 512
_MAX_DROPOUT, _MAX_MISORDER = 3000, 100  # RFC 3550 §A.1
_NEAR_TICKS = 1 << 24  # three minutes of video: a restart's random timestamp is seldom so near
_CLOCK_STEP_NS = 5 * NS_PER_MS  # several receive queues disorder a capture by far less

Key = tuple[Endpoint, Endpoint, int]


class Stream:
    def __init__(self, key: Key, settings: Settings, first: Packet) -> None:
        self._key = key
        self._window, self._playout = Window(), Playout(settings)
        self._from_ns = self._to_ns = first.arrival_ns
        self._packets = self._expected = self._duplicates = self._reordered = self._restarts = 0
        self._suspect: Packet | None = None
        self._doubts: set[str] = set()
        self._begin(first)

    def add(self, packet: Packet) -> None:
        if packet.is_fragment:
            self._doubts.add("fragments")
        suspect, self._suspect = self._suspect, None
        if not self._place(packet):
            if (
                suspect
                and 0 < abs(sequence_step(packet.sequence, suspect.sequence)) <= NEAR_PACKETS
            ):
                self._restart(suspect, packet)
            else:
                self._suspect = packet
        self._packets += 1
        self._from_ns = min(self._from_ns, packet.arrival_ns)
        self._to_ns = max(self._to_ns, packet.arrival_ns)

    def _restart(self, first: Packet, second: Packet) -> None:
        """Two packets in a row fit each other, and not the stream."""
        self._restarts += 1
        self._end()
        self._begin(first)
        self._place(first)
        self._place(second)

    def _begin(self, first: Packet) -> None:
        self._lowest = self._highest = first.sequence
        self._newest = first
        self._played: int | None = None  # the highest number that has left the window
        self._advance_ticks = 0

    def _end(self) -> None:
        self._play(len(self._window))
        self._playout.close()
        self._expected += self._highest - self._lowest + 1

    def _play(self, count: int) -> None:
        self._played = next(self._window.rows(count - 1, count)).sequence
        self._playout.play(self._window, count)
        self._window.drop(count)

    def _belongs(self, step: int, step_ticks: int) -> bool:
        if 0 <= step <= _MAX_MISORDER:
            return True
        if step > _MAX_DROPOUT:  # an outage, if the timestamps have kept pace
            likely_ticks = step * self._advance_ticks / max(1, self._highest - self._lowest)
            return likely_ticks / 2 < step_ticks < likely_ticks * 2
        if self._played is not None and self._highest + step <= self._played:
            return False
        if self._highest + step < self._lowest - _MAX_MISORDER:
            return False
        is_in_a_hole = -_MAX_MISORDER <= step < 0 and self._highest + step > self._lowest
        return is_in_a_hole or abs(step_ticks) < _NEAR_TICKS

    def _place(self, packet: Packet) -> bool:
        step = sequence_step(packet.sequence, self._highest)
        sequence = self._highest + step
        if step <= 0 and (timestamp := self._window.timestamp_of(sequence)) is not None:
            if timestamp != packet.timestamp:
                return False
            self._duplicates += 1
            self._window.add_copy(sequence, packet.arrival_ns)
            return True
        step_ticks = timestamp_step(packet.timestamp, self._newest.timestamp)
        if not self._belongs(step, step_ticks):
            return False
        if packet.arrival_ns < self._newest.arrival_ns - _CLOCK_STEP_NS:
            self._doubts.add("time_runs_backwards")
        if step > 0:
            self._highest, self._newest = sequence, packet
            self._advance_ticks += step_ticks
        self._reordered += step < 0
        self._lowest = min(self._lowest, sequence)
        self._window.add(sequence, packet)
        if len(self._window) == WINDOW_PACKETS + _BATCH_PACKETS:
            self._play(_BATCH_PACKETS)
        return True

    def finish(self, capture_doubts: list[str]) -> RtpStream:
        self._end()
        playout, (source, destination, ssrc) = self._playout, self._key
        clocks, placed = playout.clocks, playout.packets_by_type.total()
        strays = self._packets - placed - self._duplicates
        sources = {clock.source for clock in clocks.values()}
        found = {
            "clock_rate_unknown": "unknown" in sources,
            "clock_rate_mismatch": any(clock.is_contradicted for clock in clocks.values()),
            "events_only": sources == {"events"},
            "buffer_off_centre": playout.is_off_centre,
            "sender_restart": self._restarts,
            "timestamp_jump": playout.jumps,
            "stray_packets": strays,
        }
        doubts = [code for code, is_found in found.items() if is_found]
        return RtpStream(
            ssrc=ssrc,
            source=endpoint_text(source),
            destination=endpoint_text(destination),
            started_at=to_datetime(self._from_ns),
            ended_at=to_datetime(self._to_ns),
            payload_types=[
                PayloadType(
                    number=number,
                    packets=packets,
                    clock_rate_hz=clocks[number].rate_hz,
                    clock_source=clocks[number].source,
                )
                for number, packets in playout.packets_by_type.most_common()
            ],
            packets=self._packets,
            expected=self._expected,
            lost=self._expected - placed,
            duplicates=self._duplicates,
            reordered=self._reordered,
            strays=strays,
            restarts=self._restarts,
            timestamp_jumps=playout.jumps,
            suppressed=playout.suppressed,
            discards=playout.discards,
            warnings=doubts + sorted(self._doubts) + capture_doubts,
        )
