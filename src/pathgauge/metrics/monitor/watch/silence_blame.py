"""Whose fault a silence is. A hop counts as dead only if its habits cannot explain its silence."""

from collections.abc import Sequence

from pathgauge.metrics.monitor.watch.beats import Beat
from pathgauge.metrics.monitor.watch.route import Route
from pathgauge.metrics.monitor.watch.tally import Blame, Tally, blame, is_servers_end
from pathgauge.metrics.trace.samples import Sample

UNPLACED = Blame(None)
_CHANCE = 0.002  # that live hops leave so many probes unanswered. Three suffice for a new route.
# The probes must span a refill of a router's ICMP limit: Linux's second, or the longest in use.
_PROMPT_REFILL_S, _SLOW_REFILL_S = 0.95, 11.5
_ALIVE_SHARE = 1 / 3  # of its probes; the first three come faster than a limit refills
_LEAST_SIGNS = 2  # one may have slipped through a lossy link
_LEAST_ASKED = 3  # of a router that shows life only when it is asked


def tally_of(beats: Sequence[Beat], route: Route) -> Tally:
    tally = Tally(route)
    for each in beats:
        tally.add(each.hops)
    return tally


def _is_alive(hop: int, tally: Tally) -> bool:
    habit, counts = tally.route.routers[hop], tally.hops[hop]
    is_steady = habit.is_prompt and not habit.misses
    return counts.heard > 0 and (not is_steady or counts.heard >= _ALIVE_SHARE * counts.sent)


def _first_dead(after_hop: int, tally: Tally) -> int | None:
    """The hop by which the path is surely cut. Nothing may have answered from beyond `after_hop`."""
    later = {hop: each for hop, each in tally.route.routers.items() if hop > after_hop}
    if any(tally.hops[hop].heard or tally.hops[hop].strangers for hop in later):
        return None
    chance = 1.0
    for hop, habit in later.items():
        counts = tally.hops[hop]
        refill_s = _PROMPT_REFILL_S if habit.is_prompt else _SLOW_REFILL_S
        if counts.last_s - counts.first_s >= refill_s:
            chance *= habit.miss_chance ** (counts.sent if habit.is_prompt else _LEAST_SIGNS + 1)
        if chance <= _CHANCE:
            return hop
    return None


def _by_last_router(deepest: int, route: Route, feeler: Sample | None) -> Blame:
    """It alone has fallen silent. It is cut off, or it spends its ICMP on rejecting our probes."""
    habit = route.routers[route.last_router]
    if feeler and feeler.answer and feeler.answer.address == habit.address:
        is_servers = is_servers_end(route.last_router, route)
        return blame("server" if is_servers else None, route.last_router, route.target_hop, route)
    if feeler and habit.is_prompt and not habit.misses:  # it would have said so
        return blame("line", deepest, route.last_router, route)
    return blame(None, deepest, None, route)


def place_silence(
    beats: Sequence[Beat], route: Route, is_keyed: bool, feeler: Sample | None
) -> Blame:
    """The server answered none of these beats. `feeler` is from the start of the silence."""
    home_hops, tally = route.home_hops, tally_of(beats, route)
    asked = [each.router for each in beats if each.router is not None]
    alive = [hop for hop in route.routers if _is_alive(hop, tally)]
    if any(asked) and sum(asked) >= _ALIVE_SHARE * len(asked):
        alive.append(home_hops)
    deepest = max(alive, default=0)
    if all(each.link != "up" for each in beats):
        return _without_route(beats, deepest, route)
    is_refused = not tally.was_rejected and any(each.was_refused for each in beats)
    if tally.arrivals + sum(each.was_pinged for each in beats) >= _LEAST_SIGNS:
        if not tally.arrivals and not is_refused and _first_dead(deepest, tally):
            return UNPLACED  # only pings get through
        is_key = is_keyed and not is_refused
        if is_key and any(each.strangers for each in tally.hops.values()):
            return UNPLACED  # the host may be answering over another uplink
        return (
            Blame("key") if is_key else blame("server", route.last_router, route.target_hop, route)
        )
    others = [each.other_target for each in beats if each.other_target is not None]
    is_other_alive = not tally.was_rejected and sum(others) >= _LEAST_SIGNS
    dead = _first_dead(deepest, tally)
    rejecter = route.hop_of(feeler.answer.address) if feeler and feeler.answer else None
    if rejecter and home_hops <= deepest <= rejecter < route.last_router and not is_other_alive:
        return blame("line", deepest, rejecter + 1, route)
    if not deepest and route.is_router_heard and len(asked) >= _LEAST_ASKED and not any(others):
        dead = 1 if dead and not any(asked) else dead
    if dead is not None and dead <= home_hops:
        return UNPLACED if any(asked) or any(others) else blame("home", deepest, dead, route)
    if dead is not None and dead <= route.last_router:
        # With another target in reach, the cut may be in the server's own network.
        is_line = deepest >= home_hops and not is_other_alive
        if dead == route.last_router and deepest >= home_hops and (not others or any(others)):
            found = _by_last_router(deepest, route, feeler)
            if is_line or found.party != "line":
                return found
        return blame("line" if is_line else None, deepest, dead, route)
    is_whole_route = deepest >= route.last_router
    if is_servers_end(deepest, route) or (is_whole_route and (is_other_alive or is_refused)):
        return blame("server", deepest, route.target_hop, route)
    if deepest >= home_hops and is_whole_route and others and not any(others):
        return blame("line", deepest, route.target_hop, route)
    return blame(None, deepest, None, route) if deepest else UNPLACED


def _without_route(beats: Sequence[Beat], deepest: int, route: Route) -> Blame:
    """This host could send nothing, so the hops' silence is no evidence."""
    if route.home_hops == 0:  # the interface is the line
        return blame("line", 0, 1, route)
    if route.home_hops == deepest == 1:  # RFC 7084, G-5: the router has lost its uplink
        return blame("line", 1, 2, route)
    return UNPLACED
