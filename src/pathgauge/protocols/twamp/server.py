"""The Server's end of one control connection (RFC 5357 §3)."""

from collections.abc import Callable, Sequence
from ipaddress import IPv4Address, IPv6Address, ip_address
from random import Random
from typing import NamedTuple, Protocol

from pathgauge.base.units import NS_PER_S
from pathgauge.keys.table import Key
from pathgauge.metrics.probes.entries import TwampMode
from pathgauge.metrics.probes.ntp import to_ntp
from pathgauge.protocols.stamp.packets import MAX_PAYLOAD_BYTES
from pathgauge.protocols.twamp import messages
from pathgauge.protocols.twamp.messages import BLOCK_BYTES, HMAC_BYTES, MODE_BITS, Accept, Request
from pathgauge.protocols.twamp.packets import Format, SessionReflector, layout_of
from pathgauge.protocols.twamp.security import Chain, Keys, open_token

ROUNDS = 2048  # of key derivation: about a millisecond. A random key needs no more.
MAX_SESSIONS = 16  # of one connection: twice the streams of all registry entries together
_KNOWN_MODES = sum(MODE_BITS.values())
_MAX_REFUSALS = 32  # on one connection, which then closes
_MAX_LINGER_S = 10.0  # after Stop-Sessions: longer than any real round trip
NO_SERVICE = messages.GREETING.pack(0, b"", b"", ROUNDS)


class Closing(Exception):
    """The connection must close, after `reply`."""

    def __init__(self, cause: str, detail: str, reply: bytes = b"") -> None:
        self.cause, self.detail, self.reply = cause, detail, reply


class Session(NamedTuple):
    reflector: SessionReflector
    wished_port: int
    dscp: int
    linger_s: float


class Driver(Protocol):
    """What a connection needs of the host."""

    can_mark: bool

    def is_another_own_address(self, host: str) -> bool: ...

    def may_derive_key(self) -> bool: ...

    def open_session(self, session: Session) -> int | None:
        """Its port, or None if there is no room."""

    def start_sessions(self) -> None: ...

    def stop_sessions(self) -> None: ...

    def note_refusal(self, cause: str, detail: str) -> None: ...


class Offer(NamedTuple):
    keys: Sequence[Key]
    is_open: bool
    started_ns: int  # of the server

    @property
    def modes(self) -> int:
        return sum(
            b for mode, b in MODE_BITS.items() if (self.is_open if mode == "open" else self.keys)
        )


