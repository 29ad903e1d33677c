"""The one round trip of a connection's handshake (RFC 8912 §10.3.1, entry 25)."""

from pathgauge.base.units import NS_PER_MS
from pathgauge.captures.reader.rows import HAS_TIMESTAMPS, Segment, serial_step

_LEAST_REPEAT_NS = 100 * NS_PER_MS  # no timer repeats a SYN sooner: a mirror port has copied it
_MAX_COPIES = 8
_TIMESTAMPS_OPTION_BYTES = 12


class Handshake:
    def __init__(self) -> None:
        self._syns: list[Segment] = []
        self._answers: list[Segment] = []
        self.forward_ns: int | None = None
        self.reverse_ns: int | None = None
        self.is_open = False  # the SYN-ACK has passed, and its ACK has not

    @property
    def was_repeated(self) -> bool:
        return max(len(self._syns), len(self._answers)) > 1

    @property
    def mss_bytes(self) -> int | None:
        """The payload of a full segment (RFC 6691)."""
        both = [*self._syns[:1], *self._answers[:1]]
        if len(both) < 2 or not all(each.mss_bytes > _TIMESTAMPS_OPTION_BYTES for each in both):
            return None
        has_timestamps = all(each.traits & HAS_TIMESTAMPS for each in both)
        option_bytes = _TIMESTAMPS_OPTION_BYTES if has_timestamps else 0
        return min(each.mss_bytes for each in both) - option_bytes

    def add_syn(self, segment: Segment) -> None:
        _keep(self._syns, segment)

    def add_answer(self, segment: Segment) -> None:
        if self._syns and not self._answers:
            self.forward_ns = _time_since(self._syns, segment)
        self.is_open |= not self._answers
        if self.is_open:
            _keep(self._answers, segment)

    def add_ack(self, segment: Segment) -> None:
        if serial_step(segment.acknowledged, self._answers[-1].sequence) == 1:
            self.is_open, value_ns = False, _time_since(self._answers, segment)
            # If the ACK itself is missing, late data shows only when the client had some to send.
            if not segment.payload_bytes or (value_ns or 0) < _LEAST_REPEAT_NS:
                self.reverse_ns = value_ns


def _keep(copies: list[Segment], segment: Segment) -> None:
    if not copies or segment.time_ns - copies[-1].time_ns >= _LEAST_REPEAT_NS:
        copies[_MAX_COPIES:] = [segment]


def _time_since(copies: list[Segment], answer: Segment) -> int | None:
    """Since the copy that the answer echoes, or else the last one."""
    echoed = [e for e in copies if e.traits & HAS_TIMESTAMPS and e.ts_value == answer.ts_echo]
    value_ns = answer.time_ns - (echoed or copies)[-1].time_ns
    return value_ns if value_ns >= 0 else None
