"""Warnings about the conditions of a test, as opposed to its verdict."""

from collections.abc import Iterator, Sequence
from statistics import median

from msgspec.structs import asdict

from pathgauge.base.caveats import Caveat, checksum_errors
from pathgauge.base.units import NS_PER_MS, to_mbps
from pathgauge.metrics.capacity.analysis.sub_intervals import merged, offered_mbps
from pathgauge.metrics.capacity.analysis.verdict import OVER_LIMIT
from pathgauge.metrics.capacity.load import FALLBACK_PACKET_BYTES, SLOT_NS, TRADITIONAL_PACKET_BYTES
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.results import SubInterval
from pathgauge.metrics.capacity.settings import Direction, Parameters, Settings

PORTABLE_ENGINE = Caveat(
    "portable_engine",
    "The portable engine is in use: it stays under 1 Gbit/s, and takes several times the CPU. "
    "For the native one, install on Linux with a C compiler and Python's headers.",
)
IMPLAUSIBLE = Caveat(
    "implausible", "The peer reported counts or times that cannot be true, so none of them is used."
)
WANTED_BUFFER_BYTES = 16 * 1024 * 1024  # holds over 10 ms of load at 10 Gbit/s
# Connections that start this share of a sub-interval apart can raise the sum by as much.
_MAX_START_OFFSET_SHARE = 0.05
_BYTE_COUNT_MARGIN = 1.001  # byte counts are rounded when duplicates are taken out
_LEAST_OVER_LIMIT_COUNT = 3  # of sub-intervals; a stall at the start can raise fewer
_MAX_EDGE_SHIFT_MS = 50  # the most that our receiver moves the end of a sub-interval


def is_implausible(record: FlowRecord) -> bool:
    """Whether the peer's counts exceed what this end sent, in all or in rate."""
    if record.received or not record.intervals:
        return False
    reported = [
        (interval.counts.ip_bytes(record.header_bytes), interval.duration_ns)
        for interval in record.intervals.values()
    ]
    # A stalled link can deliver two sub-intervals' load in one, but no more than that.
    most_mbps = 2 * to_mbps(max(record.slots_sent, default=0), SLOT_NS) + 1
    in_trials = sum(trial.ip_bytes for trial in record.trials or [])
    most_bytes = record.sent_ip_bytes * _BYTE_COUNT_MARGIN
    return (
        max(sum(ip_bytes for ip_bytes, _ in reported), in_trials) > most_bytes
        or any(to_mbps(ip_bytes, duration_ns) > most_mbps for ip_bytes, duration_ns in reported)
        or sum(each.counts.lost for each in record.intervals.values()) > record.sent_datagrams
        or _has_impossible_times([ns / NS_PER_MS for _, ns in reported], record.settings)
    )


def _has_impossible_times(durations_ms: list[float], settings: Settings) -> bool:
    """udpst ends a sub-interval at the nearest report, which can be half a report early."""
    shortest_ms = settings.sub_interval_ms - settings.feedback_interval_ms / 2
    longest_ms = 2 * settings.sub_interval_ms + settings.timeout_s * 1000
    least_total_ms = len(durations_ms) * shortest_ms - _MAX_EDGE_SHIFT_MS
    return sum(durations_ms) < least_total_ms or max(durations_ms) > longest_ms


def incomplete(records: Sequence[FlowRecord]) -> Caveat:
    gaps_s = [each.silent_from_s for each in records if each.silent_from_s is not None]
    if not gaps_s:
        return Caveat("incomplete", "The test ended early; the path may carry more.")
    message = (
        f"The test ended early, at a gap of {records[0].settings.timeout_s:g} s or more that began "
        f"{min(gaps_s):.1f} s into it. The figure is from before the gap."
    )
    return Caveat("incomplete", message)


def restarted(at_s: int, granted: Settings) -> Caveat:
    message = (
        f"The link stalled and then delivered in rushes, so the test restarted at {at_s} s with "
        f"--low-delay {granted.low_delay_ms}ms --upper-delay {granted.upper_delay_ms}ms. The longer "
        "queue raises the delay and the loss. Set either option to prevent a restart."
    )
    return Caveat("restarted", message)


def changed_parameters(asked: Settings, granted: Settings) -> Iterator[Caveat]:
    before, after = asdict(asked), asdict(granted)
    del before["adaptive_sequence_errors"]  # it is on only with the tracking search
    if asked.algorithm == "tracking":  # the client accepts B or C in its place
        del before["algorithm"]
    changes = [
        f"{name} {before[name]} became {after[name]}"
        for name in Parameters.__struct_fields__
        if name in before and before[name] != after[name]
    ]
    # A server can insist on a Setup bit. That matters where it undoes what the user chose.
    fits_traditional = (asked.packet_bytes or TRADITIONAL_PACKET_BYTES) >= TRADITIONAL_PACKET_BYTES
    if asked.traditional_mtu and fits_traditional and not granted.traditional_mtu:
        changes.append("traditional_mtu True became False")
    if granted.jumbo and not asked.jumbo:
        changes.append("jumbo False became True")
    if changes:
        yield Caveat("parameters_changed", f"Not granted as asked: {'; '.join(changes)}.")