class ControlServer:
    """Send `greeting`. Then pass `wanted_bytes` bytes at a time to `on_bytes`, and send its reply."""

    def __init__(
        self, offer: Offer, client: IPv4Address | IPv6Address, driver: Driver, rng: Random
    ) -> None:
        self._offer, self._client, self._driver, self._rng = offer, client, driver, rng
        self._challenge, self._salt = rng.randbytes(16), rng.randbytes(16)
        self._sessions = self._refusals = 0
        self._keys: Keys | None = None
        self.greeting = messages.GREETING.pack(offer.modes, self._challenge, self._salt, ROUNDS)
        self.is_running = self.is_idle = False  # idle: set up, and not inside a message
        self._expect(messages.SETUP_RESPONSE.size, self._on_setup)

    def on_bytes(self, data: bytes, wall_ns: int) -> bytes:
        self._wall_ns = wall_ns
        return self._handle(data)

    def _expect(self, count_bytes: int, handle: Callable[[bytes], bytes]) -> None:
        self.wanted_bytes, self._handle = count_bytes, handle
        self.is_idle = handle == self._on_first_block

    def _on_setup(self, message: bytes) -> bytes:
        bits, user, token, client_iv = messages.SETUP_RESPONSE.unpack(message)
        bits &= _KNOWN_MODES  # RFC 4656 §3.1: a server ignores the other bits
        if not bits:
            raise Closing("mode_refused", "The client wants none of the modes that are offered.")
        if bits not in MODE_BITS.values() or not bits & self._offer.modes:
            raise _turn_away(Accept.NOT_SUPPORTED, "mode_refused", "The mode is not offered.")
        self._mode: TwampMode = messages.modes_in(bits)[0]
        if self._mode != "open":
            self._keys = self._authenticate(user.rstrip(b"\0"), token)
        iv = self._rng.randbytes(BLOCK_BYTES)
        self._incoming, self._outgoing = Chain(self._keys, client_iv), Chain(self._keys, iv, True)
        self._expect(BLOCK_BYTES, self._on_first_block)
        started = self._outgoing.convert(messages.START_TIME.pack(to_ntp(self._offer.started_ns)))
        return messages.SERVER_START.pack(Accept.OK, iv) + started

    def _authenticate(self, user: bytes, token: bytes) -> Keys:
        if not self._driver.may_derive_key():
            raise _turn_away(Accept.TEMPORARY_LIMIT, "rate_limit", "Too many clients log in.")
        usable = [each for each in self._offer.keys if each.may_accept(self._wall_ns // NS_PER_S)]
        by_user = {str(e.id).encode(): e for e in usable} | {
            e.name.encode(): e for e in usable if e.name
        }
        if (key := by_user.get(user)) is None:
            raise _turn_away(Accept.FAILURE, "unknown_key", "No valid key has that name or id.")
        if keys := open_token(key.secret.encode(), self._salt, ROUNDS, self._challenge, token):
            return keys
        raise _turn_away(Accept.FAILURE, "bad_digest", "The client has another key.")

    def _on_first_block(self, block: bytes) -> bytes:
        self._head = self._incoming.convert(block)
        sizes = {
            messages.REQUEST_SESSION: messages.REQUEST.size,
            messages.START_SESSIONS: messages.START.size,
            messages.STOP_SESSIONS: messages.STOP.size,
        }
        if self._head[0] not in sizes:  # §3.5. Its length is unknown, so nothing more can be read.
            reply = self._refusal(Accept.NOT_SUPPORTED)
            raise Closing("bad_command", f"The command {self._head[0]} is unknown.", reply)
        self._expect(sizes[self._head[0]] - BLOCK_BYTES + HMAC_BYTES, self._on_rest)
        return b""

    def _on_rest(self, rest: bytes) -> bytes:
        if (body := self._incoming.open(rest)) is None:
            raise Closing("bad_digest", "A command has the wrong HMAC.")
        self._expect(BLOCK_BYTES, self._on_first_block)
        if self._head[0] == messages.STOP_SESSIONS:
            return self._stop(messages.STOP.unpack(self._head)[2])
        if self.is_running:
            raise Closing("bad_command", "Only Stop-Sessions may follow Start-Sessions.")
        if self._head[0] == messages.REQUEST_SESSION:
            return self._on_request(Request(*messages.REQUEST.unpack(self._head + body)))
        if not self._sessions:
            reply = self._outgoing.seal(messages.START_ACK.pack(Accept.FAILURE))
            raise Closing("bad_command", "There is no session to start.", reply)
        self.is_running = True
        self._driver.start_sessions()
        return self._outgoing.seal(messages.START_ACK.pack(Accept.OK))

    def _stop(self, count: int) -> bytes:
        if not self.is_running or count != self._sessions:  # §3.8
            raise Closing("bad_command", "Stop-Sessions has the wrong number of sessions.")
        self.is_running, self._sessions = False, 0
        self._driver.stop_sessions()
        return b""

    def _why_unsupported(self, request: Request) -> str | None:
        layout = layout_of(self._mode)
        if request.conf_sender or request.conf_receiver or request.type_p & ~(0x3F << 24):
            return "The request has a field that TWAMP does not allow."
        if request.ip_version & 0xF != self._client.version:
            return "The session's IP version is not that of the control connection."
        # Replies go only to the client's own address, whatever this one says. A private one is
        # that of a client behind a NAT.
        sender = ip_address(request.sender_address[: len(self._client.packed)])
        if sender.is_global and sender.packed != self._client.packed:
            return "The sender is another host than the client."
        receiver = ip_address(request.receiver_address[: len(self._client.packed)])
        if not receiver.is_unspecified and self._driver.is_another_own_address(str(receiver)):
            return "The receiver is not the address that the control connection came to."
        if request.type_p and not self._driver.can_mark:
            return "This host cannot set the DSCP of its replies."
        least_bytes = layout.reply_bytes - layout.request_bytes
        if not least_bytes <= request.padding_bytes <= MAX_PAYLOAD_BYTES - layout.request_bytes:
            return (
                f"The padding must be at least {least_bytes} bytes, so that a reply is no larger "
                f"than its probe, and a probe at most {MAX_PAYLOAD_BYTES} bytes."
            )
        return None

    def _on_request(self, request: Request) -> bytes:
        if detail := self._why_unsupported(request):
            return self._refuse(Accept.NOT_SUPPORTED, "not_supported", detail)
        if self._sessions == MAX_SESSIONS:
            detail = f"A connection may have {MAX_SESSIONS} sessions."
            return self._refuse(Accept.PERMANENT_LIMIT, "max_sessions", detail)
        # RFC 4656 §3.5 suggests an address first. Random bytes are as unique, and reveal nothing.
        session_id = (
            self._rng.randbytes(4) + to_ntp(self._wall_ns).to_bytes(8) + self._rng.randbytes(4)
        )
        reflector = SessionReflector(Format(self._mode, self._keys, session_id))
        linger_s = min(request.timeout / 2**32, _MAX_LINGER_S)
        session = Session(reflector, request.receiver_port, request.type_p >> 24, linger_s)
        if (port := self._driver.open_session(session)) is None:
            return self._refuse(
                Accept.TEMPORARY_LIMIT, "max_sessions", "No session or port is free."
            )
        self._sessions += 1
        return self._outgoing.seal(messages.ACCEPT_SESSION.pack(Accept.OK, port, session_id))

    def _refusal(self, accept: Accept) -> bytes:
        return self._outgoing.seal(messages.ACCEPT_SESSION.pack(accept, 0, b""))

    def _refuse(self, accept: Accept, cause: str, detail: str) -> bytes:
        self._refusals += 1
        if self._refusals == _MAX_REFUSALS:
            raise Closing(cause, detail, self._refusal(accept))
        self._driver.note_refusal(cause, detail)
        return self._refusal(accept)


def _turn_away(accept: Accept, cause: str, detail: str) -> Closing:
    return Closing(cause, detail, messages.SERVER_START.pack(accept, b"") + bytes(BLOCK_BYTES))
