"""Knows the home's uplinks by their public addresses and first hops, and which is the main line."""

from contextlib import suppress
from ipaddress import ip_network
from typing import Literal

import msgspec
from msgspec import Struct, field

Change = Literal["first_seen", "reconnect", "fallback", "return", "new_main", "elsewhere"]

PROVIDER_HOPS = 3  # further on, the routes of two providers may have met
_KEPT_ADDRESSES, _KEPT_HOPS, _KEPT_UPLINKS = 16, 24, 16
# A fallback becomes the main line after a time that few repairs take. If nothing failed before it,
# the monitor may have started on the fallback, and it is enough to have been in use for longer.
_NEW_MAIN_S, _LEAST_NEW_MAIN_S = 72 * 3600.0, 3600.0
_FAMILIAR_S = 1800.0  # in which an uplink has been mapped several times
_DETOUR_S = 24 * 3600.0
_POOL_BITS = {False: 16, True: 32}  # that the addresses of one provider mostly share


class Sighting(Struct, frozen=True, kw_only=True):
    noticed_s: float  # the first sign of a change
    is_ipv6: bool
    public_address: str | None
    gateway: str | None
    hops: dict[int, str]  # the provider's first ones, from 1
    near_server: frozenset[int]  # those of them that any provider's route may pass
    has_new_delay: bool


class Uplink(Struct):
    number: int
    addresses: list[str] = field(default_factory=list)  # the latest last
    hops: list[tuple[int, str]] = field(default_factory=list)
    gateways: list[str] = field(default_factory=list)
    used_s: float = 0.0


class _Known(Struct):
    """A stored format."""

    version: int = 1
    uplinks: list[Uplink] = field(default_factory=list)
    main: int = 1
    current: int = 1
    is_elsewhere: bool = False
    has_failed_over: bool = False  # the present fallback began with a sure outage of the line
    stay_s: float = 0.0  # on the current uplink


class Detour(Struct):
    """A new address, with no hops to say whose it is. A return to the old one shows a fallback."""

    since_s: float
    is_suspect: bool  # the delay changed too, or other hops answer than before
    is_marked: bool  # more than the address changed
    addresses: list[str] = field(default_factory=list)


def _own(texts: list[str], seen: Sighting) -> list[str]:
    return [each for each in texts if (":" in each) == seen.is_ipv6]


def _compare(seen: Sighting, uplink: Uplink) -> Literal["same", "other", "unsure"] | None:
    addresses = _own(uplink.addresses, seen)
    if seen.public_address in addresses:
        return "same"
    is_new_address = bool(seen.public_address and addresses)
    known = [(hop, each) for hop, each in uplink.hops if (":" in each) == seen.is_ipv6]
    common = sorted({hop for hop, _ in known} & seen.hops.keys())
    shared = {hop for hop in common if (hop, seen.hops[hop]) in known}
    if shared - seen.near_server if is_new_address else shared:
        return "same"
    if common and common[0] not in shared:
        return "other"
    # Routers that have never answered, in place of all that did.
    is_familiar = uplink.used_s > _FAMILIAR_S and _own([*uplink.gateways, *addresses], seen)
    if not common and len(seen.hops) > 1 and is_familiar:
        return "other"
    return "unsure" if is_new_address else None


