"""Counts arriving Load PDUs, without a socket or a clock. c/tally.c follows the same rules.

A sub-interval is cut by arrival times, and is finished only when a later datagram arrives, so
the one in which a peer vanished is never reported.
"""

from copy import copy

from msgspec import Struct
from msgspec.structs import replace

from pathgauge.base.checksum import internet_checksum
from pathgauge.base.units import NS_PER_MS, NS_PER_S
from pathgauge.engine.load_header import ACTION_STOP2, HEADER, LOAD_PDU_ID
from pathgauge.engine.rows import Row, RowLog
from pathgauge.metrics.capacity.counts import (
    Counts,
    Interval,
    ReceiverConfig,
    ReceiverReading,
    Totals,
)

SEQUENCE_WINDOW = 65_536  # how far back a late datagram can be told from a duplicate
# 6.4 s of the shortest sub-intervals, far longer than the time between readings.
_KEPT_INTERVALS = 64
# An edge moves back this far to the last arrival: just over one gap at 0.5 Mbit/s.
_SNAP_NS = 25 * NS_PER_MS
_MAX_SNAP_NS = 50 * NS_PER_MS  # released clients take a larger move for an impossible time
_MAX_DELAY_NS = 60 * NS_PER_S  # twice the longest timeout, so a longer delay is a clock error
# Send times of ordered datagrams never fall, unless the clock stepped.
_STEP_BACK_NS = 5 * NS_PER_MS
_STEP_FORWARD_NS = 500 * NS_PER_MS  # no queue shrinks this much between consecutive datagrams
_ECN_MASK = _ECN_CE = 3


class _Bucket(Struct):
    counts: Counts
    first_sequence: int  # gaps from here on were charged to this bucket
    last_arrival_ns: int = -1


def _cancel_one_loss(counts: Counts) -> None:
    counts.lost = max(0, counts.lost - 1)
    counts.local_drops = min(counts.local_drops, counts.lost)


def _row(datagram: bytes, wall_ns: int, traffic_class: int | None, echo_ns: int) -> Row:
    _, _, _, number, length, gaps, _, _, sent_s, sent_ns, held_ms, _ = HEADER.unpack_from(datagram)
    marking = -1 if traffic_class is None else traffic_class
    sent_wall_ns = sent_s * NS_PER_S + sent_ns
    return Row(number, length, marking, sent_wall_ns, wall_ns, echo_ns, held_ms, gaps)


