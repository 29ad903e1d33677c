"""When to probe the hops: to map them, to learn their habits, and while something is wrong."""

from collections import deque
from collections.abc import Iterator
from math import inf
from random import Random

from pathgauge.metrics.monitor.actions import (
    SERVER,
    Action,
    AskAddress,
    AskRouter,
    CloseHops,
    SendHop,
    Way,
)
from pathgauge.metrics.monitor.watch.beats import Beat
from pathgauge.metrics.monitor.watch.route import Route
from pathgauge.metrics.monitor.watch.ways import Ways, is_global
from pathgauge.metrics.trace.places import MAX_HOPS

# Between the rounds of an inquiry. The first three fit into 2 s of silence, and the later ones into
# the one answer a second that a Linux router allows.
_QUICK_GAPS_S, _ROUND_S = (0.3, 0.6), 0.98
_REST_S = 4.0  # after an inquiry, before the quick rounds have been earned again
_WHOLE_ROUNDS = 10  # of an inquiry, that go to every hop
_CALM_ROUND_S = 15.0
_ASK_ADDRESS_S = 5.0
_ALERT_S = 1.0  # between those questions, while the main line's return is awaited
_MAP_S, _MAP_AGAIN_S = 600.0, 20.0  # the second after a change, which one map may show in part
_MAP_GAP_S = 5.0  # at least, for the routers to regain answers
_LEARNING_S = 5.0  # of rounds, that show which routers answer once a second
_REFUSED_S = 10.0  # a host that refuses our probes has no answers to spare for others


