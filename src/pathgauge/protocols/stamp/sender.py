"""The Session-Sender's packets. It reads TWAMP-Light replies too (RFC 8762 §4.6)."""

from random import Random

from msgspec.structs import replace

from pathgauge.base.units import ClockState
from pathgauge.metrics.probes.ntp import to_ntp
from pathgauge.metrics.probes.probing import Reflection, Reply
from pathgauge.protocols.stamp import packets, tlvs
from pathgauge.protocols.stamp.packets import AUTHENTICATED, EXTRA_PADDING, OPEN, TLV, UNRECOGNISED

_SHORTEST_REPLY_BYTES = 38  # some reflectors leave out the hop limit


def probe_key(sequence: int, timestamp: int) -> int:
    """With the echoed time in it, no reply from another run can pass for one of ours."""
    return sequence << 64 | timestamp


def reply_of(fields: tuple[int, ...], is_same_size: bool, wall_ns: int) -> Reply:
    """From the fields that STAMP and TWAMP share."""
    number, sent, estimate, received, sequence, echoed, _, hop_limit = fields
    received_ns = packets.to_wall_ns(received, estimate, wall_ns)
    reflection = Reflection(
        number,
        received_ns,
        packets.to_wall_ns(sent, estimate, wall_ns) - received_ns,
        packets.synchronised_error_ns(estimate),
        hop_limit or None,
        is_same_size,
    )
    return Reply(probe_key(sequence, echoed), reflection=reflection)


class StampCodec:
    def __init__(
        self,
        payload_bytes: int,
        secret: bytes | None,
        rng: Random,
        clock: ClockState,
        require_session_id: bool = False,
    ) -> None:
        self._secret = secret
        if secret:
            packets.prepare_key(secret)
        self._layout = AUTHENTICATED if secret else OPEN
        self._payload_bytes = payload_bytes
        self._asking_bytes = 0  # of the latest probe with a question
        self.session_id = rng.randrange(1, 0x10000)  # RFC 8972 §3
        self._require_session_id = require_session_id  # an older reflector returns 0
        self._estimate = packets.error_estimate(clock)
        room = payload_bytes - self._layout.base_bytes
        self._padding = bytes(room)
        if room >= TLV.size:  # RFC 8972 §4.1
            value = rng.randbytes(room - TLV.size)
            self._padding = TLV.pack(UNRECOGNISED, EXTRA_PADDING, len(value)) + value

    def set_clock(self, clock: ClockState) -> None:
        self._estimate = packets.error_estimate(clock)

    def request(
        self,
        sequence: int,
        wall_ns: int,
        question: tlvs.Question | None = None,
        payload_bytes: int = 0,
    ) -> tuple[int, bytes]:
        """A question takes the place of padding. The probe grows only if that is too short."""
        fields = sequence & 0xFFFFFFFF, to_ntp(wall_ns)
        packet = self._layout.request.pack(*fields, self._estimate, self.session_id)
        if self._secret:
            packet += packets.signature(self._secret, packet)
        if question:
            packet = tlvs.ask(packet, question, self._secret, payload_bytes or self._payload_bytes)
            self._asking_bytes = len(packet)
            return probe_key(*fields), packet
        return probe_key(*fields), packet + self._padding

    def reply(self, datagram: bytes, wall_ns: int, is_any_session: bool = False) -> Reply | None:
        if self._secret and not packets.is_authentic(self._secret, datagram):
            return None
        if len(datagram) < _SHORTEST_REPLY_BYTES:
            return None
        fields = self._layout.reply.unpack_from(datagram.ljust(OPEN.base_bytes, b"\0"))
        is_ours = fields[3] == self.session_id or not (fields[3] or self._require_session_id)
        if not (is_ours or is_any_session):
            return None
        is_same_size = len(datagram) in (self._payload_bytes, self._asking_bytes)
        reply = reply_of(fields[:3] + fields[4:], is_same_size, wall_ns)
        if self._asking_bytes and (address := self.told(datagram).public_address):
            return replace(reply, public_address=address)
        return reply

    def told(self, datagram: bytes) -> tlvs.Told:
        """The answers in a datagram that `reply` has accepted."""
        return tlvs.read(datagram, self._layout.base_bytes, self._secret)
