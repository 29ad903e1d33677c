"""From a router's byte counters to the household's traffic. What they cannot prove is None."""

from msgspec import Struct

from pathgauge.metrics.capacity.conditions import STATUS_PAYLOAD_BYTES
from pathgauge.metrics.capacity.line import RouterReading
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.metrics.capacity.settings import DIRECTIONS, Direction

_WRAP_BYTES = 2**32
_BYTES_PER_MBIT = 125_000
_ASSUMED_MOST_MBPS = 1000  # of a line whose router states no rate, or one that is too low
_RATE_MARGIN = 1.2  # for framing, and for counters that were a little stale
_UPTIME_SLACK_S = 5  # the uptime comes in whole seconds, and can be stale too
# What a router may count around each IP packet: Ethernet, a VLAN, PPPoE, and DS-Lite's tunnel.
_MOST_FRAMING_BYTES = 70
_STATUS_BYTES = STATUS_PAYLOAD_BYTES + 48 + _MOST_FRAMING_BYTES  # with UDP and IPv6
_LEAST_COUNTED_SHARE = 0.97  # of the delivered load; with offload, a batch has only one header
_MOST_UNEXPLAINED_SHARE = 0.1  # of the delivered load: more than this is not a quiet household


class Counters(Struct, frozen=True, kw_only=True):
    at_s: float  # on this host's monotonic clock
    down_bytes: int
    up_bytes: int
    sync_down_mbps: float | None = None
    sync_up_mbps: float | None = None
    uptime_s: int | None = None
    discovery: int = 0  # changes whenever the router had to be found again


class _OwnTraffic(Struct):
    """One direction of a test. Lost load may have been dropped before the counter, or after it."""

    delivered_bytes: float = 0
    lost_bytes: float = 0
    extra_bytes: float = 0  # at most: framing, feedback and preambles
    most_mbps: float = 0


def _was_reset(before: Counters, after: Counters) -> bool:
    # Two counters hardly ever wrap together.
    both_fell = after.down_bytes < before.down_bytes and after.up_bytes < before.up_bytes
    if both_fell or before.discovery != after.discovery:
        return True
    if not before.uptime_s or after.uptime_s is None:  # some routers always say 0
        return False
    elapsed_s = after.at_s - before.at_s
    return after.uptime_s < before.uptime_s + max(0, elapsed_s - _UPTIME_SLACK_S)


def _counted_bytes(
    before: Counters, after: Counters, direction: Direction, seen_mbps: float = 0
) -> int | None:
    elapsed_s = after.at_s - before.at_s
    if elapsed_s <= 0 or _was_reset(before, after):
        return None
    old, new, sync_mbps = (
        (before.down_bytes, after.down_bytes, after.sync_down_mbps or 0)
        if direction == "down"
        else (before.up_bytes, after.up_bytes, after.sync_up_mbps or 0)
    )
    if max(old, new) >= _WRAP_BYTES:  # this counter has 64 bits
        return new - old if new >= old else None
    counted = (new - old) % _WRAP_BYTES
    if new >= old:
        seen_mbps = max(seen_mbps, counted / _BYTES_PER_MBIT / elapsed_s)
    is_sync_credible = _RATE_MARGIN * sync_mbps > seen_mbps
    most_mbps = sync_mbps if is_sync_credible else max(_ASSUMED_MOST_MBPS, seen_mbps)
    most_bytes = _RATE_MARGIN * most_mbps * _BYTES_PER_MBIT * elapsed_s
    # Either the fall was a reset and no wrap, or there was time for one more wrap.
    return None if counted > most_bytes or counted + _WRAP_BYTES <= most_bytes else counted


def _mbps(size_bytes: float, before: Counters, after: Counters) -> float:
    return round(size_bytes / _BYTES_PER_MBIT / (after.at_s - before.at_s), 3)


def rates_mbps(before: Counters, after: Counters) -> tuple[float, float] | None:
    """All traffic between two readings, down and up. Counters that stood still may be stale.

    Do not use it for a router of which `misses_traffic` was true.
    """
    down, up = (_counted_bytes(before, after, each) for each in DIRECTIONS)
    return (_mbps(down, before, after), _mbps(up, before, after)) if down and up else None


def _own_traffic(report: CapacityReport, direction: Direction) -> _OwnTraffic:
    preamble_bytes = report.ip_bytes - sum(each.ip_bytes for each in report.results)
    own = _OwnTraffic(extra_bytes=max(0, preamble_bytes))
    for result in report.results:
        parts = result.sub_intervals
        if result.direction != direction:
            reports_per_s = 1000 / result.granted.feedback_interval_ms * len(result.flows)
            own.extra_bytes += (
                sum(each.duration_s for each in parts) * reports_per_s * _STATUS_BYTES
            )
            continue
        delivered = sum(each.mbps * each.duration_s for each in parts) * _BYTES_PER_MBIT
        packet_bytes = delivered / max(sum(each.datagrams for each in parts), 1)
        missing = sum(each.lost + (each.local_drops or 0) + each.duplicates for each in parts)
        # A sender's own count includes what was lost, and a receiver's does not.
        sent = max(delivered, result.ip_bytes + (direction == "down") * missing * packet_bytes)
        own.delivered_bytes += delivered
        own.lost_bytes += sent - delivered
        own.extra_bytes += sent / packet_bytes * _MOST_FRAMING_BYTES if packet_bytes else 0
        own.most_mbps = max(own.most_mbps, result.capacity_mbps or 0)
    return own


def misses_traffic(before: Counters, after: Counters, report: CapacityReport) -> bool:
    """Whether the router counted less than the test alone, as with forwarding in hardware."""
    for direction in DIRECTIONS:
        own = _own_traffic(report, direction)
        counted = _counted_bytes(before, after, direction, own.most_mbps)
        if counted is not None and counted < _LEAST_COUNTED_SHARE * own.delivered_bytes:
            return True
    return False


def _other_mbps(
    before: Counters, after: Counters, report: CapacityReport, direction: Direction
) -> float | None:
    own = _own_traffic(report, direction)
    if not (counted := _counted_bytes(before, after, direction, own.most_mbps)):
        return None
    most_bytes = counted - own.delivered_bytes - own.extra_bytes
    least_bytes = max(0, most_bytes - own.lost_bytes)
    if least_bytes <= _MOST_UNEXPLAINED_SHARE * own.delivered_bytes < most_bytes - least_bytes:
        return None  # this much may be lost load, or may be the household's
    return _mbps(least_bytes, before, after)


def reading(before: Counters, after: Counters, report: CapacityReport) -> RouterReading:
    """The household's mean traffic between two readings that enclose a test.

    Whatever may have been the test's own is taken off, so the rates err low, by up to about 6 % of
    the test's. Take both readings with `Router.read_fresh`, as close to the test as possible.
    """
    # A test without figures sent an unknown load, and cannot show that the counters work.
    has_figures = report.ok and report.results and all(each.valid for each in report.results)
    down = up = None
    if has_figures and not misses_traffic(before, after, report):
        down, up = (_other_mbps(before, after, report, each) for each in DIRECTIONS)
    return RouterReading(
        other_down_mbps=down,
        other_up_mbps=up,
        sync_down_mbps=after.sync_down_mbps,
        sync_up_mbps=after.sync_up_mbps,
        uptime_s=after.uptime_s,
    )
