"""Searches for a path's MTU in one direction, with or without the help of ICMP (RFC 8899)."""

from msgspec import Struct

from pathgauge.metrics.trace.marks import PROBES_PER_CONTROL, WAYS, Direction, is_beyond_chance
from pathgauge.metrics.trace.places import in_words, place
from pathgauge.metrics.trace.results import Finding, PathMtu

LEAST_BYTES = 256  # holds a signed probe, and is below the MTU of any link in use
ETHERNET_BYTES = 1500  # a path that carries this much is as wide as the internet
_PPPOE_BYTES = 1492  # RFC 2516 §7: normal on a DSL line, and harmless if the sender is told
_SIZES_PER_ROUND = 12  # three rounds then narrow Ethernet's range to one byte


class SizeTrial(Struct):
    packet_bytes: int
    passed: bool = False
    is_fragmented: bool = False
    is_control: bool = False


class MtuSearch:
    """Send what `next_round` returns, in that order, and fill in what becomes of each."""

    def __init__(self, direction: Direction, most_bytes: int) -> None:
        self.direction, self.most_bytes = direction, most_bytes
        self.reporters: dict[int, str] = {}  # the routers that have named an MTU, by that MTU
        self.trials: list[SizeTrial] = []
        self._round: list[SizeTrial] = []
        self._suspect_bytes = most_bytes  # the least that seems too large

    @property
    def passed_bytes(self) -> int:
        return max((each.packet_bytes for each in self.trials if each.passed), default=0)

    @property
    def is_signalled(self) -> bool:
        edge = self.passed_bytes
        is_split = any(e.is_fragmented and e.packet_bytes == edge + 1 for e in self.trials)
        return edge > 0 and (edge in self.reporters or is_split)

    @property
    def is_black_hole(self) -> bool:
        """The controls are one byte shorter, so loss that grows with the size hits both alike."""
        edge = self.passed_bytes
        lost = sum(each.packet_bytes == edge + 1 for each in self.trials)
        controls = [e.passed for e in self.trials if e.is_control and e.packet_bytes == edge]
        return not self.is_signalled and is_beyond_chance(lost, len(controls), sum(controls))

    @property
    def is_done(self) -> bool:
        return self.passed_bytes == self.most_bytes or self.is_signalled or self.is_black_hole

    def next_round(self) -> list[SizeTrial]:
        """The largest comes first, so that it gets the answer of a target that limits them."""
        low = self.passed_bytes
        if low >= self._suspect_bytes:  # it was lost by chance
            self._suspect_bytes = self.most_bytes
        elif low:
            failed = (each.packet_bytes for each in self._round if each.packet_bytes > low)
            self._suspect_bytes = min(failed, default=self._suspect_bytes)
        high = self._suspect_bytes
        if high == low + 1:
            self._round = [SizeTrial(high) for _ in range(PROBES_PER_CONTROL)]
            self._round.append(SizeTrial(low, is_control=True))
        else:
            steps = range(_SIZES_PER_ROUND if low else 0)
            sizes = {high - (high - low) * step // _SIZES_PER_ROUND for step in steps}
            sizes |= {high, ETHERNET_BYTES, LEAST_BYTES, *self.reporters}
            self._round = [SizeTrial(e) for e in sorted(sizes, reverse=True) if low < e <= high]
        self.trials += self._round
        return self._round

    def result(self, ceiling: str) -> PathMtu:
        """`ceiling` says why nothing larger than `most_bytes` could be tried."""
        is_exact = self.is_done and self.passed_bytes < self.most_bytes
        reason = ceiling if self.is_done else "Too few probes were answered."
        return PathMtu(
            direction=self.direction,
            mtu_bytes=self.passed_bytes or None,
            at_least=bool(self.passed_bytes) and not is_exact,
            black_hole=is_exact and self.is_black_hole,
            reason=None if is_exact else reason,
        )

    def finding(self, addresses: dict[int, str], home_hops: int) -> Finding | None:
        edge = self.passed_bytes
        if not self.is_done or edge >= min(self.most_bytes, ETHERNET_BYTES):
            return None
        if edge >= _PPPOE_BYTES and not self.is_black_hole:
            return None
        hops = [hop for hop, each in addresses.items() if each == self.reporters.get(edge)]
        where = place(hops[0], hops[0] + 1, home_hops) if len(hops) == 1 else None
        message = f"The MTU {WAYS[self.direction]} is {edge} bytes"
        message += f", {in_words(where)}." if where else "."
        if self.is_black_hole:
            message += " Larger packets vanish without notice, which can stall connections."
        else:
            message += " The sender is told so, and can adapt."
        return Finding(
            what="mtu",
            direction=self.direction,
            after_hop=where.after_hop if where else None,
            by_hop=where.by_hop if where else None,
            segment=where.segment if where else None,
            samples=len(self.trials),
            message=message,
        )
