"""One connection as an observer on its path sees it: each segment's part in delay and loss."""

from collections import deque
from typing import NamedTuple

from pathgauge.base.caveats import WarningCode
from pathgauge.base.units import NS_PER_MS, NS_PER_S, to_datetime
from pathgauge.captures.reader import rows
from pathgauge.captures.reader.rows import (
    HAS_TIMESTAMPS,
    IS_FROM_SECOND,
    Segment,
    endpoints_of,
    serial_step,
)
from pathgauge.captures.tcp.delay import RoundTrips
from pathgauge.captures.tcp.handshake import Handshake
from pathgauge.captures.tcp.loss import Loss
from pathgauge.captures.tcp.results import TcpConnection, TcpSide
from pathgauge.captures.tcp.segments import ACK, FIN, RST, SYN

MAX_TIMED = 16_384  # segments of one direction that wait for their answer
_MAX_TIMED_UNANSWERED = 16  # while the capture has shown only one direction
_RECENT_SEGMENTS = 256  # among which a second sighting of one packet is looked for
_UNKNOWN_ROUND_TRIP_NS = 3 * NS_PER_MS  # stands in for it, to tell reordering from loss
_MAX_UNCAPTURED_SHARE = 0.01  # as many of the retransmissions are then missing too
_MAX_WINDOW_GROWTH = 1.5  # more may be a window update, which Linux sends once it has doubled
_FILTER_HOP_LIMIT = 255  # RFC 8912 §10.2.2, for IPv6


class MeasuredConnection(NamedTuple):
    connection: TcpConnection
    deviations: list[str]  # from the entries' fixed filter
    uses_handshake: bool  # for one half of each round trip


class _Host:
    """What one host has sent."""

    def __init__(self, first: Segment) -> None:
        self.loss = Loss(first.sequence + bool(first.traits & SYN))
        self.hop_limit, self.first_sequence = first.hop_limit, first.sequence
        self.unacknowledged: deque[tuple[int, int]] = deque()  # each end's position, and its time
        self.unechoed: deque[tuple[int, int]] = deque()  # the TSval of each pure ACK, and its time
        self.recent: dict[tuple[int, int, int], Segment] = {}
        self.sent_ns = first.time_ns  # the last payload
        self.last = first
        self.uses_sack = self.has_ip_ids = False
        # Karn's rule. Up to the first position, a segment may have been sent twice. Up to the
        # second, its cumulative ACK may have waited for a gap to be filled.
        self.repeated_to = self.held_to = self.loss.first


