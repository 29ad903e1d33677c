"""TWAMP-Test (RFC 5357 §4): the Session-Sender's packets, and the Session-Reflector's."""

from random import Random
from struct import Struct
from typing import NamedTuple

from pathgauge.base.units import ClockState
from pathgauge.metrics.probes.entries import TwampMode
from pathgauge.metrics.probes.ntp import to_ntp
from pathgauge.metrics.probes.probing import Reply
from pathgauge.protocols.stamp import packets as stamp
from pathgauge.protocols.stamp.sender import probe_key, reply_of
from pathgauge.protocols.twamp.messages import HMAC_BYTES
from pathgauge.protocols.twamp.security import Keys, PacketGuard


class Layout(NamedTuple):
    request: Struct  # sequence, timestamp, error estimate
    reply: Struct  # the same, the arrival time, the request's three, and its hop limit
    hmac_bytes: int

    @property
    def request_bytes(self) -> int:
        return self.request.size + self.hmac_bytes

    @property
    def reply_bytes(self) -> int:
        return self.reply.size + self.hmac_bytes


_OPEN = Layout(Struct("!IQH"), Struct("!IQH2xQIQH2xB"), 0)
# The text of §4.2.1 says 104 bytes, but its figure and other implementations have 112.
_PROTECTED = Layout(Struct("!I12xQH6x"), Struct("!I12xQH6xQ8xI12xQH6xB15x"), HMAC_BYTES)


def layout_of(mode: TwampMode) -> Layout:
    return _OPEN if mode in ("open", "mixed") else _PROTECTED


class Format:
    """How one session's packets are laid out and protected."""

    def __init__(self, mode: TwampMode, keys: Keys | None, session_id: bytes) -> None:
        self.layout, self._guard = layout_of(mode), None
        if keys and self.layout.hmac_bytes:
            self._guard = PacketGuard(keys, session_id, mode == "encrypted")

    def pack(self, header: Struct, *fields: int) -> bytes:
        return self._guard.seal(header.pack(*fields)) if self._guard else header.pack(*fields)

    def unpack(self, header: Struct, packet: bytes) -> tuple[int, ...] | None:
        if len(packet) < header.size + self.layout.hmac_bytes:
            return None
        plain = self._guard.open(packet, header.size) if self._guard else packet
        return None if plain is None else header.unpack_from(plain)


class TwampCodec:
    def __init__(self, form: Format, payload_bytes: int, rng: Random, clock: ClockState) -> None:
        self._format, self._payload_bytes = form, payload_bytes
        self._padding = rng.randbytes(payload_bytes - form.layout.request_bytes)
        self._sent = 0  # each session counts from 0, even within one run
        self.set_clock(clock)

    def set_clock(self, clock: ClockState) -> None:
        self._estimate = stamp.error_estimate(clock)

    def request(self, sequence: int, wall_ns: int) -> tuple[int, bytes]:
        fields, self._sent = (self._sent & 0xFFFFFFFF, to_ntp(wall_ns)), self._sent + 1
        header = self._format.pack(self._format.layout.request, *fields, self._estimate)
        return probe_key(*fields), header + self._padding

    def reply(self, datagram: bytes, wall_ns: int) -> Reply | None:
        fields = self._format.unpack(self._format.layout.reply, datagram)
        return reply_of(fields, len(datagram) == self._payload_bytes, wall_ns) if fields else None


class SessionReflector:
    def __init__(self, form: Format) -> None:
        self._format, self._replies = form, 0

    def read(self, probe: bytes, wall_ns: int) -> tuple[int, ...] | str:
        """The probe's fields, or why it gets no reply. No reply is longer than its probe."""
        layout = self._format.layout
        if len(probe) < layout.reply_bytes:
            return "too_short"
        if layout is _OPEN and stamp.is_own_reply(stamp.OPEN, probe, wall_ns):
            return "loop"
        return self._format.unpack(layout.request, probe) or "not_authentic"

    def reply(
        self,
        probe: bytes,
        fields: tuple[int, ...],
        hop_limit: int,
        arrival_ns: int,
        now_ns: int,
        estimate: int,
    ) -> bytes:
        layout, number, self._replies = self._format.layout, self._replies, self._replies + 1
        own = number & 0xFFFFFFFF, to_ntp(now_ns), estimate, to_ntp(arrival_ns)
        header = self._format.pack(layout.reply, *own, *fields, hop_limit)
        return header + probe[layout.request_bytes :][: len(probe) - len(header)]
