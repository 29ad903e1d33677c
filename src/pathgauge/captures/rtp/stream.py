"""One stream: its packets go through the jitter estimate, into order, and to the jitter buffer."""

import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import compress

from pathgauge.base.caveats import WarningCode
from pathgauge.base.units import to_datetime
from pathgauge.captures.reader.rows import endpoints_of
from pathgauge.captures.rtp import ordering, packets
from pathgauge.captures.rtp.buffer.playout import Playout
from pathgauge.captures.rtp.buffer.timeline import Timeline
from pathgauge.captures.rtp.clocks import Clock, find_clock
from pathgauge.captures.rtp.jitter import Jitter
from pathgauge.captures.rtp.ordering import Ordering
from pathgauge.captures.rtp.packets import ROW_BYTES, Rows
from pathgauge.captures.rtp.results import PayloadType, RtpStream
from pathgauge.captures.rtp.settings import Settings
from pathgauge.captures.sip.calls import Calls

_MAX_UNJUDGED_SHARE = 0.02  # keep-alives and the like stay under this, and cost the figure nothing
_RUNS = re.compile(rb"(.)\1*", re.DOTALL)


class StreamMeter:
    def __init__(self, key: bytes, settings: Settings, calls: Calls, rows: Rows) -> None:
        self._key, self._settings, self._calls = key, settings, calls
        self._waiting = bytearray(rows)
        first = packets.packet_at(rows, 0)
        self._jitter, self._timeline = Jitter(), Timeline()
        self._playout = Playout(settings, self._timeline)
        self._ordering = Ordering(first, self._play, self._end)
        self._clocks: dict[int, Clock] = {}
        self._packets_by_type: Counter[int] = Counter()
        self._from_ns = self._to_ns = first.arrival_ns
        self._packets, self._has_fragments = 0, False
        self._wanted_packets = ordering.BATCH_PACKETS

    def add(self, rows: Rows) -> None:
        self._waiting += rows
        if len(self._waiting) < self._wanted_packets * ROW_BYTES:
            return
        # A new payload type waits for more packets, which show its clock rate, and for late SDP.
        if self._wanted_packets != ordering.WINDOW_PACKETS and self._new_types():
            self._wanted_packets = ordering.WINDOW_PACKETS
        else:
            self._wanted_packets = ordering.BATCH_PACKETS
            self._take_waiting()

    def _new_types(self) -> set[int]:
        kinds, found = packets.payload_types(self._waiting), bytes(self._clocks)
        while kinds := kinds.translate(None, found):
            found += kinds[:1]
        return set(found) - self._clocks.keys()

    def _take_waiting(self) -> None:
        for kind in self._new_types():
            is_alike = packets.payload_types(self._waiting).translate(
                bytes(kind) + b"\1" + bytes(255 - kind)
            )
            announced = self._calls.find(*endpoints_of(self._key), self._from_ns).formats.get(kind)
            rows = packets.only(self._waiting, is_alike)[: ordering.WINDOW_PACKETS * ROW_BYTES]
            self._clocks[kind] = find_clock(rows, self._settings, announced)
        rows, self._waiting = bytes(self._waiting), bytearray()
        first_ns, last_ns = packets.columns.arrival_range(rows)
        self._from_ns, self._to_ns = min(self._from_ns, first_ns), max(self._to_ns, last_ns)
        self._packets += len(rows) // ROW_BYTES
        self._has_fragments |= packets.has_fragments(rows)
        for _, media, rate_hz in self._media((), rows):
            self._jitter.add(media, rate_hz)
        self._ordering.add(rows)

    def _media(
        self, sequences: Sequence[int], rows: Rows
    ) -> Iterator[tuple[Sequence[int], Rows, int]]:
        """The packets whose clock rate is known, in runs of one rate."""
        rates_hz = [0, *{each.rate_hz for each in self._clocks.values() if each.rate_hz}]
        table = bytearray(256)
        for kind, clock in self._clocks.items():
            table[kind] = rates_hz.index(clock.rate_hz or 0)
        indexes = packets.payload_types(rows).translate(table)
        if 0 in indexes:
            sequences, rows = array("q", compress(sequences, indexes)), packets.only(rows, indexes)
            indexes = indexes.replace(b"\0", b"")
        if len(rates_hz) == 2 and rows:
            yield sequences, rows, rates_hz[1]
            return
        for start, end in (run.span() for run in _RUNS.finditer(indexes)):
            part = rows[start * ROW_BYTES : end * ROW_BYTES]
            yield sequences[start:end], part, rates_hz[indexes[start]]

    def _play(self, sequences: Sequence[int], rows: Rows) -> None:
        kinds = packets.payload_types(rows)
        self._packets_by_type.update({kind: kinds.count(kind) for kind in self._clocks})
        self._timeline.add_packets(sequences, memoryview(rows).cast("q")[::2])
        for run in self._media(sequences, rows):
            self._playout.add(*run)

    def _end(self) -> None:
        self._playout.end()
        self._timeline.restart()

    def finish(self, capture_doubts: list[WarningCode]) -> RtpStream:
        if self._waiting:
            self._take_waiting()
        order, playout = self._ordering, self._playout
        order.end()
        by_type = +self._packets_by_type
        clocks, placed = {kind: self._clocks[kind] for kind in by_type}, by_type.total()
        strays = self._packets - placed - order.duplicates
        unjudged = sum(by_type[kind] for kind, clock in clocks.items() if clock.source == "unknown")
        found: dict[WarningCode, object] = {
            "clock_rate_unknown": unjudged > _MAX_UNJUDGED_SHARE * playout.judged,
            "clock_rate_mismatch": any(clock.is_contradicted for clock in clocks.values()),
            "events_only": all(clock.source == "events" for clock in clocks.values()),
            "buffer_off_centre": playout.is_off_centre,
            "sender_restart": order.restarts,
            "stray_packets": strays,
            "fragments": self._has_fragments,
            "time_runs_backwards": order.has_time_run_backwards,
        }
        source, destination = endpoints_of(self._key)
        return RtpStream(
            ssrc=int.from_bytes(self._key[-4:]),
            source=str(source),
            destination=str(destination),
            started_at=to_datetime(self._from_ns),
            ended_at=to_datetime(self._to_ns),
            payload_types=[
                PayloadType(
                    number=number,
                    packets=count,
                    clock_rate_hz=clocks[number].rate_hz,
                    clock_source=clocks[number].source,
                    codec=clocks[number].codec,
                )
                for number, count in by_type.most_common()
            ],
            packets=self._packets,
            expected=order.expected,
            lost=order.expected - placed,
            duplicates=order.duplicates,
            reordered=order.reordered,
            strays=strays,
            restarts=order.restarts,
            timestamp_jumps=playout.jumps,
            suppressed=playout.suppressed,
            discards=playout.discards,
            warnings=[code for code, is_found in found.items() if is_found] + capture_doubts,
            call_id=self._calls.find(source, destination, self._from_ns).call_id,
            buffer_moves=playout.moves,
            slices=self._timeline.finish(self._from_ns),
            **self._jitter.fields,
        )
