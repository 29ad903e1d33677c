"""What a server does with each datagram on its control port (RFC 9946 §6.2)."""

from collections import OrderedDict, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address

from msgspec import Struct
from msgspec.structs import replace

from pathgauge.base.throttle import Throttle
from pathgauge.base.units import NS_PER_S, Now
from pathgauge.keys.table import Key
from pathgauge.protocols.udpstp.channel import Channel, Credentials, RejectedError
from pathgauge.protocols.udpstp.messages import Setup, SetupCode
from pathgauge.protocols.udpstp.server.admission import Admission, LimitError, Ticket
from pathgauge.protocols.udpstp.server.policy import Policy
from pathgauge.protocols.udpstp.server.screen import Screen
from pathgauge.protocols.udpstp.wires import CHANNELS, channel_for

# Requests kept to detect replays; this bounds the memory that a flood can use.
_MAX_REMEMBERED = 65_536
_NO_ROOM = (SetupCode.NO_CONNECTION, SetupCode.BANDWIDTH_EXCEEDED, None)


class Drop(Struct, frozen=True):
    """The datagram gets no answer."""

    cause: str


class Candidate(Struct, frozen=True):
    """An authentic Setup Request."""

    request: Setup
    channel: Channel
    key: Key | None
    address: IPv4Address | IPv6Address


class Refusal(Struct, frozen=True):
    """Answer with the reason. The answer is never larger than the request."""

    cause: str
    detail: str
    reply: bytes
    # Set if the same host and key hold a reservation that may end soon: see `reconsider`.
    candidate: Candidate | None = None


