"""Registry entries for a person."""

from collections.abc import Iterable

from msgspec.structs import asdict

from pathgauge.metrics.probes.entries import TCP_ENTRIES, Probes, Quantity, RegistryEntry, Statistic
from pathgauge.output import words

_QUANTITIES = {
    "round_trip": "round-trip delay",
    "round_trip_loss": "round-trip loss",
    "one_way": "one-way delay",
    "one_way_loss": "one-way loss",
    "variation": "upstream delay variation",
    "burst_discards": "packets discarded in bursts",
}
_STATISTICS = {
    "p95": ", 95th percentile",
    "mean": ", mean",
    "min": ", minimum",
    "max": ", maximum",
    "deviation": ", standard deviation",
    "raw": ", raw",
    "singleton": " of the handshake",
}
_SCHEDULES = {"periodic": "periodic", "poisson": "Poisson", "send_on_receive": "send on receive"}


def label(quantity: Quantity, statistic: Statistic) -> str:
    return _QUANTITIES[quantity] + _STATISTICS.get(statistic, "")


def stream_words(probes: Probes) -> str:
    size = f" {probes.payload_bytes} B" if probes.payload_bytes else ""
    protocol = "UDP echo" if probes.protocol == "echo" else probes.protocol.upper()
    return f"{protocol}{size}" + ("" if protocol == "ICMP" else f", {_SCHEDULES[probes.schedule]}")


def _means(entry: RegistryEntry) -> str:
    if entry.probes:
        return stream_words(entry.probes)
    return "TCP capture" if entry in TCP_ENTRIES else "RTP capture"


def list_lines(entries: Iterable[RegistryEntry]) -> list[str]:
    rows = [[entry.key, label(entry.quantity, entry.statistic), _means(entry)] for entry in entries]
    lines = words.table([["Entry", "Measures", "With"], *rows], 3)
    return [*lines, "", "`pathgauge registry ENTRY` gives its registered name and its parameters."]


def entry_lines(entry: RegistryEntry) -> list[str]:
    passive = {"dscp": 0, "timestamps_option": "set"} if entry in TCP_ENTRIES else {"threshold": 3}
    given = asdict(entry.probes) if entry.probes else passive
    pairs = {name: f"{name}={value}" for name, value in given.items() if value is not None}
    raw = "; and each packet's value" if entry.with_raw and entry.statistic != "raw" else ""
    rows = {
        "Id": "none: the draft gives no ids" if entry.id is None else str(entry.id),
        "Source": entry.source,
        "Measures": f"{label(entry.quantity, entry.statistic)} ({entry.unit}){raw}",
        "Fixed": " ".join(text for name, text in pairs.items() if name not in entry.run_time),
        "Defaults": " ".join(text for name, text in pairs.items() if name in entry.run_time),
        "Command": entry.command,
    }
    lines = [line for name, text in rows.items() for line in words.paragraph(text, f"{name:<10}")]
    return [entry.name, "", *lines]
