"""One connection's codec: messages to signed datagrams and back (RFC 9946 §5.3, §6.2)."""

import hmac
import struct
from typing import Literal, NamedTuple, TypeVar, cast

from pathgauge.base.checksum import internet_checksum
from pathgauge.keys.kdf import derive_keys
from pathgauge.metrics.capacity.settings import Wire
from pathgauge.protocols.udpstp import extensions
from pathgauge.protocols.udpstp.bodies import BODIES, PROTOCOL_VERSION
from pathgauge.protocols.udpstp.messages import Activation, Message, Setup, Status
from pathgauge.protocols.udpstp.status_body import MalformedError

Side = Literal["client", "server"]
Fault = Literal["length", "checksum", "auth_mode", "digest", "time", "malformed"]
M = TypeVar("M", bound=Message)

_TRAILER = struct.Struct("!BI32sBxH")
_UDPST_STATUS_CHECKSUM = slice(186, 188)  # where udpst 9.0.0 puts it


class Credentials(NamedTuple):
    """What a datagram claims about its authentication, before anything is verified."""

    auth_mode: int
    key_id: int
    unix_s: int


class RejectedError(Exception):
    """A datagram failed verification. Routine: the caller counts it and carries on."""

    def __init__(self, fault: Fault) -> None:
        self.fault = fault


class Channel:
    """The codec of RFC 9946. The other wire versions are subclasses."""

    wire: Wire = "rfc9946"
    title = "RFC 9946 (version 20)"
    version = PROTOCOL_VERSION
    time_window_s = 5  # §5.3.1
    auth_modes: tuple[int, ...] = (1, 2)
    setup_bytes = BODIES[Setup].layout.size + _TRAILER.size
    sub_interval_step_ms = 1
    _bodies = BODIES
    _trailer = _TRAILER

    def __init__(
        self, side: Side, first: Credentials, secret: bytes | None, checksums: bool = False
    ) -> None:
        """`first` is what the connection's Setup Request says. Without a secret it is mode 0."""
        self.auth_mode = first.auth_mode if secret else 0
        self._key_id = first.key_id
        self._checksums = checksums
        keys = derive_keys(secret, first.unix_s, 64) if secret else b""
        client_key, server_key = keys[:32], keys[32:]
        self._own_key = client_key if side == "client" else server_key
        self._peer_key = server_key if side == "client" else client_key

    @classmethod
    def prepare(cls) -> None:
        """Load now what would otherwise be loaded in the middle of a test."""

    @classmethod
    def claims(cls, datagram: bytes) -> Credentials | None:
        """The credentials of what looks like a Setup PDU."""
        body = BODIES[Setup]
        if len(datagram) != body.layout.size + _TRAILER.size:
            return None
        auth_mode, unix_s, _, key_id, _ = _TRAILER.unpack_from(datagram, body.layout.size)
        is_setup = int.from_bytes(datagram[:2]) == body.pdu_id
        return Credentials(auth_mode, key_id, unix_s) if is_setup else None

    def seal(self, message: Message, unix_s: int) -> bytes:
        body = self._bodies[type(message)].pack(message)
        if isinstance(message, Activation):
            body = extensions.write_activation(body, message)
        if self._signs(type(message)):
            blank = _TRAILER.pack(self.auth_mode, unix_s, b"", self._key_id, 0)
            digest = hmac.digest(self._own_key, body + blank, "sha256")
            datagram = body + _TRAILER.pack(self.auth_mode, unix_s, digest, self._key_id, 0)
        else:
            datagram = body + _TRAILER.pack(self.auth_mode, 0, b"", 0, 0)
            if isinstance(message, Status):
                datagram = extensions.write_marks(datagram, message)
        if self._checksums:  # §5.6: last of all
            return datagram[:-2] + internet_checksum(datagram).to_bytes(2)
        return datagram

    def open(self, datagram: bytes, kind: type[M], unix_s: int) -> M:
        """Verify in the order of §6.2. The "time" fault therefore means that the digest is good."""
        body_bytes = BODIES[kind].layout.size
        if len(datagram) != body_bytes + _TRAILER.size:
            raise RejectedError("length")
        auth_mode, sent_unix_s, digest, _, checksum = _TRAILER.unpack_from(datagram, body_bytes)
        # What was agreed at Setup decides, never the PDU's own mode.
        signed = self._signs(kind)
        if self._checksums:
            misplaced = kind is Status and not signed and any(datagram[_UDPST_STATUS_CHECKSUM])
            if (checksum or misplaced) and internet_checksum(datagram):
                raise RejectedError("checksum")
        if auth_mode != self.auth_mode and (signed or kind is not Status or auth_mode):
            raise RejectedError("auth_mode")
        if signed:
            blanked = datagram[:-36] + bytes(32) + datagram[-4:-2] + bytes(2)
            if not hmac.compare_digest(digest, hmac.digest(self._peer_key, blanked, "sha256")):
                raise RejectedError("digest")
            if abs(sent_unix_s - unix_s) > self.time_window_s:
                raise RejectedError("time")
        return cast(M, extensions.read(datagram, self.peek(datagram, kind), signed))

    def peek(self, datagram: bytes, kind: type[M]) -> M:
        """The fields of a datagram of the right length, unverified."""
        try:
            return cast(M, self._bodies[kind].unpack(datagram))
        except MalformedError:
            raise RejectedError("malformed") from None

    def _signs(self, kind: type) -> bool:
        return self.auth_mode >= (2 if kind is Status else 1)
