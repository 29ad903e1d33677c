"""protocolVer 11, as udpst 8.2 speaks it. Only the Setup Request is signed, with the bare key."""

import struct

from pathgauge.base.checksum import internet_checksum
from pathgauge.protocols.udpstp.bodies import BODIES, CONTROL_BODIES, Body, Fields, with_version
from pathgauge.protocols.udpstp.channel import Channel, Credentials, M, RejectedError, Side
from pathgauge.protocols.udpstp.messages import Activation, Message, Null, Setup, Status
from pathgauge.protocols.udpstp.status_body import StatusBody

_VERSION = 11
_RFC_ACTIVATION = with_version(CONTROL_BODIES[Activation], _VERSION)


def _activation_fields(activation: Activation) -> Fields:
    """The sub-interval is whole seconds, and comes after the duration."""
    fields = _RFC_ACTIVATION.to_fields(activation)
    return (*fields[:7], fields[23] // 1000, *fields[7:23])


def _activation(fields: Fields) -> Activation:
    rfc_fields = (*fields[:7], *fields[8:], 1000 * (fields[7] or 1))
    message: Activation = _RFC_ACTIVATION.from_fields(rfc_fields)
    return message


class Version11Channel(Channel):
    wire = "11"
    title = "version 11 (udpst 8.2)"
    version = _VERSION
    time_window_s = 150
    auth_modes = (1,)
    sub_interval_step_ms = 1000
    _bodies = BODIES | {
        Activation: Body(
            0xACE2, struct.Struct("!HHBBHHHHBBHBBHHBBBx7I4x"), _activation_fields, _activation
        ),
        Status: StatusBody("!I4xQ11I4x", padding_bytes=0),
    }

    def __init__(
        self, side: Side, first: Credentials, secret: bytes | None, checksums: bool = False
    ) -> None:
        super().__init__(side, first, secret, checksums)
        self._own_key = self._peer_key = secret or b""
        self._is_server = side == "server"
        self._first_unix_s = first.unix_s

    def seal(self, message: Message, unix_s: int) -> bytes:
        """This version has no Null Request, so that message becomes empty bytes."""
        if isinstance(message, Null):
            return b""
        if isinstance(message, Setup) and not self._is_server:
            return super().seal(message, unix_s)
        datagram = bytearray(self._bodies[type(message)].pack(message))
        if isinstance(message, Setup):
            sent_unix_s = self._first_unix_s if self.auth_mode else 0
            datagram += self._trailer.pack(self.auth_mode, sent_unix_s, b"", self._key_id, 0)
        if self._checksums:
            at = _checksum_at(type(message), len(datagram))
            datagram[at : at + 2] = internet_checksum(datagram).to_bytes(2)
        return bytes(datagram)

    def open(self, datagram: bytes, kind: type[M], unix_s: int) -> M:
        if kind is Setup and self._is_server:
            return super().open(datagram, kind, unix_s)
        if len(datagram) != (self.setup_bytes if kind is Setup else self._bodies[kind].layout.size):
            raise RejectedError("length")
        at = _checksum_at(kind, len(datagram))
        if self._checksums and any(datagram[at : at + 2]) and internet_checksum(datagram):
            raise RejectedError("checksum")
        return self.peek(datagram, kind)


def _checksum_at(kind: type, length: int) -> int:
    return 146 if kind is Status else length - 2