def misalignment(records: Sequence[FlowRecord]) -> Iterator[Caveat]:
    """Sub-intervals are summed by number, which is right only if they cover the same time."""
    # A receiver's clock starts with the first arrival; where we send, that follows our own start.
    arrivals_ns = [record.received.first_arrival_ns for record in records if record.received]
    starts_ns = list(filter(None, arrivals_ns)) or [
        record.started_wall_ns or 0 for record in records
    ]
    apart_ms = (max(starts_ns) - min(starts_ns)) / NS_PER_MS
    lengths_ms = {record.settings.sub_interval_ms for record in records}
    if len(lengths_ms) > 1:
        message = "The servers granted different sub-intervals: the sum is not reliable."
        yield Caveat("misaligned", message)
    elif apart_ms > _MAX_START_OFFSET_SHARE * min(lengths_ms):
        message = f"The connections started {apart_ms:.0f} ms apart, so their sum may read high."
        yield Caveat("misaligned", message)


def _lowered_packet_bytes(record: FlowRecord) -> int | None:
    """A receiver infers it from loss at the start, and only fallback-size packets at the end."""
    if not record.received or not record.intervals:
        return record.lowered_packet_bytes
    first, last = (record.intervals[pick(record.intervals)].counts for pick in (min, max))
    size_bytes = last.ip_bytes(record.header_bytes) / max(last.datagrams, 1)
    return int(size_bytes) if first.lost and size_bytes in FALLBACK_PACKET_BYTES else None


def lowered_packet_bytes(records: Sequence[FlowRecord]) -> int | None:
    return min(filter(None, map(_lowered_packet_bytes, records)), default=None)


def marking(records: Sequence[FlowRecord], direction: Direction) -> Iterator[Caveat]:
    """Only the load's receiver sees the DSCP that arrives, and no Status PDU carries it back."""
    way = f"{direction}stream"
    pairs = [
        (each.settings.dscp, each.received.traffic_class >> 2)
        for each in records
        if each.received and each.received.traffic_class is not None
    ]
    is_client_sending = direction == "up" and not any(each.received for each in records)
    if changed := [(sent, arrived) for sent, arrived in pairs if sent != arrived]:
        sent, arrived = max(changed)
        message = f"The {way} load was sent with DSCP {sent} and arrived with {arrived}."
        if direction == "down":
            message += " Upstream, the DSCP that arrives is not checked."
        yield Caveat("dscp_rewritten", message)
    elif records[0].settings.dscp and is_client_sending:
        message = (
            "The DSCP of the upstream load was not checked, because only the server sees what "
            "arrives. `pathgauge trace --marks` checks both directions."
        )
        yield Caveat("dscp_not_checked", message)
    elif records[0].settings.dscp and not pairs and any(each.received for each in records):
        message = f"The DSCP of the {way} load was not checked: this system does not report it."
        yield Caveat("dscp_not_checked", message)


def largest_packet_bytes(records: Sequence[FlowRecord]) -> int | None:
    return max((each.largest_packet_bytes for each in records), default=0) or None


def oversize_packets(records: Sequence[FlowRecord], asked_bytes: int | None) -> Iterator[Caveat]:
    if asked_bytes and (sent_bytes := largest_packet_bytes(records) or 0) > asked_bytes:
        message = (
            f"--packet-size {asked_bytes} was not applied downstream: the server sent packets of "
            f"up to {sent_bytes} bytes. The protocol cannot tell a server this size. "
            "A pathgauge server has a --packet-size of its own."
        )
        yield Caveat("not_applied", message)


def excess_rate(granted: Settings, whole: Sequence[SubInterval]) -> Iterator[Caveat]:
    """A queue that empties raises some sub-intervals, but not most of them and their mean too."""
    if not (limit_mbps := granted.rate_mbps or granted.max_bandwidth_mbps) or not whole:
        return
    usual_mbps = median(map(offered_mbps, whole))
    is_over = min(usual_mbps, offered_mbps(merged(whole))) > OVER_LIMIT * limit_mbps
    if is_over and len(whole) >= _LEAST_OVER_LIMIT_COUNT:
        flag = "--rate" if granted.rate_mbps else "--max-bandwidth"
        message = (
            f"{flag} {limit_mbps:g} was not applied downstream: the server accepted it, but sent "
            f"about {usual_mbps:.2f} Mbit/s."
        )
        yield Caveat("not_applied", message)


def conditions(records: Sequence[FlowRecord], sub_intervals: list[SubInterval]) -> Iterator[Caveat]:
    received = [record.received for record in records if record.received]
    if drops := sum(sub_interval.local_drops or 0 for sub_interval in sub_intervals):
        granted_bytes = min(record.socket_buffer_bytes or 0 for record in records)
        remedy = (
            f"The system granted a buffer of only {granted_bytes} bytes: "
            f"set net.core.rmem_max to {WANTED_BUFFER_BYTES}."
            if granted_bytes < WANTED_BUFFER_BYTES
            else "More --connections spread the work over more cores."
        )
        yield Caveat("local_drops", f"This host's own socket dropped {drops} datagrams. {remedy}")
    if any(totals.clock_steps for totals in received):
        message = "A wall clock stepped mid-test. Rates are not affected, and delays omit the step."
        yield Caveat("clock_step", message)
    if lowered := lowered_packet_bytes(records):
        message = f"Packets were cut to {lowered} bytes to fit the path's MTU."
        if received:
            message += f" A test with --up alone may need --packet-size {lowered}."
        yield Caveat("small_mtu", message)
    if damaged := sum(record.damaged_datagrams for record in records):
        yield checksum_errors(damaged)
    if any(record.peer_rx_stopped for record in records):
        yield Caveat("feedback_gap", "For a while the peer heard nothing from this end.")