class Gate:
    def __init__(self, policy: Policy, keys: Iterable[Key]) -> None:
        """Without keys it serves mode 0 alone."""
        self._policy = policy
        self.admission = Admission(policy)
        self.displaced: list[Ticket] = []  # the driver closes these before the next datagram
        self.set_keys(keys)
        # By time window, so that each table expires in order.
        self._seen: defaultdict[int, OrderedDict[object, int]] = defaultdict(OrderedDict)
        # A forged time defeats the cache of derived keys, so those checks are rate-limited.
        self._stale_checks = Throttle(per_s=200, burst=200)
        # Refusals are rate-limited too, so that the server is a poor reflector for an attack.
        self._stale_replies = Throttle(per_s=10, burst=50)
        self._replies = Throttle(per_s=500, burst=1000)

    def set_keys(self, keys: Iterable[Key]) -> None:
        """Running tests keep the keys that they derived."""
        self._keys = {key.id: key for key in keys}
        # Last, and a new one: a datagram on another thread may be adding an old key's hashes.
        self._screen = Screen()

    def on_datagram(
        self, datagram: bytes, host: str, port: int, now: Now
    ) -> Drop | Refusal | Ticket:
        screen = self._screen
        if screen.rejects_again(datagram):
            return Drop("bad_digest")
        wire = channel_for(datagram)
        claims = wire.claims(datagram) if wire else None
        if wire is None or claims is None:
            return Drop("not_a_setup_request")
        key = self._keys.get(claims.key_id)
        if self._keys and (cause := self._unverifiable(wire, claims, key, now)):
            return Drop(cause)
        # §6.2: where checksums are on, a bad one is the first fault.
        if key and wire is Channel and not self._policy.checksums:
            is_fresh = abs(claims.unix_s - now.unix_s) <= wire.time_window_s
            if screen.rejects(datagram, key.secret, claims.unix_s, is_fresh):
                return Drop("bad_digest")
        secret = key.secret.encode() if key else None
        channel = wire("server", claims, secret, self._policy.checksums)
        try:
            request, fault = self._open(channel, datagram, now)
        except RejectedError as rejected:
            return Drop("malformed" if rejected.fault == "malformed" else f"bad_{rejected.fault}")
        if request.is_response or request.code != SetupCode.NONE:
            return Drop("not_a_setup_request")
        address = ip_address(host)
        if address.is_multicast or address.is_unspecified or host == "255.255.255.255" or not port:
            return Drop("bad_source")  # §6
        # The checksum is outside the digest, so it is outside the identity of a request too.
        if not self._is_new(datagram[:-2] if key else (datagram, host, port), channel, now):
            return Drop("replay")
        candidate = Candidate(request, channel, key, address)
        try:
            self._check(request, channel, fault, claims.unix_s - now.unix_s)
            return self._admit(candidate, now.monotonic_ns)
        except LimitError as limit:
            return self._refuse(candidate, limit, now)

    def reconsider(self, refusal: Refusal, now: Now) -> Refusal | Ticket:
        """Tries again to admit a request whose refusal the driver has delayed."""
        if refusal.candidate:
            with suppress(LimitError):
                return self._admit(refusal.candidate, now.monotonic_ns)
        return refusal

    def turn_away(self, ticket: Ticket, detail: str, now: Now) -> Drop | Refusal:
        """The driver could not open a socket for an admitted connection."""
        self.admission.release(ticket)
        candidate = Candidate(ticket.request, ticket.channel, ticket.key, ticket.test.address)
        limit = LimitError(SetupCode.NO_CONNECTION, "no_port", detail)
        refusal = self._refuse(candidate, limit, now)
        self._displace(candidate, now.monotonic_ns)
        return refusal

    def _earlier(self, candidate: Candidate) -> list[Ticket]:
        return self.admission.earlier(candidate.request, candidate.key, candidate.address)

    def _displace(self, candidate: Candidate, now_ns: int) -> None:
        """Frees the reservations of this client's ended or abandoned tests."""
        for ticket in self._earlier(candidate):
            if now_ns > ticket.over_at_ns:
                self.admission.release(ticket)
                self.displaced.append(ticket)

    def _admit(self, candidate: Candidate, now_ns: int) -> Ticket:
        asked = candidate.request, candidate.channel, candidate.key, candidate.address
        try:
            return self.admission.admit(*asked, now_ns)
        except LimitError as limit:
            if limit.code not in _NO_ROOM:
                raise
        self._displace(candidate, now_ns)
        return self.admission.admit(*asked, now_ns)

    def _unverifiable(
        self, wire: type[Channel], claims: Credentials, key: Key | None, now: Now
    ) -> str | None:
        if claims.auth_mode not in wire.auth_modes:
            return "bad_auth_mode" if claims.auth_mode else "no_key"
        if key is None:
            return "unknown_key"
        if not key.may_accept(unix_s := now.unix_s):
            return "key_out_of_lifetime"
        stale = abs(claims.unix_s - unix_s) > wire.time_window_s
        return "bad_time" if stale and not self._stale_checks.allows(now.monotonic_ns) else None

    def _open(self, channel: Channel, datagram: bytes, now: Now) -> tuple[Setup, str | None]:
        """The request, and its fault if that fault must be reported to the client."""
        try:
            return channel.open(datagram, Setup, now.unix_s), None
        except RejectedError as rejected:
            if rejected.fault == "time" or (rejected.fault == "auth_mode" and not self._keys):
                return channel.peek(datagram, Setup), rejected.fault
            raise

    def _is_new(self, identity: object, channel: Channel, now: Now) -> bool:
        """Keys depend only on the second, so a copy would verify until its time runs out."""
        seen = self._seen[channel.time_window_s]
        while seen and next(iter(seen.values())) <= now.monotonic_ns:
            seen.popitem(last=False)
        if identity in seen or len(seen) >= _MAX_REMEMBERED:
            return False
        seen[identity] = now.monotonic_ns + (2 * channel.time_window_s + 2) * NS_PER_S
        return True

    def _check(self, request: Setup, channel: Channel, fault: str | None, ahead_s: int) -> None:
        policy = self._policy
        if fault == "time":
            raise LimitError(SetupCode.BAD_TIME, "clock_skew", f"its clock is {ahead_s:+} s off")
        if request.version != channel.version:
            detail = f"it speaks version {request.version}"
            raise LimitError(SetupCode.BAD_VERSION, "version", detail)
        if channel.wire not in policy.wires:
            detail = f"it speaks {channel.title}: see --wire"
            raise LimitError(SetupCode.BAD_VERSION, "version", detail)
        if fault == "auth_mode":
            detail = "it has a key, and this server has none"
            raise LimitError(SetupCode.AUTH_NOT_CONFIGURED, "auth_mode", detail)
        if 0 < channel.auth_mode < policy.min_auth_mode:
            detail = f"this server requires mode {policy.min_auth_mode}"
            raise LimitError(SetupCode.BAD_AUTH_MODE, "auth_mode", detail)
        if policy.require_jumbo_bit not in (None, request.jumbo):
            raise LimitError(SetupCode.BAD_JUMBO, "jumbo_bit", "its jumbo bit differs")
        if policy.require_traditional_mtu_bit not in (None, request.traditional_mtu):
            detail = "its traditional-MTU bit differs"
            raise LimitError(SetupCode.BAD_TRADITIONAL_MTU, "traditional_mtu_bit", detail)

    def _refuse(self, candidate: Candidate, limit: LimitError, now: Now) -> Drop | Refusal:
        request, channel = candidate.request, candidate.channel
        # A stale request may be an old capture, sent in a victim's name.
        budget = self._stale_replies if limit.code == SetupCode.BAD_TIME else self._replies
        if limit.code is None or not budget.allows(now.monotonic_ns):
            return Drop(limit.cause)
        # In the client's own layout, so that it can read it, with the version that we want.
        served = channel.wire if channel.wire in self._policy.wires else self._policy.wires[0]
        response = replace(
            request, version=CHANNELS[served].version, is_response=True, code=limit.code
        )
        may_find_room = limit.code in _NO_ROOM and self._earlier(candidate)
        reply = channel.seal(response, now.unix_s)
        return Refusal(limit.cause, limit.detail, reply, candidate if may_find_room else None)
