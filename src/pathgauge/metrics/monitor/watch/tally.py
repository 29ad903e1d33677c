"""What the hops answered while a fault lasted, and whose a span of links is."""

from collections import defaultdict
from collections.abc import Iterable
from math import inf
from statistics import median
from typing import Literal, NamedTuple

from msgspec import Struct, field

from pathgauge.metrics.evidence.records import HopCount, Party
from pathgauge.metrics.monitor.watch.route import Route
from pathgauge.metrics.trace.places import Segment, place
from pathgauge.metrics.trace.samples import Sample

_KEPT_DELAYS = 100  # enough for a median
_MOST_SILENT_ROUTERS = 1  # before the server. More of them may well be the provider's.


class Blame(NamedTuple):
    party: Party | Literal["key"] | None  # "key": the server's host is up, and ignores our probes
    after_hop: int | None = None
    by_hop: int | None = None
    segment: Segment | None = None


def blame(party: Party | None, after_hop: int, by_hop: int | None, route: Route) -> Blame:
    segment = place(after_hop, by_hop, route.home_hops).segment if by_hop else None
    if after_hop > route.home_hops:
        segment = "beyond"
    return Blame(party, after_hop, by_hop, segment)


def is_servers_end(after_hop: int, route: Route) -> bool:
    """Whether the links after this hop are the server's."""
    silent_routers = (route.target_hop or 0) - 1 - after_hop
    is_past_all = after_hop >= route.last_router and after_hop > route.home_hops
    return is_past_all and silent_routers <= _MOST_SILENT_ROUTERS


class Counts(Struct):
    sent: int = 0
    answered: int = 0
    heard: int = 0  # also in place of later hops, as a router without a route does
    strangers: int = 0  # answers from another address
    first_s: float = inf
    last_s: float = -inf
    delays_ms: list[float] = field(default_factory=list)


class Tally:
    def __init__(self, route: Route) -> None:
        self.route = route
        self.hops: defaultdict[int, Counts] = defaultdict(Counts)
        self.arrivals = 0  # answers from the target's own host
        self.was_rejected = False  # a router said that it cannot forward

    def add(self, samples: Iterable[Sample]) -> None:
        for each in samples:
            counts, answer = self.hops[each.hop], each.answer
            counts.sent += 1
            counts.first_s, counts.last_s = min(counts.first_s, each.sent_s), each.sent_s
            if answer is None:
                continue
            hop = self.route.hop_of(answer.address)
            is_arrival = answer.kind == "arrived" and answer.is_from_target
            if is_arrival:
                self.arrivals += 1
            elif hop is None:
                counts.strangers += answer.kind == "expired"
            else:
                self.hops[hop].heard += 1
                self.was_rejected |= answer.kind != "expired"
            if is_arrival or hop == each.hop:
                counts.answered += 1
                if len(counts.delays_ms) < _KEPT_DELAYS:
                    counts.delays_ms.append(each.round_trip_ms or 0)

    def evidence(self) -> tuple[HopCount, ...]:
        route = self.route
        addresses = {hop: each.address for hop, each in route.routers.items()}
        addresses.setdefault(route.target_hop or 0, route.address)
        return tuple(
            HopCount(
                hop,
                addresses[hop],
                each.sent,
                each.answered,
                round(median(each.delays_ms), 2) if each.delays_ms else None,
            )
            for hop, each in sorted(self.hops.items())
            if hop in addresses and each.sent
        )
