"""The conditions at this host's end of a test: its interface, and other traffic on it."""

from collections.abc import Iterator, Sequence
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from pathgauge.base.caveats import Caveat
from pathgauge.base.units import to_mbps
from pathgauge.metrics.capacity.record import FlowRecord

Medium = Literal["wired", "wireless", "tunnel"]

STATUS_PAYLOAD_BYTES = 204  # RFC 9946 Figure 10
_AT_LINK_SPEED = 0.9  # Ethernet's framing takes 3 % of its speed, and a VLAN or PPPoE a little more

_WIRELESS = Caveat(
    "wireless",
    "This host is connected by radio, such as Wi-Fi, so the figures include that link. "
    "The line itself may be faster: test over a cable to see.",
)


class Conditions(Struct, frozen=True, kw_only=True):
    """What is unknown is None. No network name or hardware address is kept."""

    interface: str | None = None
    medium: Medium | None = None
    link_mbps: float | None = None  # the interface's own speed
    other_traffic_mbps: float | None = None  # on it during the run, in both directions together


def overall(each: Sequence[Conditions | None]) -> Conditions:
    """Of several tests in a row: the first one's interface, and their mean other traffic."""
    known = list(filter(None, each)) or [Conditions()]
    rates = [part.other_traffic_mbps for part in known if part.other_traffic_mbps is not None]
    return replace(
        known[0], other_traffic_mbps=round(sum(rates) / len(rates), 3) if rates else None
    )


class Carried(Struct, frozen=True):
    """An interface's counters for one direction, less the link layer's headers."""

    ip_bytes: int
    packets: int


def _own_traffic(record: FlowRecord, is_inbound: bool) -> tuple[int, int]:
    """The UDP payload bytes and the datagrams of one connection that crossed the interface."""
    trials = record.trials or []
    if is_inbound != bool(record.received):  # the feedback's direction
        return len(trials) * STATUS_PAYLOAD_BYTES, len(trials)
    if not (totals := record.received):
        sent = record.sent_datagrams
        return record.sent_ip_bytes - sent * record.header_bytes, sent
    uncounted = sum(trial.local_drops for trial in trials) + record.damaged_datagrams
    uncounted += sum(each.counts.duplicates for each in record.intervals.values())
    arrived = totals.datagrams + uncounted
    return totals.payload_bytes * arrived // max(totals.datagrams, 1), arrived


def other_traffic_mbps(
    records: Sequence[FlowRecord], is_inbound: bool, carried: Carried, duration_ns: int
) -> float:
    own = [_own_traffic(record, is_inbound) for record in records]
    # With offload, an interface may count a batch of datagrams as one packet with one header.
    headers = min(carried.packets, sum(datagrams for _, datagrams in own))
    own_bytes = sum(size for size, _ in own)
    own_bytes += headers * max((record.header_bytes for record in records), default=0)
    return to_mbps(max(0, carried.ip_bytes - own_bytes), duration_ns)


def interface_warnings(conditions: Conditions | None, mbps: float | None) -> Iterator[Caveat]:
    if conditions is None or mbps is None:
        return
    if conditions.medium == "wireless":
        yield _WIRELESS
    elif (link_mbps := conditions.link_mbps) and _AT_LINK_SPEED * link_mbps <= mbps <= link_mbps:
        message = (
            f"The rate is at the speed of this host's own interface, {link_mbps:g} Mbit/s. "
            "The line may be faster: check the cable, the port and the network card."
        )
        yield Caveat("interface_speed", message)
