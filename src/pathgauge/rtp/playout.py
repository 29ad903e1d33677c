"""A fixed jitter buffer: which packets it would discard, and whether it still fits the stream."""

from collections import Counter

from pathgauge.rtp.bursts import Bursts
from pathgauge.rtp.clocks import VIDEO_HZ, Clock, find_clock
from pathgauge.rtp.packets import timestamp_step
from pathgauge.rtp.results import Discards
from pathgauge.rtp.settings import Settings
from pathgauge.rtp.window import Held, Window
from pathgauge.units import NS_PER_S, to_ns

_OVERTAKERS = 64  # how far on to look for the packet that arrived first
_MAX_PACKET_TIME_S = 0.12  # a longer steady step is comfort noise, not speech
_SPELL_NS, _SPELL_PACKETS = 2 * NS_PER_S, 10


class _Centring:
    """Detects a period of discards in which even the fastest packet was far behind schedule."""

    def __init__(self, limit_ns: int) -> None:
        self._limit_ns = limit_ns
        self._from_ns = self._span_ns = self._least_ns = self._packets = 0
        self._has_discards = self.is_off = False

    def add(self, arrival_ns: int, lateness_ns: int, is_discarded: bool) -> None:
        if arrival_ns - self._from_ns >= _SPELL_NS and self._packets >= _SPELL_PACKETS:
            self._end_spell()
        if not self._packets:
            self._from_ns, self._least_ns, self._has_discards = arrival_ns, lateness_ns, False
        self._packets += 1
        self._span_ns = arrival_ns - self._from_ns
        self._least_ns = min(self._least_ns, lateness_ns)
        self._has_discards |= is_discarded

    def close(self) -> None:
        if self._packets >= _SPELL_PACKETS and self._span_ns >= _SPELL_NS // 4:
            self._end_spell()
        self._packets = 0

    def _end_spell(self) -> None:
        self.is_off |= self._has_discards and self._least_ns > self._limit_ns
        self._packets = 0


class Playout:
    def __init__(self, settings: Settings) -> None:
        self._given_hz = settings.clock_rate_hz
        self._buffer_ns = to_ns(settings.jitter_buffer_s)
        self._bursts = Bursts(settings.gmin)
        self._centring = _Centring(self._buffer_ns // 2)
        self._previous: Held | None = None
        self._rate_hz = self._origin_ns = self._ticks = 0  # the schedule, and the place in it
        self._packet_ticks = self._last_step_ticks = 0
        self._late = self._early = 0
        self.clocks: dict[int, Clock] = {}
        self.packets_by_type: Counter[int] = Counter()
        self.judged = self.jumps = self.suppressed = 0

    @property
    def is_off_centre(self) -> bool:
        """An early packet shows that the one which set the schedule was itself late."""
        return self._centring.is_off or self._early > 0

    @property
    def discards(self) -> Discards | None:
        if not self.judged:
            return None
        return Discards(
            late=self._late,
            early=self._early,
            in_bursts=self._bursts.discarded,
            in_gaps=self._late + self._early - self._bursts.discarded,
            bursts=self._bursts.count,
            expected_in_bursts=self._bursts.expected,
        )

    def play(self, window: Window, count: int) -> None:
        """Judge the oldest packets. Those behind them show the clock rate."""
        for at, packet in enumerate(window.rows(0, count)):
            kind = packet.payload_type
            self.packets_by_type[kind] += 1
            if kind not in self.clocks:
                alike = [each for each in window.rows(at) if each.payload_type == kind]
                self.clocks[kind] = find_clock(alike, self._given_hz)
            if rate_hz := self.clocks[kind].rate_hz:
                if not self._advance(packet, rate_hz):
                    self._schedule(window, at, rate_hz)
                self._judge(packet)

    def close(self) -> None:
        """At the end, or at a restart: no burst and no schedule reaches across."""
        self._bursts.close()
        self._centring.close()
        self._previous = None

    def _lateness_ns(self, packet: Held) -> int:
        return packet.arrival_ns - self._origin_ns - self._ticks * NS_PER_S // self._rate_hz

    def _advance(self, packet: Held, rate_hz: int) -> bool:
        """False if the schedule cannot place this packet."""
        if self._previous is None:
            return False
        step_ticks = timestamp_step(packet.timestamp, self._previous.timestamp)
        self._ticks += step_ticks
        # After silence the timestamp leaps too, but the arrival time leaps with it.
        is_far_ahead = self._lateness_ns(packet) < -max(NS_PER_S, self._buffer_ns)
        leapt = step_ticks < -rate_hz or (step_ticks > rate_hz and is_far_ahead)
        if leapt or rate_hz != self._rate_hz:
            self.jumps += 1
            return False
        if rate_hz != VIDEO_HZ:
            self._count_silence(step_ticks, packet.sequence - self._previous.sequence)
        return True

    def _count_silence(self, step_ticks: int, step_packets: int) -> None:
        """RFC 3611 §4.7.2: suppressed silence counts as the packets that would have been sent."""
        if step_packets == 1:
            is_steady = step_ticks == self._last_step_ticks or not self._packet_ticks
            if is_steady and 0 < step_ticks <= _MAX_PACKET_TIME_S * self._rate_hz:
                self._packet_ticks = step_ticks
            self._last_step_ticks = step_ticks
        if self._packet_ticks:
            self.suppressed += max(0, step_ticks // self._packet_ticks - step_packets)

    def _schedule(self, window: Window, at: int, rate_hz: int) -> None:
        near = list(window.rows(at, at + _OVERTAKERS))
        arrival_ns, ticks = min(
            (each.arrival_ns, ticks)
            for each in near
            if each.payload_type == near[0].payload_type
            and abs(ticks := timestamp_step(each.timestamp, near[0].timestamp)) <= rate_hz
        )
        self._origin_ns = arrival_ns - ticks * NS_PER_S // rate_hz
        self._rate_hz, self._ticks, self._packet_ticks = rate_hz, 0, 0

    def _judge(self, packet: Held) -> None:
        lateness_ns = self._lateness_ns(packet)
        is_discarded = abs(lateness_ns) > self._buffer_ns
        if is_discarded:
            self._late += lateness_ns > 0
            self._early += lateness_ns < 0
            self._bursts.discard(packet.sequence + self.suppressed)
        self._centring.add(packet.arrival_ns, lateness_ns, is_discarded)
        self._previous = packet
        self.judged += 1
