"""A household, and the things that can happen to it. Times are seconds from the start of a run.

Link n leads to hop n. So link `home_hops + 1` is the access link, and the last is the server's own.

    played = play(Home(), [Cut(60, 12, link=2), Loss(200, 40, link=1, ratio=0.25)], 400)
    played.records, played.verdict()   # `play` is in household_host.py
"""

from dataclasses import dataclass
from typing import Literal

from pathgauge.metrics.evidence.contract import Contract
from tests.rigs.histories import local

HOUR_S, DAY_S = 3600, 86_400
START_S = local(2026, 3, 23, 9).timestamp()  # two weeks then hold a new month, and summer time


@dataclass(frozen=True)
class Router:
    """How it answers probes that expire. The defaults are those of Linux."""

    share: float = 1.0  # that it answers at all
    burst: int = 6
    refill_s: float = 1.0
    slow_ms: float = 0.0  # at most, that it takes to answer
    is_terse: bool = False


@dataclass(frozen=True, kw_only=True)
class Home:
    routers: tuple[Router, ...] = (Router(),) * 4
    home_hops: int = 1
    round_trip_ms: float = 12.0
    down_mbps: float = 100.0
    up_mbps: float = 40.0
    wifi_mbps: float | None = None  # at best
    is_ipv6: bool = False
    may_ping: bool = True
    has_reflector: bool = True
    tells_address: bool = True  # the reflector has the Location TLV
    has_firewall: bool = False  # the server drops what comes to a closed port
    has_two_addresses: bool = False  # the server
    # The monitor's options.
    also: Literal["router", "ping", "reflector"] | None = None
    asks_router: bool = False
    is_keyed: bool = False
    is_twamp: bool = False
    every_s: float = 4 * HOUR_S
    budget_bytes: float | None = None
    contract: Contract | None = None

    @property
    def access_link(self):
        return self.home_hops + 1

    @property
    def server_link(self):
        return len(self.routers) + 1

    def party_of(self, link):
        """The server's share begins past the last router that normally answers."""
        usual = [hop for hop, each in enumerate(self.routers, 1) if each.share > 0.5]
        if link <= self.home_hops:
            return "home"
        return "line" if link <= max([self.access_link, *usual]) else "server"

    def segment_of(self, link):
        return "home" if link <= self.home_hops else ("beyond", "access")[link == self.access_link]


@dataclass(frozen=True)
class Event:
    at_s: float
    for_s: float

    @property
    def end_s(self):
        return self.at_s + self.for_s


@dataclass(frozen=True, kw_only=True)
class Cut(Event):
    link: int
    # What the node before the link does. Without a route, a router says so within its ICMP limit
    # ("rejects"), or like Linux spends that limit on nothing ("starves"). With "withdraws" it takes
    # its IPv6 route from this host. With "unplugs" this host's own interface goes down.
    how: Literal["drops", "rejects", "starves", "withdraws", "unplugs"] = "drops"
    is_restart: bool = False  # the home's router has yet to bring the link up, so it is the home's
    new_address: bool = False  # afterwards
    lte_after_s: float | None = None  # the home is then online over another uplink


@dataclass(frozen=True, kw_only=True)
class Loss(Event):
    link: int
    ratio: float  # of the round trips


@dataclass(frozen=True, kw_only=True)
class Congestion(Event):
    link: int
    delay_ms: float
    rate_share: float = 1.0  # of the line's rates, that is left


@dataclass(frozen=True, kw_only=True)
class Download(Event):
    """The household's own. One that takes the whole line fills the access link's queue."""

    share: float = 1.0
    queue_ms: float = 150.0
    by_this_host: bool = False


@dataclass(frozen=True, kw_only=True)
class ProgramDown(Event):
    """The server's program. For its host, cut the last link."""


@dataclass(frozen=True, kw_only=True)
class KeyChange(Event):
    """It ends when the user puts the server's new key into the key file."""


@dataclass(frozen=True, kw_only=True)
class Away(Event):
    """The monitor does not run."""

    how: Literal["stop", "kill", "suspend", "reboot"] = "stop"
    clock_error_s: float = 0.0  # after a reboot
    set_after_s: float = 0.0


def flapping(at_s, for_s, link, down_s, up_s):
    period_s = down_s + up_s
    return [Cut(at_s + n * period_s, down_s, link=link) for n in range(int(for_s / period_s))]


def bursts(at_s, for_s, link, ratio, rng, mean_s=0.4):
    """Loss in bursts of random length, as in Gilbert's model."""
    cuts, end_s = [], at_s + for_s
    while at_s < end_s:
        cuts.append(Cut(at_s, rng.expovariate(1 / mean_s), link=link))
        at_s = cuts[-1].end_s + rng.expovariate(ratio / (1 - ratio) / mean_s)
    return cuts


def router_restart(home, at_s, boot_s, sync_s, unplugs=False):
    """The home's last router is dead, and then needs some time to bring up the line."""
    how = "unplugs" if unplugs and home.home_hops == 1 else "drops"
    return [
        Cut(at_s, boot_s, link=home.home_hops, how=how),
        Cut(at_s, boot_s + sync_s, link=home.access_link, how="starves", is_restart=True),
    ]