class Scout:
    def __init__(self, home_hops: int, ways: Ways, rng: Random) -> None:
        self.public_address: str | None = None
        self.is_address_fresh = False  # it was told since the latest map began
        self.noticed_s: float | None = None  # since when the uplink is in doubt
        self.refused_s = -inf
        self.is_alert = False
        self._home_hops, self._ways, self._rng = home_hops, ways, rng
        self._routes: dict[str, Route] = {}
        self._rounds = 0  # of this inquiry
        self._is_quick = self._must_check = False
        self._round_s = self._inquired_s = self._asked_s = self._mapped_s = self._learn_s = -inf
        self._latest: Beat | None = None  # that had a round
        self._unjudged: deque[Beat] = deque()  # with rounds that were sent while all was well

    @property
    def route(self) -> Route:
        return self._route_to(self._ways.address or "")

    def _route_to(self, address: str) -> Route:
        if address not in self._routes:
            self._routes[address] = Route(address, self._home_hops, self._rng)
        return self._routes[address]

    def known_route(self, address: str) -> Route | None:
        return self._routes.get(address)

    @property
    def mapping(self) -> list[Route]:
        return [each for each in self._routes.values() if each.tracer]

    def is_witness(self, way: Way) -> bool:
        """Whether an answer from this other target shows that the line works."""
        route = self._routes.get(way.address)
        if way.target == SERVER or self.route.hop_of(way.address):
            return False
        if route and (route.routers or route.target_hop):
            return route.leaves_home
        return is_global(way.address)

    def forget(self, addresses: set[str]) -> Iterator[Action]:
        for address in addresses & self._routes.keys():
            del self._routes[address]
            yield CloseHops(address)

    def doubt(self, now_s: float) -> None:
        self.noticed_s = now_s if self.noticed_s is None else self.noticed_s

    def check_soon(self) -> None:
        """After a silence, the home may be on another uplink."""
        self._asked_s, self._must_check = -inf, True

    def inquire(self, beat: Beat, is_silent: bool) -> list[Action]:
        route, now_s = self.route, beat.sent_s
        if route.tracer:
            if not is_silent:
                return []
            route.tracer = None
        if now_s - self._inquired_s > _REST_S:
            self._rounds, self._is_quick, self._round_s = 0, is_silent, -inf
        self._inquired_s, gap_s = now_s, _ROUND_S
        if self._is_quick and 0 < self._rounds <= len(_QUICK_GAPS_S):
            gap_s = _QUICK_GAPS_S[self._rounds - 1]
        if now_s - self._round_s < gap_s:
            return []
        self._rounds += 1
        hops = list(route.routers) if self._rounds <= _WHOLE_ROUNDS else route.key_hops()
        if is_silent and route.target_hop and now_s - self.refused_s > _REFUSED_S:
            hops.append(route.target_hop)
        latest, home_hops = self._latest, self._home_hops
        was_heard = latest and any(each.answer and each.hop >= home_hops for each in latest.hops)
        actions = self._round(beat, hops)
        router = route.routers.get(home_hops)
        if is_silent and (home_hops == 1 or router) and not (was_heard and self._rounds > 1):
            beat.router = False
            address = router.address if router and home_hops > 1 else None
            actions.append(AskRouter(route.address, address, beat.serial))
        return actions

    def feel(self, beat: Beat) -> Action:
        """Linux says only twice that it has no route, and then sends no ICMP at all."""
        route = self.route
        [beat.feeler] = route.probe([MAX_HOPS], beat.sent_s)
        return SendHop(route.address, MAX_HOPS, beat.feeler.serial)

    def _round(self, beat: Beat, hops: list[int]) -> list[Action]:
        route, self._round_s, self._latest = self.route, beat.sent_s, beat
        beat.hops = route.probe(hops, beat.sent_s)
        return [SendHop(route.address, each.hop, each.serial) for each in beat.hops]

    def routine(self, beat: Beat, is_inquiring: bool) -> list[Action]:
        """While the server answers, and no test runs."""
        now_s, route, leader, actions = beat.sent_s, self.route, self._ways.leader, list[Action]()
        asks = (
            leader if leader and leader.protocol == "reflector" and self._ways.has_replied else None
        )
        if route.met_stranger or self._has_lost_provider(now_s):
            self.doubt(now_s)
        is_urgent = self.noticed_s is not None or not route.is_mapped
        is_due = is_urgent or (now_s >= route.map_due_s and not is_inquiring)
        if is_due and not route.tracer and now_s - self._mapped_s >= _MAP_GAP_S:
            self._mapped_s, self._asked_s, self.is_address_fresh = now_s, -inf, False
            actions += [CloseHops(route.address)] if self.noticed_s is not None else []
            self._unjudged.clear()
            route.begin_map(now_s)
            if self._home_hops == 1 and route.is_mapped and not route.knows_gateway:
                actions.append(AskRouter(route.address, None, beat.serial))
        elif not (route.tracer or is_inquiring):
            actions += self._calm_round(beat)
        if asks and now_s - self._asked_s >= (_ALERT_S if self.is_alert else _ASK_ADDRESS_S):
            self._asked_s = now_s
            actions.append(AskAddress(asks))
        return actions

    def _has_lost_provider(self, now_s: float) -> bool:
        """None of its routers answers: the uplink is another, or a NAT has lost the flow."""
        if not self._unjudged or now_s - (beat := self._unjudged[0]).sent_s < _REST_S:
            return False
        self._unjudged.popleft()
        beyond = [each for each in beat.hops if each.hop > self._home_hops]
        is_usual = beat.is_alive and self.route.last_router > self._home_hops
        return is_usual and bool(beyond) and not any(each.answer for each in beyond)

    def _calm_round(self, beat: Beat) -> list[Action]:
        now_s, route = beat.sent_s, self.route
        rested_s = now_s - self._round_s
        is_blind = self.public_address is None and (self.is_alert or self._must_check)
        if rested_s >= _ROUND_S and (is_blind or now_s < self._learn_s):
            self._must_check = False
            self._unjudged.append(beat)
            return self._round(beat, route.key_hops())
        if rested_s >= _CALM_ROUND_S:
            beat.is_calm = True
            self._unjudged.append(beat)
            return self._round(beat, list(route.routers))
        if now_s - self._mapped_s >= _ROUND_S:
            self._map_another(now_s)
        return []

    def _map_another(self, now_s: float) -> None:
        """Once for each other target, to know whether its route leaves the home."""
        if self._ways.has_other_targets and not self.mapping:
            for way in self._ways.working(now_s):
                if way.target != SERVER and not self._route_to(way.address).is_mapped:
                    self._mapped_s = now_s
                    self._route_to(way.address).begin_map(now_s)
                    return

    def end_map(self, route: Route, now_s: float) -> dict[int, str]:
        addresses, is_new = route.end_map()
        is_changed = is_new or self.noticed_s is not None
        route.map_due_s = now_s + (_MAP_AGAIN_S if is_changed else _MAP_S)
        self._round_s = now_s
        if is_new and not all(each.is_prompt for each in route.routers.values()):
            self._learn_s = now_s + _LEARNING_S
        return addresses

    def pass_steady(self, seconds: float) -> None:
        self._inquired_s += seconds
        self.refused_s += seconds
        self.route.map_due_s += seconds