class Uplinks:
    def __init__(self, state: str | None) -> None:
        self.known = _Known()
        self.detour: Detour | None = None
        self.past_detour: tuple[Detour, int] | None = (
            None  # with its uplink; for the caller to take
        )
        with suppress(msgspec.DecodeError):
            known = msgspec.json.decode(state or "", type=_Known)
            if {known.main, known.current} <= {each.number for each in known.uplinks}:
                self.known = known

    @property
    def state(self) -> str:
        return msgspec.json.encode(self.known).decode()

    @property
    def is_on_fallback(self) -> bool:
        return self.known.current != self.known.main and not self.known.is_elsewhere

    def _numbered(self, number: int) -> Uplink:
        return next(each for each in self.known.uplinks if each.number == number)

    def _new(self) -> Uplink:
        known = self.known
        uplink = Uplink(1 + max((each.number for each in known.uplinks), default=0))
        if len(known.uplinks) >= _KEPT_UPLINKS:
            spare = (
                each for each in known.uplinks if each.number not in (known.main, known.current)
            )
            known.uplinks.remove(min(spare, key=lambda each: each.used_s))
        known.uplinks.append(uplink)
        return uplink

    def _attach(self, seen: Sighting, uplink: Uplink) -> None:
        if address := seen.public_address:
            others = (each for each in uplink.addresses if each != address)
            uplink.addresses = [*others, address][-_KEPT_ADDRESSES:]
        uplink.hops = list(dict.fromkeys([*uplink.hops, *seen.hops.items()]))[-_KEPT_HOPS:]
        gateways = dict.fromkeys(filter(None, [*uplink.gateways, seen.gateway]))
        uplink.gateways = list(gateways)[-_KEPT_ADDRESSES:]

    def see(self, seen: Sighting, follows_outage: bool, is_confirmed: bool) -> Change | None:
        if not self.known.uplinks:
            self._attach(seen, self._new())
            return "first_seen"
        current, main = self._numbered(self.known.current), self._numbered(self.known.main)
        ranked = sorted(self.known.uplinks, key=lambda each: each is not current)
        match = next((each for each in ranked if _compare(seen, each) == "same"), None)
        likeness, gateways = _compare(seen, current), _own(current.gateways, seen)
        has_moved = bool(seen.gateway and gateways and seen.gateway not in gateways)
        if match is None and len(current.hops) > 1 and not (likeness or seen.hops or main.hops):
            match = main  # whose routers are the silent ones
        if match is None and likeness == "unsure" and not has_moved:
            return self._go_on_detour(seen, current, follows_outage)
        if match is None and likeness == "other" and _compare(seen, main) is None:
            match = main  # it was seen only in the other IP version, and may well be back
        uplink = match or (current if likeness is None else self._new())
        addresses, detour, self.detour = _own(uplink.addresses, seen), self.detour, None
        if detour and detour.is_marked and uplink is current and seen.public_address in addresses:
            fallback = self._new()
            fallback.addresses = detour.addresses
            self.past_detour = detour, fallback.number
            return "return"
        self._attach(seen, uplink)
        if uplink is not current:
            return self._move_to(uplink, seen, is_confirmed)
        is_new = addresses and seen.public_address not in (None, addresses[-1])
        return "reconnect" if is_new else None

    def _go_on_detour(self, seen: Sighting, current: Uplink, follows_outage: bool) -> Change | None:
        assert seen.public_address
        if self.detour is None:
            old, new = (
                ip_network((each, _POOL_BITS[seen.is_ipv6]), strict=False)
                for each in (_own(current.addresses, seen)[-1], seen.public_address)
            )
            had_hops = bool(_own([each for _, each in current.hops], seen))
            is_suspect = seen.has_new_delay or had_hops or bool(seen.hops)
            self.detour = Detour(
                seen.noticed_s, is_suspect, is_suspect or follows_outage or old != new
            )
        if seen.public_address in self.detour.addresses:
            return None
        self.detour.addresses = [*self.detour.addresses, seen.public_address][-_KEPT_ADDRESSES:]
        return None if self.detour.is_suspect else "reconnect"

    def _move_to(self, uplink: Uplink, seen: Sighting, is_confirmed: bool) -> Change:
        known, main = self.known, self._numbered(self.known.main)
        was_on_fallback = self.is_on_fallback
        known.current, known.stay_s = uplink.number, 0
        known.has_failed_over = known.has_failed_over if was_on_fallback else is_confirmed
        gateways = _own(main.gateways, seen)
        known.is_elsewhere = bool(seen.gateway and gateways and seen.gateway not in gateways)
        if uplink is main or uplink.used_s > max(main.used_s, _NEW_MAIN_S):
            known.main, known.is_elsewhere = uplink.number, False
            return "return"
        return "elsewhere" if known.is_elsewhere else "fallback"

    def use(self, seconds: float, now_s: float) -> Change | None:
        if not (known := self.known).uplinks:
            return None
        current = self._numbered(known.current)
        current.used_s += seconds
        known.stay_s += seconds
        if self.detour and now_s - self.detour.since_s > _DETOUR_S:
            current.addresses = [*current.addresses, *self.detour.addresses][-_KEPT_ADDRESSES:]
            self.detour = None
        if known.current == known.main:
            return None
        needed_s = _NEW_MAIN_S
        if not known.has_failed_over:
            needed_s = min(needed_s, max(self._numbered(known.main).used_s, _LEAST_NEW_MAIN_S))
        if known.stay_s < needed_s:
            return None
        known.main, known.is_elsewhere = known.current, False
        return "new_main"
