"""Writes a sound frame and sound records in each wrapping, for captures.c to start from."""

import sys
from itertools import count
from pathlib import Path

from tests.captures.rtp.captures import START_NS, pcap, rtp, section, udp
from tests.captures.rtp.wrappings import WRAPPINGS
from tests.captures.tcp.segments import tcp

WANTS_TCP, IS_PCAPNG = 1, 4
PACKETS = [
    (0, rtp(1, 2, size=4)),
    (0, udp(b"SIP/2.0 200 OK\r\n", "2001:db8::1", "2001:db8::2")),
    (WANTS_TCP, tcp(1, 2, 3, (4, 5), sack=[6, 7, 8, 9], mss=1460)),
]

folder, numbers = Path(sys.argv[1]), count()
folder.mkdir(parents=True, exist_ok=True)
for link_type, wrap in WRAPPINGS.values():
    for flags, packet in PACKETS:
        timeline = [(START_NS, wrap(packet))]
        blocks = section(timeline).removeprefix(section([]))
        for more, content in ((0, wrap(packet)), (0, pcap(timeline)[24:]), (IS_PCAPNG, blocks)):
            head = bytes([flags | more]) + link_type.to_bytes(2)
            (folder / f"seed-{next(numbers)}").write_bytes(head + content)
