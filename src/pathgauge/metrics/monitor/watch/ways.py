"""Chooses among the ways to probe each target.

The server's reflector is preferred to a ping, since no router answers in its place, and it shows that
the server's program runs.
"""

from collections.abc import Iterator, Sequence
from ipaddress import ip_address
from math import inf

from msgspec import Struct

from pathgauge.metrics.monitor.actions import SERVER, Action, CloseWay, LookUp, SendProbe, Way
from pathgauge.metrics.monitor.setup import Setup

_MAX_ADDRESSES = 2  # of a name: one of each family
_TRIAL_S = 10.0  # between the probes of a way that is not in use, to know whether it works
_HEARD_S = 2.5 * _TRIAL_S
# Without a reply for this long, this host may have a new address, or a NAT a stale mapping.
_RENEW_S = 4.0
_LOOK_UP_S = 10.0  # between look-ups of the server's name, while it is silent
_OTHER_LOOK_UP_S = 60.0


class _State(Struct):
    sent_s: float = -inf
    replied_s: float = -inf
    heard_s: float = -inf  # a refusal counts too
    renewed_s: float = -inf


def is_global(address: str) -> bool:
    return ip_address(address.partition("%")[0]).is_global


class Ways:
    def __init__(self, setup: Setup, now_s: float) -> None:
        self.leader: Way | None = None  # it is probed on every beat
        self.has_reflector = self.has_replied = False  # the server, in this run
        self.has_other_targets = setup.targets > 1
        self._is_twamp, self._began_s = setup.is_twamp, now_s
        self._states: dict[Way, _State] = {}
        self._looked_up_s = [-inf] * setup.targets
        self._trial_s = now_s

    @property
    def address(self) -> str | None:
        way = self.leader or next((each for each in self._states if each.target == SERVER), None)
        return way and way.address

    def working(self, now_s: float) -> list[Way]:
        return [way for way, state in self._states.items() if now_s - state.heard_s < _HEARD_S]

    def set_addresses(self, target: int, addresses: Sequence[str]) -> list[Action]:
        kept = list(addresses[:_MAX_ADDRESSES])
        if target == SERVER and self.leader:
            # In an outage, some routers answer every name with their own address.
            kept = [each for each in kept if is_global(each) or not is_global(self.leader.address)]
            kept.append(self.leader.address)
        old = {way: self._states.pop(way) for way in list(self._states) if way.target == target}
        for way in [Way(target, "reflector", e) for e in kept] + [
            Way(target, "ping", e) for e in kept
        ]:
            self._states.setdefault(way, old.get(way) or _State())
        return [CloseWay(way) for way in old if way not in self._states]

    def on_sign(self, way: Way, now_s: float, is_reply: bool) -> bool:
        """Returns whether this is the best sign of life that the server has been known to give."""
        if (state := self._states.get(way)) is None:
            return False
        state.heard_s = now_s
        if is_reply:
            state.replied_s = now_s
        if way.target != SERVER:
            return False
        is_reflector = way.protocol == "reflector"
        if not is_reply:
            self.leader = self.leader or way
            return not self.has_replied
        if not self.has_replied or (is_reflector and not self.has_reflector):
            self.leader = way
        self.has_replied, self.has_reflector = True, self.has_reflector or is_reflector
        return is_reflector or not self.has_reflector

    def _choose_leader(self, now_s: float, is_calm: bool) -> Iterator[Action]:
        """It keeps to one way through a fault, so that the hops' evidence is of one route."""
        leader = self.leader
        if leader is None or not self.has_replied:
            return
        is_lost = now_s - self._states[leader].replied_s > _RENEW_S
        for way, state in self._states.items():
            if way.target == SERVER and way.protocol == leader.protocol:
                is_working = (
                    state.replied_s >= state.sent_s - 1 and now_s - state.replied_s < _RENEW_S
                )
                if is_working and (is_lost or is_calm):
                    self.leader = way
                    break
        if self._is_twamp and self.has_reflector and not is_lost:
            for way, state in self._states.items():
                if self._needs_login(way) and way != self.leader and state.sent_s > -inf:
                    self._states[way] = _State()
                    yield CloseWay(way)

    def _needs_login(self, way: Way) -> bool:
        return self._is_twamp and way.target == SERVER and way.protocol == "reflector"

    def _is_spare_login(self, way: Way, now_s: float) -> bool:
        """One TWAMP session is enough, until it has been silent for a while."""
        if not self._needs_login(way):
            return False
        first = self.leader if self.has_reflector else next(filter(self._needs_login, self._states))
        assert first
        return way != first and now_s - max(self._states[first].replied_s, self._began_s) < _RENEW_S

    def probes(self, now_s: float, serial: int, is_quiet: bool, is_calm: bool) -> list[Action]:
        """While the server is quiet, every way is tried on every beat."""
        leader, actions = self.leader, list[Action]()
        is_lost = leader is None or now_s - self._states[leader].heard_s > 1
        ways = [leader] if leader else []
        if is_quiet or is_lost or now_s >= self._trial_s:
            self._trial_s = now_s + _TRIAL_S
            actions += [*self._look_ups(now_s), *self._choose_leader(now_s, is_calm)]
            ways = [each for each in self._states if not self._is_spare_login(each, now_s)]
        for way in ways:
            state = self._states[way]
            is_stale = now_s - max(state.replied_s, state.renewed_s) > _RENEW_S
            if renew := is_stale and state.replied_s <= state.sent_s:
                state.renewed_s = now_s
            state.sent_s = now_s
            actions.append(SendProbe(way, serial, renew))
        return actions

    def _look_ups(self, now_s: float) -> Iterator[Action]:
        for target, looked_up_s in enumerate(self._looked_up_s):
            heard_s = [state.heard_s for way, state in self._states.items() if way.target == target]
            gap_s = _LOOK_UP_S if target == SERVER or not heard_s else _OTHER_LOOK_UP_S
            if now_s - max([looked_up_s, *heard_s]) >= gap_s:
                self._looked_up_s[target] = now_s
                yield LookUp(target)

    def pass_steady(self, seconds: float) -> None:
        for state in self._states.values():
            state.sent_s += seconds
            state.replied_s += seconds
            state.heard_s += seconds
