"""The Session-Reflector (RFC 8762 §4.3): stateful, and safe to expose to untrusted senders.

engine/c/reflection.c does the same, but for `echo`. Keep the two in step.
"""

from collections import OrderedDict
from collections.abc import Iterable
from ipaddress import ip_address
from typing import Any

from msgspec import Struct

from pathgauge.base.throttle import Throttle
from pathgauge.base.units import NS_PER_S, ClockState
from pathgauge.keys.table import Key
from pathgauge.metrics.probes.codecs import ECHO
from pathgauge.metrics.probes.ntp import to_ntp
from pathgauge.protocols.stamp import packets, tlvs
from pathgauge.protocols.stamp.packets import AUTHENTICATED, OPEN, STAMP_PORT, Layout

MAX_REMEMBERED = 16_384  # entries in each table, so that forged sources cannot fill memory
_SHORTEST_BYTES = 14  # TWAMP-Light's header
_DSCP_MASK = 0xFC  # a reply has the DSCP of its probe, unless a TLV asks for another
_MUST_BE_ZERO = bytes(28)
# Any other service on a system port is caught when it sends the same "timestamp" this often.
_MAX_REPEATS = 4
_KEY_SEARCHES_PER_S = 100  # each costs an HMAC for every key, and a real sender needs only one
_FIRST_USER_PORT = 1024  # RFC 6335 §6


class Answer(Struct, gc=False):
    """A reply that lacks only its departure time."""

    packet: bytearray
    timestamp_at: int | None = None
    secret: bytes | None = None
    traffic_class: int = 0

    def stamped(self, wall_ns: int) -> bytearray:
        packet, at = self.packet, self.timestamp_at
        if at is not None:
            packet[at : at + 8] = to_ntp(wall_ns).to_bytes(8)
        if self.secret:
            packet[packets.SIGNED_BYTES : AUTHENTICATED.base_bytes] = packets.signature(
                self.secret, packet
            )
        return packet


class _Session(Struct, gc=False):
    first_timestamp: int
    replies: int = 0
    last_timestamp: int = 0
    repeats: int = 0


def _remember(table: "OrderedDict[Any, Any]", key: object, value: object) -> None:
    table[key] = value
    if len(table) > MAX_REMEMBERED:
        table.popitem(last=False)


