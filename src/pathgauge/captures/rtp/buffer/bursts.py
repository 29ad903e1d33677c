"""Groups discards into bursts and gaps (RFC 3611 §4.7.2, by discards alone as in RFC 7003)."""


class Bursts:
    def __init__(self, gmin: int) -> None:
        self._gmin = gmin
        self._first = self._last = self._size = 0  # of the open group
        self.count = self.discarded = self.expected = 0

    def discard(self, position: int) -> None:
        """Positions rise, and count lost and suppressed packets too."""
        if position - self._last > self._gmin:
            self.close()
        if not self._size:
            self._first = position
        self._last = position
        self._size += 1

    def close(self) -> None:
        if self._size > 1:  # a lone discard lies in a gap
            self.count += 1
            self.discarded += self._size
            self.expected += self._last - self._first + 1
        self._size = 0