class Tally:
    def __init__(self, config: ReceiverConfig) -> None:
        self._config = config
        self.totals = Totals()
        self.log = None if config.rows == "none" else RowLog(config.rows == "all")
        self._trial = Counts()
        self._next_sequence = config.first_sequence  # does not wrap
        self._far_sequence: int | None = None
        self._unexplained_drops = 0
        self._last_echo_ns = self._last_sent_ns = self._last_transit_ns = 0
        self._origin_ns = 0
        self._open_index = 0
        self._buckets = {0: _Bucket(Counts(), self._next_sequence)}
        self._seen = bytearray(SEQUENCE_WINDOW)

    def note_drops(self, datagrams: int) -> None:
        """Our own socket dropped up to this many datagrams just before the next one added."""
        self._unexplained_drops += datagrams

    def add(self, datagram: bytes, arrival_ns: int, traffic_class: int | None = None) -> None:
        totals = self.totals
        if totals.stop_seen:
            return
        if len(datagram) < HEADER.size:
            totals.strays += 1
            return
        (pdu_id, action, rx_stopped, number, length, _,
         echo_s, echo_ns, sent_s, sent_ns, held_ms, checksum) = HEADER.unpack_from(datagram)  # fmt: skip
        ahead = (number - self._next_sequence + 2**31) % 2**32 - 2**31
        sequence = self._next_sequence + ahead
        if (
            pdu_id != LOAD_PDU_ID
            or length != len(datagram)
            or (self._config.checksum and checksum and internet_checksum(datagram[: HEADER.size]))
            or (ahead and not self._is_plausible(sequence))
        ):
            totals.strays += 1
            return
        if totals.last_arrival_ns is None:
            totals.first_arrival_ns = totals.last_arrival_ns = self._origin_ns = arrival_ns
        totals.last_arrival_ns = max(totals.last_arrival_ns, arrival_ns)
        bucket = self._bucket_for(arrival_ns)
        if action == ACTION_STOP2:
            totals.stop_seen = True
            return
        wall_ns = arrival_ns + self._config.wall_offset_ns
        if ahead < 0 and self._seen[sequence % SEQUENCE_WINDOW]:
            bucket.counts.duplicates += 1
            self._trial.duplicates += 1
            if self.log:
                self.log.add(_row(datagram, wall_ns, traffic_class, 0))
            return
        echo_before_ns = self._last_echo_ns
        if ahead < 0:
            self._cancel_loss(sequence)
        else:
            if ahead:
                self._charge_gap(ahead)
            self._next_sequence = sequence + 1
            self._unexplained_drops = 0
            self._sample_round_trip(echo_s * NS_PER_S + echo_ns, held_ms, wall_ns, bucket.counts)
        if self.log:
            sampled_ns = self._last_echo_ns if self._last_echo_ns != echo_before_ns else 0
            self.log.add(_row(datagram, wall_ns, traffic_class, sampled_ns))
        self._seen[sequence % SEQUENCE_WINDOW] = 1
        variation_ns = self._delay_variation_ns(sent_s * NS_PER_S + sent_ns, wall_ns, ahead)
        ecn = None if traffic_class is None else traffic_class & _ECN_MASK
        for counts in (bucket.counts, self._trial):
            counts.datagrams += 1
            counts.payload_bytes += length
            counts.reordered += ahead < 0
            counts.ce_marks += ecn == _ECN_CE
            counts.delay_variation.add(variation_ns)
        bucket.last_arrival_ns = max(bucket.last_arrival_ns, arrival_ns)
        totals.datagrams += 1
        totals.payload_bytes += length
        totals.largest_payload_bytes = max(totals.largest_payload_bytes, length)
        totals.not_ect += ecn == 0
        totals.traffic_class = traffic_class
        totals.peer_rx_stopped |= bool(rx_stopped)

    def read(self, first_index: int, drained_ns: int) -> ReceiverReading:
        """The finished sub-intervals from `first_index` on. Starts a new trial interval."""
        trial, self._trial = self._trial, Counts()
        # A sub-interval starts at its predecessor's edge, so that one must still be kept.
        first_index = max(first_index, 0, self._open_index - _KEPT_INTERVALS + 2)
        intervals = [self._interval(index) for index in range(first_index, self._open_index)]
        return ReceiverReading(copy(self.totals), trial, intervals, drained_ns)

    def _interval(self, index: int) -> Interval:
        live = self._buckets[index].counts
        counts = replace(
            live, delay_variation=copy(live.delay_variation), round_trip=copy(live.round_trip)
        )
        return Interval(index, self._edge_ns(index) - self._edge_ns(index - 1), counts)

    def _edge_ns(self, index: int) -> int:
        """A sub-interval ends at its last arrival, if that is near its nominal end.

        It then spans whole packets, and a stall across the end cannot hand the catching-up
        burst to the next sub-interval without the time that it took.
        """
        end_ns = self._origin_ns + (index + 1) * self._config.interval_ns
        last_ns = self._buckets[index].last_arrival_ns if index >= 0 else -1
        datagrams = self._buckets[index].counts.datagrams if index >= 0 else 0
        # On a very slow link, even the usual gap between two datagrams is longer than _SNAP_NS.
        gap_ns = self._config.interval_ns * 3 // 2 // max(datagrams, 1)
        snap_ns = min(max(_SNAP_NS, min(gap_ns, _MAX_SNAP_NS)), self._config.interval_ns // 4)
        return last_ns if last_ns >= 0 and end_ns - last_ns <= snap_ns else end_ns

    def _bucket_for(self, arrival_ns: int) -> _Bucket:
        index = (arrival_ns - self._origin_ns - 1) // self._config.interval_ns
        if index > self._open_index:
            oldest = index - _KEPT_INTERVALS + 1
            self._buckets = {at: kept for at, kept in self._buckets.items() if at >= oldest}
            for at in range(max(self._open_index + 1, oldest), index + 1):
                self._buckets[at] = _Bucket(Counts(), self._next_sequence)
            self._open_index = index
        # The very first arrival only starts the clock: its bytes are in no sub-interval.
        return self._buckets.get(index) or _Bucket(Counts(), 0)

    def _is_plausible(self, sequence: int) -> bool:
        """A large jump in sequence numbers counts as loss only once a second one confirms it."""
        ahead = sequence - self._next_sequence
        if sequence < self._config.first_sequence or ahead < -SEQUENCE_WINDOW:
            return False
        if ahead < SEQUENCE_WINDOW:
            return True
        far = self._far_sequence
        confirmed = far is not None and 0 < sequence - far < SEQUENCE_WINDOW
        self._far_sequence = None if confirmed else sequence
        return confirmed

    def _charge_gap(self, gap: int) -> None:
        for missing in range(self._next_sequence, self._next_sequence + min(gap, SEQUENCE_WINDOW)):
            self._seen[missing % SEQUENCE_WINDOW] = 0
        for counts in (self._buckets[self._open_index].counts, self._trial):
            counts.lost += gap
            counts.local_drops += min(gap, self._unexplained_drops)

    def _cancel_loss(self, sequence: int) -> None:
        """A late datagram cancels its loss in the sub-interval that was charged with it."""
        _cancel_one_loss(self._trial)
        for bucket in reversed(self._buckets.values()):
            if bucket.first_sequence <= sequence:
                _cancel_one_loss(bucket.counts)
                return

    def _sample_round_trip(self, echo_ns: int, held_ms: int, wall_ns: int, counts: Counts) -> None:
        """RFC 9946 §8.2: one sample from the first datagram that echoes each Status PDU."""
        if echo_ns <= self._last_echo_ns or not 0 <= wall_ns - echo_ns <= _MAX_DELAY_NS:
            return
        self._last_echo_ns = echo_ns
        sample_ns = max(0, wall_ns - echo_ns - held_ms * NS_PER_MS)
        least_ns = self.totals.least_round_trip_ns
        if least_ns is None or sample_ns < least_ns:
            self.totals.least_round_trip_ns = sample_ns
        self.totals.latest_round_trip_ns = sample_ns
        counts.round_trip.add(sample_ns)
        self._trial.round_trip.add(sample_ns)

    def _delay_variation_ns(self, sent_ns: int, wall_ns: int, ahead: int) -> int:
        totals = self.totals
        transit_ns = wall_ns - sent_ns
        if not totals.datagrams:
            totals.least_transit_ns = transit_ns
        elif (ahead >= 0 and sent_ns < self._last_sent_ns - _STEP_BACK_NS) or (
            ahead == 0 and transit_ns < self._last_transit_ns - _STEP_FORWARD_NS
        ):
            # The sender's clock stepped. Move the baseline with it, or it would pass for a queue.
            totals.clock_steps += 1
            before_ns = max(0, self._last_transit_ns - totals.least_transit_ns)
            totals.least_transit_ns = transit_ns - min(before_ns, _MAX_DELAY_NS)
        if ahead >= 0:
            self._last_sent_ns, self._last_transit_ns = sent_ns, transit_ns
            totals.least_transit_ns = min(totals.least_transit_ns, transit_ns)
        return min(max(0, transit_ns - totals.least_transit_ns), _MAX_DELAY_NS)
