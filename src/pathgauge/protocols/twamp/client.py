"""The Control-Client (RFC 5357 §3). Each step takes the server's message, or raises its error."""

from random import Random
from typing import NamedTuple

from pathgauge.base.errors import PathgaugeError
from pathgauge.metrics.probes.entries import Probes, TwampMode
from pathgauge.protocols.twamp import messages
from pathgauge.protocols.twamp.messages import BLOCK_BYTES, MODE_BITS, Accept, Request
from pathgauge.protocols.twamp.packets import Format, layout_of
from pathgauge.protocols.twamp.security import Chain, Keys, seal_token

_MIN_ROUNDS, MAX_ROUNDS = 1024, 32_768  # of key derivation: RFC 4656 §3.1, and RFC 5357 §6
_LOG = "The server's log may say more."
_REFUSALS = {
    Accept.FAILURE: ("refused", "it gave no reason", f"Check that it allows this client. {_LOG}"),
    Accept.INTERNAL_ERROR: ("refused", "it had an internal error", _LOG),
    Accept.NOT_SUPPORTED: (
        "parameters_refused",
        "it does not support a part of the request",
        "Try the default --size and --dscp. It may also not allow a client behind a NAT.",
    ),
    Accept.PERMANENT_LIMIT: (
        "refused",
        "the request is over one of its permanent limits",
        "Measure fewer entries at once, or ask its operator.",
    ),
    Accept.TEMPORARY_LIMIT: ("server_full", "it has no room at the moment", "Try again later."),
}
_NOT_TWAMP = "Check that a TWAMP server listens on that TCP port."


class Identity(NamedTuple):
    modes: tuple[TwampMode, ...]  # those that the user accepts, the preferred one first
    user: str = ""
    secret: bytes | None = None

    def __repr__(self) -> str:
        return f"Identity({self.modes}, {self.user!r})"


class ControlClient:
    def __init__(self, identity: Identity, server: str, rng: Random) -> None:
        self._identity, self._server, self._rng = identity, server, rng
        self._keys: Keys | None = None
        self._outgoing = self._incoming = Chain()
        self._sessions = self._start_time = 0
        self._has_started = False
        self.mode: TwampMode = "open"

    def on_greeting(self, greeting: bytes) -> bytes:
        offered, challenge, salt, rounds = messages.GREETING.unpack(greeting)
        if not offered:
            message = f"{self._server} will not serve this client: its greeting offers no mode."
            raise PathgaugeError("refused", message, "It may be full, or not allow this address.")
        is_keyed = self._identity.secret and set(messages.modes_in(offered)) - {"open"}
        if rounds > MAX_ROUNDS or (is_keyed and rounds < _MIN_ROUNDS):
            problem = f"its greeting asks for {rounds} rounds of key derivation"
            raise self._bad_reply(f"{problem}, and {_MIN_ROUNDS} to {MAX_ROUNDS} are allowed")
        self.mode = self._choose(messages.modes_in(offered))
        if not (secret := self._identity.secret):
            return messages.SETUP_RESPONSE.pack(MODE_BITS[self.mode], b"", b"", b"")
        self._keys, iv = Keys(*map(self._rng.randbytes, (16, 32))), self._rng.randbytes(BLOCK_BYTES)
        self._outgoing = Chain(self._keys, iv, sends=True)
        token = seal_token(secret, salt, rounds, challenge, self._keys)
        user = self._identity.user.encode()
        return messages.SETUP_RESPONSE.pack(MODE_BITS[self.mode], user, token, iv)

    def _choose(self, offered: list[TwampMode]) -> TwampMode:
        for mode in self._identity.modes:
            if mode in offered:
                return mode
        if not offered:
            raise self._bad_reply("its greeting offers no mode that TWAMP defines")
        message = f"{self._server} offers only these modes: {', '.join(offered)}."
        if not self._identity.secret:
            raise PathgaugeError("key_required", message, "Give its key with --key-file.")
        if offered == ["open"]:
            raise PathgaugeError("key_not_wanted", message, "Add --no-auth, to use no key.")
        raise PathgaugeError("auth_mode_refused", message, "Choose one with --twamp-mode.")

    def on_server_start(self, message: bytes) -> None:
        accept, iv = messages.SERVER_START.unpack_from(message)
        if accept == Accept.FAILURE and self._keys:
            text = f"{self._server} refused the user {self._identity.user!r} or its key."
            raise PathgaugeError("key_refused", text, "Check --twamp-user, and the key.")
        self._check(accept, "the connection")
        self._incoming = Chain(self._keys, iv)
        rest = self._incoming.convert(message[messages.SERVER_START.size :])
        (self._start_time,) = messages.START_TIME.unpack(rest)

    def request(self, probes: Probes, ends: Request, now: int) -> bytes:
        """`ends` has the IP version, the ports and the addresses. `now` is an NTP time."""
        request = ends._replace(
            padding_bytes=(probes.payload_bytes or 0) - layout_of(self.mode).request_bytes,
            # A time by the server's own clock: ours may lie in its future, and delay the start.
            start_time=self._start_time or now,
            timeout=round(probes.timeout_s * 2**32),
            type_p=probes.dscp << 24,
        )
        return self._outgoing.seal(messages.REQUEST.pack(*request))

    def on_accept_session(self, message: bytes) -> tuple[int, Format]:
        """The port to send to, and the format of the session's packets."""
        accept, port, session_id = messages.ACCEPT_SESSION.unpack(self._open(message))
        self._check(accept, "the session")
        if not port:
            raise self._bad_reply("it accepted a session on port 0")
        self._sessions += 1
        return port, Format(self.mode, self._keys, session_id)

    def start(self) -> bytes:
        self._has_started = True
        return self._outgoing.seal(messages.START.pack(messages.START_SESSIONS))

    def on_start_ack(self, message: bytes) -> None:
        self._check(messages.START_ACK.unpack(self._open(message))[0], "to start the sessions")

    def stop(self) -> bytes:
        """Empty before Start-Sessions, where Stop-Sessions is not allowed."""
        body = messages.STOP.pack(messages.STOP_SESSIONS, Accept.OK, self._sessions)
        return self._outgoing.seal(body) if self._has_started else b""

    def _open(self, message: bytes) -> bytes:
        if (body := self._incoming.open(message)) is None:
            raise self._bad_reply("a message has the wrong HMAC")
        return body

    def _bad_reply(self, problem: str) -> PathgaugeError:
        message = f"{self._server} does not follow TWAMP: {problem}."
        return PathgaugeError("bad_reply", message, _NOT_TWAMP)

    def _check(self, accept: int, what: str) -> None:
        if accept:  # RFC 4656 §3.3: any other value means a failure
            known = Accept(accept) if accept in _REFUSALS else Accept.FAILURE
            code, reason, hint = _REFUSALS[known]
            message = f"{self._server} refused {what}: {reason} (Accept {accept})."
            raise PathgaugeError(code, message, hint)