class Responder:
    def __init__(
        self, max_per_s: float, echo: bool, is_open: bool, max_dscp: int = tlvs.MAX_DSCP
    ) -> None:
        self._max_dscp = max_dscp
        self._max_per_s = max_per_s
        self._echo = echo
        self._is_open = is_open
        self._keys: list[Key] = []
        self.estimate = 0
        self._sessions: OrderedDict[object, _Session] = OrderedDict()
        self._throttles: OrderedDict[bytes, Throttle] = OrderedDict()
        self._sources: OrderedDict[str, bytes] = OrderedDict()
        self._keys_by_host: OrderedDict[str | bytes, Key] = OrderedDict()
        self._echoed: OrderedDict[bytes, None] = OrderedDict()
        self._key_searches = Throttle(_KEY_SEARCHES_PER_S, burst=_KEY_SEARCHES_PER_S)

    def set_keys(self, keys: Iterable[Key]) -> None:
        self._keys, self._keys_by_host = list(keys), OrderedDict()
        for key in self._keys:
            packets.prepare_key(key.secret.encode())

    def set_clock(self, clock: ClockState) -> None:
        self.estimate = packets.error_estimate(clock)

    def on_datagram(
        self,
        datagram: bytes,
        source: tuple[Any, ...],
        hop_limit: int,
        wall_ns: int,
        now_ns: int,
        destination: tuple[Any, ...] | None = None,
        traffic_class: int | None = None,
    ) -> Answer | str:
        """The answer, or why there is none. `wall_ns` is the arrival; `now_ns` is monotonic."""
        host, port = source[:2]
        if port in packets.SERVICE_PORTS or not (group := self._group(host)):
            return "bad_source"
        if len(datagram) < _SHORTEST_BYTES:
            return "too_short"
        secret = self.find_secret(datagram, host, wall_ns, now_ns)
        is_echo = self._echo and len(datagram) == ECHO.size
        if not (secret or is_echo or self._is_open):
            return "not_authentic"
        if (throttle := self._throttles.get(group)) is None:
            throttle = Throttle(self._max_per_s, max(self._max_per_s, 1))
            _remember(self._throttles, group, throttle)
        if not throttle.allows(now_ns):
            return "rate_limit"
        if not is_echo:
            seen = tlvs.Seen((host, port), destination[:2] if destination else None, traffic_class)
            return self._reflect(datagram, seen, hop_limit, wall_ns, secret)
        if datagram in self._echoed:
            return "echoed_before"
        _remember(self._echoed, datagram, None)
        return Answer(bytearray(datagram), traffic_class=(traffic_class or 0) & _DSCP_MASK)

    def _group(self, host: str) -> bytes:
        """An IPv4 address or an IPv6 /64. Empty for one that no reply may go to."""
        if (group := self._sources.get(host)) is None:
            address = ip_address(host)
            is_not_unicast = (
                address.is_multicast or address.is_unspecified or host == "255.255.255.255"
            )
            _remember(self._sources, host, group := b"" if is_not_unicast else address.packed[:8])
        return group

    def _secret_if_signed(self, key: Key, datagram: bytes, unix_s: int) -> bytes | None:
        secret = key.secret.encode()
        is_signed = packets.is_authentic(secret, datagram)
        return secret if is_signed and key.may_accept(unix_s) else None

    def find_secret(
        self, datagram: bytes, host: str | bytes, wall_ns: int, now_ns: int
    ) -> bytes | None:
        """Find the key that signed the probe.

        STAMP has no key id, so every key may have to be tried. That search is rate-limited, so that
        a flood cannot use up the CPU.
        """
        if len(datagram) < AUTHENTICATED.base_bytes or not self._keys:
            return None
        likeliest, unix_s = self._keys_by_host.get(host) or self._keys[0], wall_ns // NS_PER_S
        if secret := self._secret_if_signed(likeliest, datagram, unix_s):
            return secret
        if len(self._keys) == 1 or not self._key_searches.allows(now_ns):
            return None
        for key in self._keys:
            if secret := self._secret_if_signed(key, datagram, unix_s):
                _remember(self._keys_by_host, host, key)
                return secret
        return None

    def _reflect(
        self,
        datagram: bytes,
        seen: tlvs.Seen,
        hop_limit: int,
        wall_ns: int,
        secret: bytes | None,
    ) -> Answer | str:
        layout: Layout = AUTHENTICATED if secret else OPEN
        # §4.6: a short TWAMP-Light request gets the base packet, the only reply that is longer.
        packet = bytearray(datagram.ljust(layout.base_bytes, b"\0"))
        received = to_ntp(wall_ns)
        if packets.is_own_reply(layout, packet, wall_ns):
            return "loop"
        sequence, timestamp, estimate, session_id = layout.request.unpack_from(packet)
        reply_class, hmac_at = (seen.traffic_class or 0) & _DSCP_MASK, None
        if secret or packet[16:44] == _MUST_BE_ZERO:
            reply_class, hmac_at = tlvs.answer(
                packet, layout.base_bytes, seen, self._max_dscp, secret
            )
        else:
            session_id = 0  # TWAMP-Light's padding starts there
        number = self._next_number((*seen.source, session_id), sequence, timestamp)
        if number is None:
            return "loop"
        own = number, 0, self.estimate, session_id, received
        layout.reply.pack_into(packet, 0, *own, sequence, timestamp, estimate, hop_limit)
        if secret and hmac_at:
            tlvs.sign(secret, packet, hmac_at)
        return Answer(packet, layout.timestamp_at, secret, reply_class)

    def _next_number(
        self, identity: tuple[str, int, int], sequence: int, timestamp: int
    ) -> int | None:
        session = self._sessions.get(identity)
        # Sequence 0 with a newer timestamp is a restart, not a reordered or duplicated probe.
        if session is None or (not sequence and timestamp > session.first_timestamp):
            _remember(self._sessions, identity, session := _Session(timestamp))
        self._sessions.move_to_end(identity)
        session.repeats = session.repeats + 1 if timestamp == session.last_timestamp else 0
        session.last_timestamp, port = timestamp, identity[1]
        if session.repeats >= _MAX_REPEATS and port < _FIRST_USER_PORT and port != STAMP_PORT:
            return None
        session.replies += 1
        return (session.replies - 1) & 0xFFFFFFFF
