"""Access links for the simulator: a rate that varies, slots, stalls, CoDel and other traffic."""

import math
import random
from bisect import bisect_left
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from pathlib import Path

from pathgauge.base.units import NS_PER_MS
from tests.rigs.simulation import HEADER_BYTES, kind_of

_BYTES_PER_MS_AT_1_MBPS = 125
_MTU_BYTES = 1500


@dataclass
class Link:
    """One direction, with a FIFO that is sized in bytes. Its clock starts with the first load."""

    mbps: float | list[float]  # steady, or for each millisecond
    queue_ms: float = 100.0  # at the mean rate
    delay_ms: float = 0.0
    loss: float = 0.0  # at random, before the queue
    slot_ms: float = 0.0  # sends only about this often, as Wi-Fi and DOCSIS do
    codel_ms: float = 0.0  # CoDel's target (RFC 8289)
    cross_mbps: float = 0.0  # another host's packets, at random times
    seed: int = 0
    length_ms: int = 30_000
    _started_ns: int | None = field(default=None, init=False)

    def __post_init__(self):
        rates = self.mbps if isinstance(self.mbps, list) else [self.mbps]
        rates = (rates * math.ceil(self.length_ms / len(rates)))[: self.length_ms]
        self._carried = [0, *accumulate(rate * _BYTES_PER_MS_AT_1_MBPS for rate in rates)]
        self._room_bytes = max(self._carried[10_000] / 10_000 * self.queue_ms, 2 * _MTU_BYTES)
        self._chance = random.Random(self.seed)
        self._slots_ms = list(
            accumulate(
                self.slot_ms * self._chance.uniform(0.1, 1.9)
                for _ in range(round(self.length_ms / self.slot_ms) if self.slot_ms else 0)
            )
        )
        self._booked_bytes = self._next_cross_ms = 0.0
        self._drop_at_ms, self._drops = None, 0

    def offered_mbps(self, seconds=10):
        """What the link could carry in each second."""
        edges = self._carried[: seconds * 1000 + 1 : 1000]
        return [(edges[at + 1] - edges[at]) / 125_000 for at in range(seconds)]

    def arrivals(self, datagram, now_ns, chance):
        if self._started_ns is None and kind_of(datagram) != "load":
            return [(now_ns + int(self.delay_ms * NS_PER_MS), datagram)]
        self._started_ns = self._started_ns or now_ns
        at_ms = (now_ns - self._started_ns) / NS_PER_MS
        while self.cross_mbps and self._next_cross_ms <= at_ms:
            self._enqueue(_MTU_BYTES, self._next_cross_ms)
            per_ms = self.cross_mbps * _BYTES_PER_MS_AT_1_MBPS / _MTU_BYTES
            self._next_cross_ms += self._chance.expovariate(per_ms)
        if chance.random() < self.loss:
            return []
        if (leaves_ms := self._enqueue(len(datagram) + HEADER_BYTES, at_ms)) is None:
            return []
        if self.slot_ms:
            leaves_ms = self._slots_ms[bisect_left(self._slots_ms, leaves_ms)]
        return [(self._started_ns + int((leaves_ms + self.delay_ms) * NS_PER_MS), datagram)]

    def _enqueue(self, size_bytes, at_ms):
        """When the packet leaves, or None if it is dropped. An idle link saves nothing up."""
        whole_ms = int(at_ms)
        before, after = self._carried[whole_ms : whole_ms + 2]
        passed_bytes = before + (after - before) * (at_ms - whole_ms)
        booked_bytes = max(self._booked_bytes, passed_bytes) + size_bytes
        if booked_bytes - passed_bytes > self._room_bytes:
            return None
        end_ms = bisect_left(self._carried, booked_bytes)
        before, after = self._carried[end_ms - 1 : end_ms + 1]
        leaves_ms = end_ms - (after - booked_bytes) / (after - before)
        is_alone = booked_bytes - passed_bytes <= _MTU_BYTES + size_bytes
        if self.codel_ms and self._codel_drops(0 if is_alone else leaves_ms - at_ms, leaves_ms):
            return None
        self._booked_bytes = booked_bytes
        return leaves_ms

    def _codel_drops(self, waited_ms, at_ms):
        if waited_ms < self.codel_ms:
            self._drop_at_ms, self._drops = None, self._drops // 2
        elif self._drop_at_ms is None:
            self._drop_at_ms = at_ms + 100
        elif at_ms >= self._drop_at_ms:
            self._drops += 1
            self._drop_at_ms += 100 / math.sqrt(self._drops)
            return True
        return False


