"""What a capacity test would report in a simulated household, and what the line truly carried."""

from datetime import UTC, datetime
from typing import NamedTuple

from msgspec.structs import replace

from pathgauge import CapacityReport
from pathgauge.base.caveats import Caveat
from pathgauge.metrics.capacity.conditions import Conditions
from pathgauge.metrics.capacity.line import RouterReading
from pathgauge.metrics.trace.places import place
from tests.rigs.histories import saved_test
from tests.rigs.household import Congestion, Cut, Download, Loss

LOAD_S = 20.0  # both directions
_LTE_MBPS = 9.0
_NOTICED_LOSS = 0.03  # from which loss sets the figure
_PLACED_SHARE = 0.7  # of the tests, whose queue is long enough to be placed
_SHARED_SHARE = 0.6  # of the tests beside another host's download, that notice it


class Trial(NamedTuple):
    """The truth about one test."""

    at_s: float
    line_share: float  # of its rates, that the line would have carried for an idle, wired home
    is_on_lte: bool
    has_failed: bool


def _shares(home, events, from_s):
    """What each link leaves of the line's rates, and the loss on the whole way."""
    shares, delivery = {}, 1.0
    for each in events:
        part = (min(each.end_s, from_s + LOAD_S) - max(each.at_s, from_s)) / LOAD_S
        if isinstance(each, Cut | Loss):
            left = 1 - part * getattr(each, "ratio", 1)
            delivery *= left
        elif isinstance(each, Congestion):
            left = 1 - part * (1 - each.rate_share)
        else:
            continue
        shares[each.link] = shares.get(each.link, 1) * left
    return shares, 1 - delivery


def _place(home, link):
    hops = [hop for hop, each in enumerate(home.routers, 1) if each.share == 1]
    after_hop = max((hop for hop in hops if hop < link), default=0)
    by_hop = min((hop for hop in hops if hop >= link), default=home.server_link)
    return place(after_hop, by_hop, home.home_hops)


def run_test(home, events, from_s, wall_s, limit_mbps, rng):
    """Returns the report, the router's reading, the truth, and the bytes that the line carried."""
    events = [each for each in events if each.at_s < from_s + LOAD_S and each.end_s > from_s]
    lte = [
        each
        for each in events
        if getattr(each, "lte_after_s", None) is not None
        and each.at_s + each.lte_after_s <= from_s < each.end_s - LOAD_S
    ]
    events = [each for each in events if each not in lte]
    shares, loss = _shares(home, events, from_s)
    line_share = share = 1.0
    for link, left in shares.items():
        share *= left
        line_share *= left if home.party_of(link) == "line" else 1
    at = datetime.fromtimestamp(round(wall_s, 3), UTC)
    stoppers = [e for e in events if not isinstance(e, Loss | Congestion | Download)]
    # A test bears a silence of a second or two, once it has begun.
    if any(not isinstance(each, Cut) or each.for_s > 2 for each in stoppers):
        has_begun = all(each.at_s > from_s for each in stoppers)
        used_bytes = has_begun * round(min(home.down_mbps, limit_mbps or 1e9) * 125_000 * 10)
        report = CapacityReport(ok=False, started_at=at, hosts=[], results=[], ip_bytes=used_bytes)
        return report, None, Trial(from_s, line_share, bool(lte), True), used_bytes

    downloads = [each for each in events if isinstance(each, Download)]
    taken = min(1, sum(each.share for each in downloads)) / 2  # TCP gives way to the test in part
    wifi_mbps = home.wifi_mbps and home.wifi_mbps * rng.uniform(0.4, 1)
    results, used_bytes = [], 0
    for way, full_mbps in (("down", home.down_mbps), ("up", home.up_mbps)):
        mbps = (_LTE_MBPS if lte else full_mbps) * share * (1 - taken * (way == "down"))
        link = min(shares, key=shares.get) if share < 1 and not loss else home.access_link
        warnings, changes = [], {}
        if wifi_mbps:
            warnings.append(Caveat("wireless", "This host is on Wi-Fi."))
            mbps, link = min((mbps, link), (wifi_mbps, 1))
        is_seen = any(e.by_this_host or rng.random() < _SHARED_SHARE for e in downloads)
        if is_seen and way == "down":
            warnings.append(Caveat("shared", "Other traffic shared the link."))
        if loss >= _NOTICED_LOSS:
            changes["limited_by"] = "loss"
        elif limit_mbps and limit_mbps < mbps:
            changes["limited_by"] = "cap"
        elif rng.random() < _PLACED_SHARE and not lte:
            changes["bottleneck"] = _place(home, link)
        mbps = min(mbps, limit_mbps or mbps) * rng.uniform(0.995, 1)
        ip_bytes = round(mbps * 125_000 * LOAD_S / 2)
        used_bytes += ip_bytes
        (result,) = saved_test(at, *((mbps, None) if way == "down" else (None, mbps))).results
        conditions = Conditions(interface="eth0", medium="wireless" if wifi_mbps else "wired")
        changes |= {"warnings": warnings, "conditions": conditions, "ip_bytes": ip_bytes}
        results.append(replace(result, idle_rtt_ms=home.round_trip_ms, **changes))
    report = CapacityReport(ok=True, started_at=at, hosts=[], results=results, ip_bytes=used_bytes)
    reading = RouterReading(other_down_mbps=taken * home.down_mbps, other_up_mbps=0.0)
    trial = Trial(from_s, line_share, bool(lte), False)
    return report, reading if home.asks_router else None, trial, used_bytes
