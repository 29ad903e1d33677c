"""A jitter buffer of fixed size: which packets it would discard."""

import re
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import pairwise

from pathgauge.base.units import NS_PER_S, to_ns
from pathgauge.captures.rtp import packets
from pathgauge.captures.rtp.buffer.bursts import Bursts
from pathgauge.captures.rtp.buffer.schedule import LOOKAHEAD_PACKETS, Upcoming
from pathgauge.captures.rtp.buffer.timeline import Timeline
from pathgauge.captures.rtp.clocks import VIDEO_HZ
from pathgauge.captures.rtp.packets import Packet, Rows
from pathgauge.captures.rtp.results import Discards
from pathgauge.captures.rtp.settings import Settings

_MAX_PACKET_TIME_S = 0.12  # a longer steady step is comfort noise, not speech
_OVERTAKERS = 64  # how far on to look for a packet that arrived earlier
_MARKED = re.compile(rb"[\x80-\xff]")


class Playout:
    def __init__(self, settings: Settings, timeline: Timeline) -> None:
        self._buffer_ns, self._timeline = to_ns(settings.jitter_buffer_s), timeline
        self._bursts, self._upcoming = Bursts(settings.gmin), Upcoming()
        self._previous: Packet | None = None
        self._previous_sequence = self._rate_hz = self._origin_ns = self._packet_ticks = 0
        self._ticks = 0.0
        self._odd_step = (0, 0)  # the last sequence number and step that were not the usual ones
        # The talkspurts that are not wholly judged: first sequence number, and silence before it.
        self._spurts: list[tuple[int, int]] = []
        self._anchor_ns: float | None = None
        self._anchored_ns, self._played_ns = 0, 0.0
        self._late = self._early = 0
        self.judged = self.jumps = self.suppressed = self.moves = 0
        self._has_paused = False  # since the buffer was anchored
        self._crept_ns = 0.0  # the sum of the moves that nothing explains

    @property
    def is_off_centre(self) -> bool:
        return self._crept_ns > self._buffer_ns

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

    def add(self, sequences: Sequence[int], rows: Rows, rate_hz: int) -> None:
        """Media packets of one clock rate, in sequence order."""
        if self._previous and rate_hz != self._rate_hz:
            self.jumps += 1
            self._end_schedule()
        self._rate_hz, previous = rate_hz, self._previous or packets.packet_at(rows, 0)
        steps = array("d", packets.columns.timestamp_steps(rows, previous.timestamp))
        jumps = self._find_jumps(steps, rows, previous)
        for start, end in pairwise(sorted({0, *jumps, len(steps)})):
            if start in jumps:
                self.jumps += 1
                self._end_schedule()
            part = rows[start * packets.ROW_BYTES : end * packets.ROW_BYTES]
            self._queue(sequences[start:end], part, steps[start:end])
            self._previous = packets.packet_at(part, -1)
        if len(self._upcoming.sequences) >= 2 * LOOKAHEAD_PACKETS:
            self._judge(len(self._upcoming.sequences) - LOOKAHEAD_PACKETS)

    def end(self) -> None:
        """At the end, or at a restart: no burst and no schedule reaches across."""
        self._end_schedule()
        self._bursts.close()

    def _end_schedule(self) -> None:
        self._judge(len(self._upcoming.sequences))
        self._previous, self._anchor_ns, self._spurts = None, None, []

    def _find_jumps(self, steps: "array[float]", rows: Rows, previous: Packet) -> set[int]:
        """Timestamps that move over a second. After silence, the arrival time moves with them."""
        jumps, slack_ns = set(), max(NS_PER_S, self._buffer_ns)
        for at in array("q", packets.columns.find_outside(steps, -self._rate_hz, self._rate_hz)):
            before = packets.packet_at(rows, at - 1) if at else previous
            gap_ns = packets.packet_at(rows, at).arrival_ns - before.arrival_ns
            if steps[at] < 0 or steps[at] * NS_PER_S / self._rate_hz - gap_ns > slack_ns:
                jumps.add(at)
        return jumps

    def _queue(self, sequences: Sequence[int], rows: Rows, steps: "array[float]") -> None:
        arrivals_ns = packets.arrivals_ns(rows)
        if self._previous is None:
            self._origin_ns, self._ticks, self._packet_ticks = arrivals_ns[0], 0.0, 0
            self._previous_sequence, steps[0] = sequences[0], 0
            self._spurts.append((sequences[0], self.suppressed))
        if self._rate_hz != VIDEO_HZ:  # which has no silence, and marks the end of each frame
            self._find_spurts(sequences, steps, packets.markers_and_types(rows))
        clock = self._origin_ns, self._ticks, NS_PER_S / self._rate_hz
        transits_ns, self._ticks = packets.columns.transits(rows, steps, *clock)
        self._upcoming.transits_ns.frombytes(transits_ns)
        self._upcoming.arrivals_ns.extend(arrivals_ns)
        self._upcoming.sequences.extend(sequences)
        self._previous_sequence = sequences[-1]

    def _find_spurts(self, sequences: Sequence[int], steps: "array[float]", marks: bytes) -> None:
        """A talkspurt starts with a marker, or where the timestamps leave their steady pace."""
        marked = set() if marks.isascii() else {each.start() for each in _MARKED.finditer(marks)}
        if len(marked) > len(marks) / 2 > 2:  # a sender that marks every packet means nothing by it
            marked.clear()
        changes = sorted(marked.union(array("q", packets.columns.find_changes(steps))))
        for start, end in pairwise([*changes, len(steps)]):
            for at in range(start, end):
                if steps[at] == self._packet_ticks and at not in marked:
                    break
                before = sequences[at - 1] if at else self._previous_sequence
                self._take_step(sequences[at], sequences[at] - before, int(steps[at]), at in marked)

    def _take_step(self, sequence: int, step_packets: int, step: int, is_marked: bool) -> None:
        """RFC 3611 §4.7.2: suppressed silence counts as the packets that would have been sent."""
        is_steady = self._odd_step == (sequence - 1, step) or not self._packet_ticks
        if step_packets == 1 and is_steady and 0 < step <= _MAX_PACKET_TIME_S * self._rate_hz:
            self._packet_ticks = step
        self._odd_step = (sequence, step)
        is_odd = bool(self._packet_ticks) and step != step_packets * self._packet_ticks
        if is_odd:
            self.suppressed += max(0, step // self._packet_ticks - step_packets)
        if step_packets and (is_odd or is_marked):
            self._spurts.append((sequence, self.suppressed))

    def _judge(self, count: int) -> None:
        """The oldest packets, a talkspurt at a time."""
        sequences, start = self._upcoming.sequences, 0
        while start < count:
            index = bisect_right(self._spurts, sequences[start], key=lambda each: each[0]) - 1
            (first, silence), later = self._spurts[index], self._spurts[index + 1 : index + 2]
            end = bisect_left(sequences, later[0][0]) if later else len(sequences)
            if sequences[start] == first:
                start = self._open_spurt(start, end, min(end, count))
            self._judge_spurt(start, min(end, count), silence)
            del self._spurts[:index]
            start = min(end, count)
        self._upcoming.drop(count)
        self.judged += count

    def _open_spurt(self, start: int, end: int, judged_end: int) -> int:
        """Anchors the buffer anew if it must be. Returns the first packet that is left to judge."""
        transits_ns, arrivals_ns = self._upcoming.transits_ns, self._upcoming.arrivals_ns
        self._has_paused = True
        if self._anchor_ns is not None and self._fits(transits_ns[start:end]):
            return start
        is_first = self._anchor_ns is None
        new_ns = self._upcoming.opening_anchor_ns(start, None if is_first else end, self._buffer_ns)
        if self._anchor_ns is not None and abs(new_ns - self._anchor_ns) <= self._buffer_ns / 2:
            return start
        self._move(new_ns, start)
        # A receiver plays late packets that open a talkspurt in order, and then catches up.
        while (
            start < min(judged_end, len(arrivals_ns) - 1)
            and transits_ns[start] - new_ns > self._buffer_ns
            and arrivals_ns[start] <= min(arrivals_ns[start + 1 : start + _OVERTAKERS])
        ):
            start += 1
        return start

    def _fits(self, transits_ns: "array[float]") -> bool:
        anchor_ns, (least_ns, most_ns) = self._anchor_ns or 0, packets.columns.extremes(transits_ns)
        return max(most_ns - anchor_ns, anchor_ns - least_ns) <= self._buffer_ns

    def _move(self, anchor_ns: float, at: int) -> None:
        self.moves += self._anchor_ns is not None
        self._anchor_ns = self._played_ns = anchor_ns
        self._anchored_ns, self._has_paused = self._upcoming.arrivals_ns[at], False

    def _judge_spurt(self, start: int, end: int, silence: int) -> None:
        sequences, transits_ns = self._upcoming.sequences, self._upcoming.transits_ns
        while start < end:
            anchor_ns, part = self._anchor_ns or 0, transits_ns[start:end]
            low_ns, high_ns = anchor_ns - self._buffer_ns, anchor_ns + self._buffer_ns
            outside = (
                start + at for at in array("q", packets.columns.find_outside(part, low_ns, high_ns))
            )
            stop = next((at for at in outside if self._moves_or_discards(at, silence)), end)
            self._timeline.add_lateness(sequences[start:stop], part[: stop - start], anchor_ns)
            if stop == end and low_ns <= part[-1] <= high_ns:
                self._played_ns = part[-1]
            start = stop

    def _moves_or_discards(self, at: int, silence: int) -> bool:
        """For a packet outside the buffer. Returns whether the schedule moved instead."""
        upcoming, anchor_ns = self._upcoming, self._anchor_ns or 0
        if at and abs(upcoming.transits_ns[at - 1] - anchor_ns) <= self._buffer_ns:
            self._played_ns = upcoming.transits_ns[at - 1]
        state = anchor_ns, self._anchored_ns, self._played_ns, self._buffer_ns
        move = upcoming.lasting_move(at, *state)
        if (
            move
            and abs(move.anchor_ns - anchor_ns) > self._buffer_ns / 2
            and self._anchored_ns != upcoming.arrivals_ns[at]
        ):
            if not (move.is_explained or self._has_paused):
                self._crept_ns += abs(move.anchor_ns - anchor_ns)
            self._move(move.anchor_ns, at)
            return True
        self._late += upcoming.transits_ns[at] > anchor_ns
        self._early += upcoming.transits_ns[at] < anchor_ns
        self._bursts.discard(upcoming.sequences[at] + silence)
        self._timeline.add_discard(upcoming.sequences[at])
        return False
