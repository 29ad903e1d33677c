"""What udpst 9.0 adds in RFC 9946's reserved bytes: an ECN threshold, and a held start.

All zeros means that there is none. A server that echoes a value claims the feature.
"""

import struct

from msgspec.structs import replace

from pathgauge.protocols.udpstp.messages import Activation, Message, Status

_MARKING_AT, _THRESHOLD_AT, _HELD_AT = 15, 27, 60
_HELD = struct.Struct("!H")
# The CE counts use the digest field, so only an unsigned Status can carry them.
_MARKS_AT, _MARKS = 176, struct.Struct("!IIxB")
_ECN_MASK = 3
# The lowest flag is udpst's. Ours are the highest two, which it ignores.
_BLEACHED, _ECT_CHECKED, _ECT_CHANGED = 0x01, 0x40, 0x80


def write_activation(body: bytes, activation: Activation) -> bytes:
    given, extended = activation.parameters, bytearray(body)
    extended[_MARKING_AT] |= given.ecn
    extended[_THRESHOLD_AT] = given.ce_threshold
    _HELD.pack_into(extended, _HELD_AT, given.held_sub_intervals)
    return bytes(extended)


def write_marks(datagram: bytes, status: Status) -> bytes:
    flags = _BLEACHED * status.ecn_bleached
    if status.ect_changed is not None:
        flags |= _ECT_CHECKED | _ECT_CHANGED * status.ect_changed
    if not (status.ce_marks or status.sub_interval_ce_marks or flags):
        return datagram
    marks = _MARKS.pack(status.ce_marks, status.sub_interval_ce_marks, flags)
    return datagram[:_MARKS_AT] + marks + datagram[_MARKS_AT + _MARKS.size :]


def read(datagram: bytes, message: Message, signed: bool) -> Message:
    if isinstance(message, Activation):
        parameters = replace(
            message.parameters,
            ecn=datagram[_MARKING_AT] & _ECN_MASK,
            ce_threshold=datagram[_THRESHOLD_AT],
            held_sub_intervals=_HELD.unpack_from(datagram, _HELD_AT)[0],
        )
        return replace(message, parameters=parameters)
    if isinstance(message, Status) and not signed:
        marks, sub_interval_marks, flags = _MARKS.unpack_from(datagram, _MARKS_AT)
        message.ce_marks, message.sub_interval_ce_marks = marks, sub_interval_marks
        message.ecn_bleached = bool(flags & _BLEACHED)
        message.ect_changed = bool(flags & _ECT_CHANGED) if flags & _ECT_CHECKED else None
    return message
