"""The messages of TWAMP-Control (RFC 5357 §3, RFC 4656 §3). Each has a fixed size."""

from enum import IntEnum
from struct import Struct
from typing import NamedTuple

from pathgauge.metrics.probes.entries import TwampMode

MODE_BITS: dict[TwampMode, int] = {"open": 1, "authenticated": 2, "encrypted": 4, "mixed": 8}
BLOCK_BYTES = HMAC_BYTES = 16
MAX_USER_BYTES = 80
START_SESSIONS, STOP_SESSIONS, REQUEST_SESSION = 2, 3, 5

GREETING = Struct("!12xI16s16sI12x")  # modes, challenge, salt, rounds of key derivation
SETUP_RESPONSE = Struct("!I80s64s16s")  # mode, user, token, the client's IV
SERVER_START = Struct("!15xB16s")  # Accept, the server's IV
START_TIME = Struct("!Q8x")  # the rest of Server-Start, which is encrypted
# An HMAC follows each of these.
REQUEST = Struct("!BBBBIIHH16s16s16xIQQI8x")
ACCEPT_SESSION = Struct("!BxH16s12x")  # Accept, port, session id
START = START_ACK = Struct("!B15x")  # the command, or Accept
STOP = Struct("!BB2xI8x")  # the command, Accept, the number of sessions


class Accept(IntEnum):
    OK = 0
    FAILURE = 1
    INTERNAL_ERROR = 2
    NOT_SUPPORTED = 3
    PERMANENT_LIMIT = 4
    TEMPORARY_LIMIT = 5


class Request(NamedTuple):
    """Request-TW-Session. An address of zeros stands for that end of the control connection."""

    command: int = REQUEST_SESSION
    ip_version: int = 4
    conf_sender: int = 0
    conf_receiver: int = 0
    slots: int = 0
    packets: int = 0
    sender_port: int = 0
    receiver_port: int = 0
    sender_address: bytes = b""
    receiver_address: bytes = b""
    padding_bytes: int = 0
    start_time: int = 0  # NTP
    timeout: int = 0  # in 2**-32 s: how long reflecting goes on after Stop-Sessions
    type_p: int = 0  # the DSCP, times 2**24


def modes_in(bits: int) -> list[TwampMode]:
    return [mode for mode, bit in MODE_BITS.items() if bits & bit]