def varying_link(seed, most_mbps=30):
    """A mobile link: a slow drift, fast fading, sudden changes of level, and short stalls.

    The ranges span what public recordings of LTE, UMTS and Starlink show. It has a round trip of
    20 to 80 ms and a buffer of 200 to 600 ms.
    """
    chance = random.Random(seed)
    base_mbps = math.exp(chance.uniform(math.log(1.5), math.log(most_mbps)))
    drift, fading = chance.uniform(0.15, 0.5), chance.uniform(0.05, 0.35)
    steps_per_s, stalls_per_s = chance.choice([0, 0.15, 0.3]), chance.choice([0, 0, 0.1, 0.3])
    slow = fast = level = 0.0
    rates = []
    while len(rates) < 14_000:  # in steps of 10 ms; the two memories are 2 s and 100 ms
        slow += -slow / 200 + drift * chance.gauss(0, math.sqrt(2 / 200))
        fast += -fast / 10 + fading * chance.gauss(0, math.sqrt(2 / 10))
        if chance.random() < steps_per_s / 100:
            level = chance.uniform(-0.8, 0.5)
        if chance.random() < stalls_per_s / 100:
            rates += [0.0] * chance.randrange(50, 350)
        rates += [base_mbps * math.exp(slow + fast + level)] * 10
    return Link(
        rates,
        queue_ms=chance.uniform(200, 600),
        delay_ms=chance.uniform(10, 40),
        slot_ms=chance.choice([0, 1, 5]),
        seed=seed,
    )


def rushing_link(seed, most_mbps=8):
    """A mobile link at the edge of its cell: it all but stalls, and then delivers in a rush."""
    chance = random.Random(seed)
    base_mbps = math.exp(chance.uniform(math.log(2), math.log(most_mbps)))
    rates = []
    while len(rates) < 14_000:
        for level, least_ms, most_ms in ((1, 200, 900), (0.15, 150, 450), (2.2, 100, 300)):
            for _ in range(chance.randrange(least_ms, most_ms) // 25):
                rates += [base_mbps * level * chance.lognormvariate(0, 0.4)] * 25
    return Link(rates, queue_ms=chance.uniform(300, 600), delay_ms=chance.uniform(10, 30))


def read_recording(path):
    """Mbit/s for each millisecond, from lines that each name one in which 1500 bytes can pass."""
    moments_ms = list(map(int, Path(path).read_text().split()))
    rates = [0.0] * (moments_ms[-1] + 1)
    for at_ms in moments_ms:
        rates[at_ms] += _MTU_BYTES / _BYTES_PER_MS_AT_1_MBPS
    return rates


def write_recording(path, rates_mbps):
    packets = [
        int(carried / _MTU_BYTES)
        for carried in accumulate(
            (_BYTES_PER_MS_AT_1_MBPS * each for each in rates_mbps), initial=0
        )
    ]
    lines = (
        f"{at_ms}\n" * (after - before) for at_ms, (before, after) in enumerate(pairwise(packets))
    )
    Path(path).write_text("".join(lines))


def figure_error(capacity_mbps, offered_mbps):
    """Against the link's best second. No search can fill the first, so that one is optional."""
    return capacity_mbps / min(max(capacity_mbps, *offered_mbps[1:]), max(offered_mbps)) - 1


def share_used(rates_mbps, offered_mbps):
    """Of what the link offered after the first second."""
    return sum(rates_mbps[1:]) / sum(offered_mbps[1 : len(rates_mbps)])


def share_lost(result):
    lost = sum(each.lost for each in result.sub_intervals)
    return lost / (lost + sum(each.datagrams for each in result.sub_intervals))
