"""What becomes of each packet in a simulated household. It knows nothing of the monitor."""

from itertools import accumulate
from math import inf
from typing import NamedTuple

from tests.rigs.household import Congestion, Cut, Download, KeyChange, Loss, ProgramDown, Router

SERVERS = "11.9.0.1", "2a00:9::1"
OTHER_HOSTS = "11.8.0.1", "2a00:8::1"
WIFI_LOSS = 0.003
_LTE_MS = 35.0
_STARVED_AFTER_S = 0.7  # by then the probes have used up the router's limit


class Node:
    """A router or a host, with the token bucket that limits its ICMP errors."""

    def __init__(self, network, number, habit, link_ms, link=None):
        """`link` is the number of the link before it, if that is on the usual way to the server."""
        self.addresses = f"{network}.{number}.1", f"2a00:{network.replace('.', ':')}:{number}::1"
        self.habit, self.link_ms, self.link = habit, link_ms, link
        self._tokens, self._filled_s = habit.burst, -inf

    def may_answer(self, now_s, rng):
        habit = self.habit
        if habit.share < 1 and rng.random() >= habit.share:
            return False
        self._tokens = min(habit.burst, self._tokens + (now_s - self._filled_s) / habit.refill_s)
        self._filled_s = now_s
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True


class Reach(NamedTuple):
    """Of one node, as things stand."""

    node: Node
    delivery: float
    round_trip_ms: float
    queue_ms: float


class Network:
    def __init__(self, home, rng):
        self._home, self._rng = home, rng
        weights = [rng.random() + 4 * (n == home.home_hops) for n in range(home.server_link)]
        scale = (home.round_trip_ms - 0.4 * home.home_hops) / sum(weights[home.home_hops :])
        habits = [*home.routers, Router(share=0 if home.has_firewall else 1)]
        nodes = [
            Node("192.168", hop, habit, 0.4, hop)
            if hop <= home.home_hops
            else Node("11.1", hop, habit, scale * weights[hop - 1], hop)
            for hop, habit in enumerate(habits, 1)
        ]
        own, other = nodes[: home.home_hops], Node("11.8", 0, Router(), 3)
        nodes[-1].addresses, other.addresses = SERVERS, OTHER_HOSTS
        self.server, self.gateway = nodes[-1], nodes[0]
        mobile = [Node("12.1", 1, Router(share=rng.choice((0, 1))), _LTE_MS)]
        mobile += [Node("12.1", n, Router(), 2) for n in (2, 3)]
        fork = min(home.access_link + rng.randrange(2), len(home.routers))
        to_other = [Node("11.7", 1, Router(), 2), other]
        self._paths = {  # by the target, and whether over LTE
            (self.server, False): nodes,
            (self.server, True): own + mobile + nodes[max(home.access_link, len(nodes) - 2) :],
            (other, False): nodes[:fork] + to_other,
            (other, True): own + mobile + to_other,
        }
        self._paths |= {(each, lte): own[: each.link] for each in own for lte in (False, True)}
        self._nodes = {e: node for node, _ in self._paths for e in node.addresses}
        self.leases = 0  # new addresses so far
        self.set([], 0)

    def set(self, events, now_s):
        """These are under way from now on."""
        self.events, self._reaches = events, {}
        cuts = [each for each in events if isinstance(each, Cut)]
        self.is_on_lte = any(
            e.lte_after_s is not None and now_s >= e.at_s + e.lte_after_s for e in cuts
        )
        self._cuts = {each.link: each for each in cuts}
        hows = {each.how for each in cuts if not (self.is_on_lte and each.lte_after_s is not None)}
        self.link = "down" if "unplugs" in hows else "withdrawn" if "withdraws" in hows else "up"
        self.is_program_down = any(isinstance(each, ProgramDown) for each in events)
        self.is_key_stale = any(isinstance(each, KeyChange) for each in events)

    def _on(self, link):
        """The link's delivery, and its queue."""
        home = self._home
        delivery, queue_ms = 1 - WIFI_LOSS * bool(link == 1 and home.wifi_mbps), 0.0
        for each in self.events:
            if isinstance(each, Loss) and each.link == link:
                delivery *= 1 - each.ratio
            elif isinstance(each, Congestion) and each.link == link:
                queue_ms += each.delay_ms
            elif isinstance(each, Download) and link == home.access_link and each.share >= 1:
                queue_ms += each.queue_ms
        return delivery, queue_ms

    def reach(self, address):
        """The nodes on the way that can be reached, and the cut after them."""
        if address not in self._reaches:
            path = self._paths[self._nodes[address], self.is_on_lte]
            found, cut, delivery, queue_ms = [], None, 1.0, 0.0
            for node, least_ms in zip(path, accumulate(e.link_ms for e in path), strict=True):
                if cut := self._cuts.get(node.link):
                    break
                share, more_ms = self._on(node.link)
                delivery, queue_ms = delivery * share, queue_ms + more_ms
                found.append(Reach(node, delivery, least_ms, queue_ms))
            self._reaches[address] = found, cut
        return self._reaches[address]

    def _trip_ms(self, reach):
        random = self._rng.random
        if reach.delivery < 1 and random() >= reach.delivery:
            return None
        jitter_ms = 15 * random() ** 6 if self._home.wifi_mbps else 0.5 * random()
        return reach.round_trip_ms + reach.queue_ms * (0.85 + 0.3 * random()) + jitter_ms

    def public_address(self, is_ipv6):
        pool, number = ("12.2", 7) if self.is_on_lte else ("11.2", self.leases)
        return f"2a00:{pool.replace('.', '')}:{number}::2" if is_ipv6 else f"{pool}.{number}.2"

    def send(self, address, now_s, hop_limit=64):
        """What the packet met, where, and the round trip in ms. None if nothing can come back."""
        if self.link != "up":
            return None
        found, cut = self.reach(address)
        if not found:
            return None
        if cut and hop_limit >= len(found) and cut.how in ("rejects", "starves"):
            if cut.how == "starves" and now_s - cut.at_s > _STARVED_AFTER_S:
                return None
            kind, reach = "unreachable", found[-1]  # the route is looked up before the hop limit
        elif cut and hop_limit > len(found):
            return None
        elif not cut and hop_limit >= len(found):
            kind, reach = "arrived", found[-1]
        else:
            kind, reach = "expired", found[hop_limit - 1]
        if (trip_ms := self._trip_ms(reach)) is None:
            return None
        if kind != "arrived":
            if not reach.node.may_answer(now_s, self._rng):
                return None
            trip_ms += reach.node.habit.slow_ms * self._rng.random()
        return kind, reach.node, trip_ms

    def knock(self, address):
        """The round trip of a TCP handshake with one of the home's routers, or None."""
        found, cut = self.reach(address or self.gateway.addresses[0])
        return None if cut or self.link == "down" else self._trip_ms(found[-1])