class Connection:
    def __init__(self, key: bytes, first: Segment) -> None:
        self._key, self._from_ns, self._to_ns = key, first.time_ns, first.time_ns
        self._hosts: list[_Host | None] = [None, None]  # in the order of the key
        self._source: int | None = None
        self._handshake, self._round_trips = Handshake(), RoundTrips()
        self._traits = self._dscp = 0
        self._lacks_timestamps = False

    def is_replaced_by(self, syn: Segment) -> bool:
        """A new connection may use the same ports."""
        host = self._hosts[syn.traits & IS_FROM_SECOND]
        if host is None or host.first_sequence == syn.sequence:
            return False
        return bool(host.loss.packets) or not syn.traits & ACK

    def forget_recent(self) -> None:
        for host in filter(None, self._hosts):
            host.recent = {}

    def add(self, segment: Segment) -> None:
        traits = segment.traits
        side = traits & IS_FROM_SECOND
        if segment.time_ns > self._to_ns:
            self._to_ns = segment.time_ns
        if traits & RST:  # it often comes from another device, and has no options
            return
        host, peer = self._hosts[side], self._hosts[1 - side]
        if host is None or (traits & SYN and host.first_sequence != segment.sequence):
            host = self._hosts[side] = _Host(segment)
        self._traits |= traits
        self._dscp = self._dscp or segment.dscp
        self._lacks_timestamps |= not traits & HAS_TIMESTAMPS
        if traits & SYN:
            self._add_syn(segment, side, host)
            return
        if side == self._source and self._handshake.is_open:
            self._handshake.add_ack(segment)
            self._round_trips.halves[side].handshake_ns = self._handshake.reverse_ns
        if peer and traits & ACK:
            self._add_acknowledgment(segment, side, peer)
            if _has_no_news(segment, host) and not peer.loss.is_all_acknowledged:
                peer.loss.arrived_in_vain()
        if segment.payload_bytes:
            self._add_payload(segment, side, host, peer)
        else:
            host.loss.add_empty(segment)
            if traits & HAS_TIMESTAMPS and (
                host.last is segment or segment.ts_value != host.last.ts_value
            ):
                _wait(host.unechoed, segment.ts_value, segment.time_ns, peer)
        host.has_ip_ids |= segment.ip_id != host.last.ip_id
        host.last = segment
        host.uses_sack |= segment.sack_left != segment.sack_right
        if traits & FIN and (start := host.loss.position(segment.sequence)) is not None:
            host.loss.reach(segment, start)

    def _add_syn(self, segment: Segment, side: int, host: _Host) -> None:
        if segment.traits & ACK:
            self._source = 1 - side
            self._handshake.add_answer(segment)
            self._round_trips.halves[side].handshake_ns = self._handshake.forward_ns
            for each in filter(None, self._hosts):
                each.loss.mss_bytes = self._handshake.mss_bytes
        else:
            self._source = side
            self._handshake.add_syn(segment)
        if segment.payload_bytes and not host.loss.packets:  # TCP Fast Open
            host.loss.add(segment, host.loss.first, 0)

    def _add_acknowledgment(self, segment: Segment, side: int, sender: _Host) -> None:
        if (position := sender.loss.position(segment.acknowledged)) is None:
            return
        is_new = sender.loss.acknowledge(position)
        if segment.sack_left != segment.sack_right:
            start = position + serial_step(segment.sack_left, segment.acknowledged)
            end = start + serial_step(segment.sack_right, segment.sack_left)
            if _is_duplicate_sack(segment):
                sender.loss.arrived_twice(start, end)
            elif end <= sender.loss.next:  # its first block has the newest segment (RFC 2018 §4)
                self._time_answer(segment, side, sender, end, sender.repeated_to)
                return
        if is_new:
            self._time_answer(segment, side, sender, position, sender.held_to)

    def _time_answer(
        self, segment: Segment, side: int, sender: _Host, end: int, valid_from: int
    ) -> None:
        waiting, covered, last = sender.unacknowledged, 0, None
        while waiting and waiting[0][0] <= end:
            covered, last = covered + 1, waiting.popleft()
        if last and last[0] == end > valid_from:
            value_ns, is_lone = segment.time_ns - last[1], covered == 1 and not waiting
            if not (is_lone and self._round_trips.halves[side].is_delayed_ack(value_ns)):
                self._round_trips.add(side, value_ns)

    def _add_payload(self, segment: Segment, side: int, host: _Host, peer: _Host | None) -> None:
        loss = host.loss
        if (start := loss.position(segment.sequence)) is None:
            return
        is_old = start < loss.next
        if self._is_no_transmission(segment, is_old, host, peer):
            return
        if peer and peer.unechoed and segment.traits & HAS_TIMESTAMPS:
            self._add_echo(segment, side, peer, segment.time_ns - host.sent_ns)
        host.sent_ns = segment.time_ns
        end = start + segment.payload_bytes + bool(segment.traits & FIN)
        if loss.add(segment, start, self._least_round_trip_ns if is_old else 0):
            _wait(host.unacknowledged, end, segment.time_ns, peer)
        else:
            host.repeated_to = max(host.repeated_to, end)
        if is_old or loss.has_gaps:
            host.held_to = loss.next + 1  # with a FIN

    @property
    def _least_round_trip_ns(self) -> int:
        least_ns = self._round_trips.least_ns
        return _UNKNOWN_ROUND_TRIP_NS if least_ns is None else least_ns

    def _is_no_transmission(
        self, segment: Segment, is_old: bool, host: _Host, peer: _Host | None
    ) -> bool:
        """A keep-alive, a window probe, or a packet that a mirror port or a router shows twice."""
        marks = segment.sequence, segment.ts_value, segment.ip_id
        if is_old and (seen := host.recent.get(marks)):
            is_soon = segment.time_ns - seen.time_ns <= self._least_round_trip_ns / 2
            if is_soon or host.has_ip_ids or seen.hop_limit != segment.hop_limit:
                return True
        if len(host.recent) == 2 * _RECENT_SEGMENTS:
            host.recent = dict(list(host.recent.items())[_RECENT_SEGMENTS:])
        host.recent[marks] = segment
        if not is_old or segment.payload_bytes > 1:
            return False
        return host.loss.is_all_acknowledged or bool(peer and not peer.last.window)

    def _add_echo(self, segment: Segment, side: int, peer: _Host, quiet_ns: int) -> None:
        waiting = peer.unechoed
        while waiting and (step := serial_step(segment.ts_echo, waiting[0][0])) >= 0:
            value_ns = segment.time_ns - waiting.popleft()[1]
            if not step and not self._round_trips.halves[side].may_include_a_wait(
                value_ns, quiet_ns
            ):
                self._round_trips.add(side, value_ns)

    def _deviations(self) -> list[str]:
        is_ipv6 = len(endpoints_of(self._key)[0].address) == 16
        limits = {host.hop_limit for host in self._hosts if host} - {_FILTER_HOP_LIMIT}
        found = {
            f"the DSCP is {self._dscp}, not 0": self._dscp,
            "the timestamps option is not used": self._lacks_timestamps,
            f"the hop limit is not {_FILTER_HOP_LIMIT}": is_ipv6 and limits,
            "the flow label is not 0": self._traits & rows.HAS_FLOW_LABEL,
            "there are extension headers": self._traits & rows.HAS_EXTENSIONS,
        }
        return [text for text, is_found in found.items() if is_found]

    def finish(self, capture_doubts: list[WarningCode]) -> MeasuredConnection:
        ends = endpoints_of(self._key)
        # Without a handshake, the client is the one with the higher port.
        source = int(ends[1].port > ends[0].port) if self._source is None else self._source
        order, overdue_ns = (source, 1 - source), self._to_ns - self._least_round_trip_ns
        forward, reverse = (
            host.loss.finish(overdue_ns, host.hop_limit) if host else Loss(0).finish(0, None)
            for host in (self._hosts[side] for side in order)
        )
        losses = forward.lost_before + reverse.lost_after, forward.lost_after + reverse.lost_before
        near, far = (
            TcpSide(
                round_trip=half.finish(),
                handshake_s=None if half.handshake_ns is None else half.handshake_ns / NS_PER_S,
                lost=lost,
            )
            for half, lost in zip((self._round_trips.halves[e] for e in order), losses, strict=True)
        )
        halves_s = [each.handshake_s for each in (near, far) if each.handshake_s is not None]
        packets = sum(e.packets + e.lost_before + e.uncaptured for e in (forward, reverse))
        found: dict[WarningCode, object] = {
            "one_direction": packets and not all(self._hosts),
            "capture_gaps": forward.uncaptured + reverse.uncaptured
            > _MAX_UNCAPTURED_SHARE * packets,
            "handshake_repeated": self._handshake.was_repeated and len(halves_s) == 2,
        }
        connection = TcpConnection(
            source=str(ends[source]),
            destination=str(ends[1 - source]),
            started_at=to_datetime(self._from_ns),
            ended_at=to_datetime(self._to_ns),
            round_trip=self._round_trips.finish(),
            handshake_s=round(sum(halves_s), 9) if len(halves_s) == 2 else None,
            packets=packets,
            lost=sum(losses),
            source_side=near,
            destination_side=far,
            forward=forward,
            reverse=reverse,
            warnings=[code for code, is_found in found.items() if is_found] + capture_doubts,
        )
        return MeasuredConnection(connection, self._deviations(), self._round_trips.uses_handshake)


