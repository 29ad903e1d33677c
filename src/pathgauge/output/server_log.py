"""A server's events as lines of text."""

from pathgauge.base.text import printable
from pathgauge.metrics.capacity.analysis.mean_rate import steady_mean_mbps
from pathgauge.metrics.capacity.server_events import ServerEvent
from pathgauge.output import words

# Of an upload, these are seen at the server and not by the client.
_RECEIVERS_WARNINGS = ("checksum_errors", "clock_step", "dscp_rewritten")


def event_line(event: ServerEvent) -> str:
    parts = [f"{event.time:%Y-%m-%dT%H:%M:%SZ}", event.event, event.client]
    if result := event.result:
        drops = sum(each.local_drops or 0 for each in result.sub_intervals)
        parts += [
            result.direction,
            words.rate(result.capacity_mbps),
            f"connections={len(result.flows)}",
            f"bytes={result.ip_bytes}",
            f"algorithm={result.granted.algorithm}",
        ]
        if (mean_mbps := steady_mean_mbps(result)) is not None:
            parts.append(f"mean_mbps={mean_mbps:.2f}")
        parts += [f"warning={e.code}" for e in result.warnings if e.code in _RECEIVERS_WARNINGS]
        parts += [f"local_drops={drops}"] if drops else []
        parts += [] if event.key_id is None else [f"key_id={event.key_id}"]
    if event.event == "dropped":
        parts.append(f"count={event.count}")
    if event.cause:
        parts.append(f"cause={event.cause}")
    if event.detail:
        parts.append(f"({event.detail})")
    return printable(" ".join(parts))
