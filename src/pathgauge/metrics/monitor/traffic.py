"""The household's own traffic, as this host and the router count it."""

from collections import deque
from collections.abc import Mapping
from math import inf
from typing import Literal, NamedTuple

Witness = Literal["host", "router"]

# From this share of the line's rate, other traffic would earn a test the warning `shared`.
_BUSY_SHARE, _BUSY_LEAST_MBPS = 0.03, 0.1
_FIRST_BUSY_MBPS = 3.0  # until a test has shown the line's rate: that share of a common line
_FRESH_S = 25.0  # two of the router's samples


class _Rates(NamedTuple):
    to_s: float
    mbps: Mapping[str, float]  # by direction


class Traffic:
    def __init__(self, line_mbps: Mapping[str, float]) -> None:
        """`line_mbps` is kept up to date by its owner."""
        self.tested_until_s = -inf
        self._line_mbps = line_mbps
        self._latest: dict[Witness, deque[_Rates]] = {
            "host": deque(maxlen=2),  # one short sample may hold a single web page
            "router": deque(maxlen=1),
        }
        self._excess: dict[Witness, tuple[float, str | None]] = {}

    def add(self, who: Witness, from_s: float, to_s: float, mbps: Mapping[str, float]) -> None:
        if from_s < self.tested_until_s:
            return
        samples = self._latest[who]
        samples.append(_Rates(to_s, mbps))
        fresh, excess = [each for each in samples if to_s - each.to_s < _FRESH_S], None
        for way in mbps:
            line_mbps = self._line_mbps.get(way)
            most = max(_BUSY_LEAST_MBPS, _BUSY_SHARE * line_mbps) if line_mbps else _FIRST_BUSY_MBPS
            if (mean := sum(each.mbps.get(way, 0) for each in fresh) / len(fresh)) > most:
                whose = "This host's line" if who == "host" else "The router"
                excess = f"{whose} carries {mean:.2f} Mbit/s of other traffic ({way})."
        self._excess[who] = to_s, excess

    def excess(self, now_s: float) -> str | None:
        """What keeps the line busy, if anything does."""
        for at_s, text in self._excess.values():
            if text and now_s - at_s < _FRESH_S:
                return text
        return None

    def is_quiet(self, now_s: float) -> bool:
        """Only the router can show that the whole household is."""
        at_s, _ = self._excess.get("router", (-inf, None))
        return now_s - at_s < _FRESH_S and not self.excess(now_s)

    def pass_steady(self, seconds: float) -> None:
        self._excess = {who: (at_s + seconds, text) for who, (at_s, text) in self._excess.items()}