def _wait(waiting: deque[tuple[int, int]], answer: int, time_ns: int, peer: _Host | None) -> None:
    if len(waiting) < (MAX_TIMED if peer else _MAX_TIMED_UNANSWERED):
        waiting.append((answer, time_ns))


def _has_no_news(segment: Segment, host: _Host) -> bool:
    """A new pure ACK that repeats the last one. With SACK, each segment that is kept changes it."""
    last = host.last
    return (
        host.uses_sack
        and (segment.acknowledged, segment.sack_left, segment.sack_right, segment.payload_bytes)
        == (last.acknowledged, last.sack_left, last.sack_right, 0)
        and (segment.ip_id, segment.ts_value) != (last.ip_id, last.ts_value)
        and segment.traits & (HAS_TIMESTAMPS | FIN) == HAS_TIMESTAMPS
        and 0 < segment.window <= last.window * _MAX_WINDOW_GROWTH
        and not (segment.sack_left != segment.sack_right and _is_duplicate_sack(segment))
    )


def _is_duplicate_sack(segment: Segment) -> bool:
    """RFC 2883 §5: the first block lies below the acknowledgment, or inside the second block."""
    if serial_step(segment.sack_right, segment.acknowledged) <= 0:
        return True
    return (
        segment.next_sack_left != segment.next_sack_right
        and serial_step(segment.sack_left, segment.next_sack_left) >= 0
        and serial_step(segment.sack_right, segment.next_sack_right) <= 0
    )
