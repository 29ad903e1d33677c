"""A server's events as lines of text."""

from pathgauge.base.text import printable
from pathgauge.metrics.capacity.server_events import ServerEvent
from pathgauge.output import words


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
        parts += [f"local_drops={drops}"] if drops else []
        parts += [] if event.key_id is None else [f"key_id={event.key_id}"]
    if event.event == "dropped":
        parts.append(f"count={event.count}")
    if event.cause:
        parts.append(f"cause={event.cause}")
    if event.detail:
        parts.append(f"({event.detail})")
    return printable(" ".join(parts))
