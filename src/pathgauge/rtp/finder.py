"""Tells RTP streams from other UDP, within fixed bounds."""

from collections import OrderedDict
from itertools import pairwise

from pathgauge.rtp.packets import Packet, sequence_step
from pathgauge.rtp.settings import Settings
from pathgauge.rtp.stream import NEAR_PACKETS, Key, Stream
from pathgauge.units import NS_PER_S

# These three limits bound the memory that a capture can take.
MAX_STREAMS = 2000
MAX_CANDIDATES = 10_000
_HELD_PACKETS = 16
_STEPS_NEEDED = 3  # other UDP seldom imitates this many consecutive sequence numbers


def _is_rtp(packets: list[Packet]) -> bool:
    """Stricter than RFC 3550 §A.1, whose receiver knows that the port carries RTP."""
    steps = sum(
        0 < sequence_step(later.sequence, earlier.sequence) <= NEAR_PACKETS
        and later.payload_type == earlier.payload_type
        for earlier, later in pairwise(packets)
    )
    return steps >= _STEPS_NEEDED and len({each.sequence for each in packets}) > _STEPS_NEEDED


class Finder:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._candidates: OrderedDict[Key, list[Packet]] = OrderedDict()
        self.streams: dict[Key, Stream] = {}
        self.host_pairs: set[frozenset[bytes]] = set()
        self.has_too_many_streams = self.has_too_many_candidates = False

    def add(self, key: Key, packet: Packet) -> None:
        if stream := self.streams.get(key):
            stream.add(packet)
            return
        held = [*self._candidates.pop(key, [])[1 - _HELD_PACKETS :], packet]
        if not _is_rtp(held):
            self._candidates[key] = held
            if len(self._candidates) > MAX_CANDIDATES:
                _, oldest = self._candidates.popitem(last=False)
                # A candidate that has been quiet for a second was probably not an RTP stream.
                self.has_too_many_candidates |= packet.arrival_ns - oldest[-1].arrival_ns < NS_PER_S
        elif len(self.streams) == MAX_STREAMS:
            self.has_too_many_streams = True
        else:
            self.streams[key] = stream = Stream(key, self._settings, held[0])
            self.host_pairs.add(frozenset((key[0][0], key[1][0])))
            for each in held:
                stream.add(each)
