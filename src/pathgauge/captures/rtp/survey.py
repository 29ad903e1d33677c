"""Sorts what a capture holds into RTP, RTCP and SIP."""

from collections import Counter, deque

from pathgauge.base.caveats import WarningCode
from pathgauge.captures.reader.rows import Batch, Content, Piece, endpoints_of
from pathgauge.captures.rtp import xr
from pathgauge.captures.rtp.finder import Finder
from pathgauge.captures.rtp.packets import ROW_BYTES
from pathgauge.captures.rtp.results import XrBlock
from pathgauge.captures.rtp.settings import Settings
from pathgauge.captures.sip.calls import Calls
from pathgauge.captures.sip.messages import Messages

MAX_XR_BLOCKS = 10_000
_FIRST_USER_PORT = 1024  # the services below it can look like RTP
_WEB_PORTS = (80, 443)  # which media relays use to pass firewalls


class Survey:
    def __init__(self, settings: Settings) -> None:
        self._port = settings.port
        self._messages, self.calls = Messages(), Calls()
        self.finder = Finder(settings, self.calls)
        self.xr_blocks: deque[XrBlock] = deque(maxlen=MAX_XR_BLOCKS)
        self.troubles: Counter[WarningCode] = Counter()
        self.packets_on_other_ports = 0

    def add(self, batch: Batch) -> None:
        pieces = list(map(Piece._make, batch.pieces))
        for piece in pieces:
            if piece.content != Content.RTCP:
                for message in self._messages.add(piece):
                    self.calls.add(message)
        for key, rows in batch.rows.items():
            if stream := self.finder.streams.get(key):
                stream.add(rows)
            elif self._is_wanted(key):
                self.finder.add_candidate(key, rows)
            else:
                self.packets_on_other_ports += len(rows) // ROW_BYTES
        for piece in pieces:
            if piece.content == Content.RTCP and self._is_wanted(piece.key):
                self._add_rtcp(piece)

    def _is_wanted(self, key: bytes) -> bool:
        ends = endpoints_of(key)
        ports = ends[0].port, ends[1].port
        if self._port is not None:
            return self._port in ports or self._port + 1 in ports  # RTCP's, by RFC 3550 §11
        is_usual = all(port >= _FIRST_USER_PORT or port in _WEB_PORTS for port in ports)
        return is_usual or any(map(self.calls.announces, ends))

    def _add_rtcp(self, datagram: Piece) -> None:
        if not xr.is_readable(datagram):
            # Other UDP starts like RTCP by chance, so it counts only between a stream's hosts.
            hosts = frozenset(each.address for each in endpoints_of(datagram.key))
            self.troubles["rtcp_unreadable"] += hosts in self.finder.host_pairs
            return
        for block in xr.discard_blocks(datagram):
            if block is None:
                self.troubles["xr_invalid"] += 1
            else:
                self.troubles["too_many_xr_blocks"] += len(self.xr_blocks) == MAX_XR_BLOCKS
                self.xr_blocks.append(block)
