"""Warnings about the conditions of a test, as opposed to its verdict."""

from collections.abc import Iterator, Sequence

from msgspec.structs import asdict

from pathgauge.capacity.load import FALLBACK_PACKET_BYTES, SLOT_NS
from pathgauge.capacity.record import FlowRecord
from pathgauge.capacity.results import SubInterval
from pathgauge.capacity.settings import Parameters, Settings
from pathgauge.report import Caveat, checksum_errors
from pathgauge.units import NS_PER_MS, to_mbps

PORTABLE_ENGINE = Caveat(
    "portable_engine",
    "The portable engine is in use: it tops out under 1 Gbit/s, and takes several times the CPU. "
    "For the native one, install on Linux with a C compiler and Python's headers.",
)
IMPLAUSIBLE = Caveat(
    "implausible", "The peer reported counts or times that cannot be true, so none of them stand."
)
WANTED_BUFFER_BYTES = 16 * 1024 * 1024
_MAX_APART = 0.05  # of a sub-interval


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
    return (
        max(sum(ip_bytes for ip_bytes, _ in reported), in_trials) > record.sent_ip_bytes * 1.001
        or any(to_mbps(ip_bytes, duration_ns) > most_mbps for ip_bytes, duration_ns in reported)
        or sum(each.counts.lost for each in record.intervals.values()) > record.sent_datagrams
        or _has_impossible_times(
            [duration_ns / NS_PER_MS for _, duration_ns in reported], record.settings
        )
    )


def _has_impossible_times(durations_ms: list[float], settings: Settings) -> bool:
    """udpst ends a sub-interval at the nearest report; we move an edge by 50 ms at most."""
    shortest_ms = settings.sub_interval_ms - settings.feedback_interval_ms / 2
    longest_ms = 2 * settings.sub_interval_ms + settings.timeout_s * 1000
    return (
        sum(durations_ms) < len(durations_ms) * shortest_ms - 50 or max(durations_ms) > longest_ms
    )


def incomplete(records: Sequence[FlowRecord]) -> Caveat:
    gaps_s = [each.silent_from_s for each in records if each.silent_from_s is not None]
    if not gaps_s:
        return Caveat("incomplete", "The test ended early; the path may carry more.")
    message = (
        f"The test ended early, at a gap of {records[0].settings.timeout_s:g} s or more that began "
        f"{min(gaps_s):.1f} s into it. The figure is from before the gap."
    )
    return Caveat("incomplete", message)


def changed_parameters(asked: Settings, granted: Settings) -> Iterator[Caveat]:
    before, after = asdict(asked), asdict(granted)
    del before["adaptive_sequence_errors"]  # it comes and goes with the tracking search
    if asked.algorithm == "tracking":  # a request for it is also one for B or C in its place
        del before["algorithm"]
    changes = [
        f"{name} {before[name]} became {after[name]}"
        for name in Parameters.__struct_fields__
        if name in before and before[name] != after[name]
    ]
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
        yield Caveat(
            "misaligned", "The servers granted different sub-intervals: the sum is unsound."
        )
    elif apart_ms > _MAX_APART * min(lengths_ms):
        message = f"The connections started {apart_ms:.0f} ms apart, so their sum may read high."
        yield Caveat("misaligned", message)


def _lowered_packet_bytes(record: FlowRecord) -> int | None:
    """A receiver sees it from a start with loss, and then packets of a fallback size alone."""
    if not record.received or not record.intervals:
        return record.lowered_packet_bytes
    first, last = (record.intervals[pick(record.intervals)].counts for pick in (min, max))
    size_bytes = last.ip_bytes(record.header_bytes) / max(last.datagrams, 1)
    return int(size_bytes) if first.lost and size_bytes in FALLBACK_PACKET_BYTES else None


def lowered_packet_bytes(records: Sequence[FlowRecord]) -> int | None:
    return min(filter(None, map(_lowered_packet_bytes, records)), default=None)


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
        message = "A wall clock stepped mid-test. Rates hold; the step is left out of the delays."
        yield Caveat("clock_step", message)
    dscp = records[0].settings.dscp
    arrived = {totals.traffic_class >> 2 for totals in received if totals.traffic_class is not None}
    if arrived - {dscp}:
        message = f"The load was sent with DSCP {dscp} and arrived with {max(arrived - {dscp})}."
        yield Caveat("dscp_rewritten", message)
    if any(record.ecn_bleached for record in records):
        yield Caveat(
            "ecn_bleached", "The path cleared the load's ECN bits, so no router could mark it."
        )
    if lowered := lowered_packet_bytes(records):
        message = f"Packets were cut to {lowered} bytes to fit the path's MTU."
        upload = f" A test with --up alone may need --packet-size {lowered}."
        yield Caveat("small_mtu", message + upload * bool(received))
    if damaged := sum(record.damaged_datagrams for record in records):
        yield checksum_errors(damaged)
    if any(record.peer_rx_stopped for record in records):
        yield Caveat("feedback_gap", "For a while the peer heard nothing from this end.")
