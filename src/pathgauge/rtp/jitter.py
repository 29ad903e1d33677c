"""RFC 3550's interarrival jitter (§6.4.1), over a stream's packets in the order of arrival."""

from pathgauge.rtp import packets
from pathgauge.rtp.packets import Packet, Rows
from pathgauge.units import NS_PER_S

_GAIN = 1 / 16
_MAX_DIFFERENCE_NS = NS_PER_S  # a greater one is a hold or a timestamp jump, and is left out


class Jitter:
    def __init__(self) -> None:
        self._previous: Packet | None = None
        self._rate_hz = self._count = 0
        self._last_ns = self._most_ns = self._total_ns = 0.0

    def add(self, rows: Rows, rate_hz: int) -> None:
        if self._previous is None or rate_hz != self._rate_hz:  # RFC 7160 §4.3
            self._previous, rows = packets.packet_at(rows, 0), rows[packets.ROW_BYTES :]
            self._rate_hz = rate_hz
        if not rows:
            return
        gaps_ns = packets.steps(packets.arrivals_ns(rows), self._previous.arrival_ns)
        ticks = packets.timestamp_steps(packets.timestamps(rows), self._previous.timestamp)
        self._previous = packets.packet_at(rows, len(ticks) - 1)
        tick_ns, jitter_ns = NS_PER_S / rate_hz, self._last_ns
        estimates_ns = [
            jitter_ns := jitter_ns + (difference_ns - jitter_ns) * _GAIN
            for gap_ns, step in zip(gaps_ns, ticks, strict=True)
            if (difference_ns := abs(gap_ns - step * tick_ns)) <= _MAX_DIFFERENCE_NS
        ]
        self._count += len(estimates_ns)
        self._total_ns += sum(estimates_ns)
        self._last_ns, self._most_ns = jitter_ns, max(self._most_ns, max(estimates_ns, default=0))

    @property
    def fields(self) -> dict[str, float]:
        if not self._count:
            return {}
        figures_ns = {
            "jitter_s": self._last_ns,
            "jitter_mean_s": self._total_ns / self._count,
            "jitter_max_s": self._most_ns,
        }
        return {name: round(value_ns) / NS_PER_S for name, value_ns in figures_ns.items()}
