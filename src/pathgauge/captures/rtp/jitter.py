"""RFC 3550's interarrival jitter (§6.4.1), over a stream's packets in the order of arrival."""

from pathgauge.base.units import NS_PER_S
from pathgauge.captures.rtp import packets
from pathgauge.captures.rtp.packets import ROW_BYTES, Rows

_MAX_DIFFERENCE_NS = NS_PER_S  # a greater one is a hold or a timestamp jump, and is left out


class Jitter:
    def __init__(self) -> None:
        self._previous = b""  # the last row
        self._rate_hz = self._count = 0
        self._last_ns = self._most_ns = self._total_ns = 0.0

    def add(self, rows: Rows, rate_hz: int) -> None:
        if rate_hz != self._rate_hz:  # RFC 7160 §4.3
            self._previous, self._rate_hz = b"", rate_hz
        count, total_ns, self._last_ns, most_ns = packets.columns.estimate_jitter(
            self._previous + rows, NS_PER_S / rate_hz, self._last_ns, _MAX_DIFFERENCE_NS
        )
        self._previous, self._most_ns = bytes(rows[-ROW_BYTES:]), max(self._most_ns, most_ns)
        self._count, self._total_ns = self._count + count, self._total_ns + total_ns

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
