"""Sorts a capture's frames into RTP, RTCP, and what could not be read."""

from collections import Counter, deque

from pathgauge.capture.datagrams import LINK_TYPES, Datagram, Decoder, TooShort
from pathgauge.capture.frames import Frame
from pathgauge.rtp import packets, xr
from pathgauge.rtp.finder import Finder
from pathgauge.rtp.results import XrBlock
from pathgauge.rtp.settings import Settings

MAX_XR_BLOCKS = 10_000
_FIRST_USER_PORT = 1024


class Survey:
    def __init__(self, settings: Settings) -> None:
        self._port = settings.port
        self._decoder = Decoder()
        self.finder = Finder(settings)
        self.xr_blocks: deque[XrBlock] = deque(maxlen=MAX_XR_BLOCKS)
        self.troubles: Counter[str] = Counter()  # by warning code
        self.frames = 0
        self.first_ns: int | None = None
        self.unknown_link_type: int | None = None

    def add(self, frame: Frame) -> None:
        self.frames += 1
        if frame.time_ns is None:
            self.troubles["untimed_frames"] += 1
            return
        if self.first_ns is None:
            self.first_ns = frame.time_ns
        if frame.link_type not in LINK_TYPES:
            self.troubles["unknown_link_type"] += 1
            self.unknown_link_type = frame.link_type
            return
        try:
            datagram = self._decoder.datagram(frame.link_type, frame.data)
        except TooShort:
            self.troubles["snap_length"] += frame.is_cut
            return
        if datagram is None or not self._is_wanted(datagram):
            return
        if xr.is_rtcp(datagram):
            self._add_rtcp(frame.time_ns, datagram)
        elif packet := packets.parse(frame.time_ns, datagram):
            self.troubles["coarse_timestamps"] += frame.is_coarse
            self.finder.add((datagram.source, datagram.destination, packet.ssrc), packet)
        elif len(datagram.payload) < packets.HEADER.size <= datagram.payload_bytes:
            self.troubles["snap_length"] += frame.is_cut

    def _is_wanted(self, datagram: Datagram) -> bool:
        ports = (datagram.source[1], datagram.destination[1])
        if self._port is None:
            return min(ports) >= _FIRST_USER_PORT
        return self._port in ports or self._port + 1 in ports  # RTCP's, by RFC 3550 §11

    def _add_rtcp(self, time_ns: int, datagram: Datagram) -> None:
        if not xr.is_readable(datagram):
            # Other UDP starts like RTCP by chance, so it counts only between a stream's hosts.
            hosts = frozenset((datagram.source[0], datagram.destination[0]))
            self.troubles["rtcp_unreadable"] += hosts in self.finder.host_pairs
            return
        for block in xr.discard_blocks(time_ns, datagram):
            if block is None:
                self.troubles["xr_invalid"] += 1
            else:
                self.troubles["too_many_xr_blocks"] += len(self.xr_blocks) == MAX_XR_BLOCKS
                self.xr_blocks.append(block)
