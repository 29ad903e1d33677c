"""Builds TCP segments, and whole transfers as an observer in the middle of the path sees them."""

import struct

from tests.captures.rtp.captures import MS, START_NS, udp

SYN, ACK = 0x02, 0x10
SIZE = 1000


def tcp(sequence, acknowledged, payload, stamps=None, *, is_reply=False, flags=ACK, **more):
    """`payload` may be a size. `more` may have sack, mss, port, window, dscp, ip_id and is_ipv6."""
    options = struct.pack("!BBH", 2, 4, more["mss"]) if "mss" in more else b""
    options += struct.pack("!4BII", 1, 1, 8, 10, *stamps) if stamps else b""
    if edges := [each % 2**32 for each in more.get("sack", ())]:
        options += struct.pack(f"!4B{len(edges)}I", 1, 1, 5, 2 + 4 * len(edges), *edges)
    hosts = ["2001:db8::2", "2001:db8::1"] if more.get("is_ipv6") else ["192.0.2.2", "192.0.2.1"]
    ports = [more.get("port", 40000), 443]
    if is_reply:
        hosts, ports = hosts[::-1], ports[::-1]
    numbers = sequence % 2**32, acknowledged % 2**32, (20 + len(options)) << 2, flags
    body = struct.pack("!HHIIBBH4x", *ports, *numbers, more.get("window", 999)) + options
    body += bytes(payload)
    header = udp(b"", *hosts)[:-8]
    if more.get("is_ipv6"):
        return header[:4] + struct.pack("!HB", len(body), 6) + header[7:] + body
    marks = more.get("dscp", 0) << 2, 20 + len(body), more.get("ip_id", 0) % 2**16
    return b"\x45" + struct.pack("!BHH", *marks) + header[6:9] + b"\6" + header[10:] + body


class Upload:
    """The client is 10 ms from the observer and back, and the server 30 ms."""

    def __init__(self, first=2**32 - 2500, has_timestamps=True, handshake=True, **more):
        self.timeline, self._first, self._more = [], first, more
        self._has_timestamps, self._echoes = has_timestamps, [0, 0]
        if handshake:
            mss = SIZE + 12 * has_timestamps
            self.add(0, first - 1, 0, flags=SYN, mss=mss)
            self.add(30, 4999, first, is_reply=True, flags=SYN | ACK, mss=mss)
            self.add(40, first, 5000)

    def add(self, at_ms, sequence, acknowledged, size=0, is_reply=False, sent_ms=None, **more):
        value = 1000 + int(at_ms if sent_ms is None else sent_ms)
        stamps = (value, self._echoes[not is_reply]) if self._has_timestamps else None
        self._echoes[is_reply] = value
        packet = tcp(sequence, acknowledged, size, stamps, is_reply=is_reply, **self._more, **more)
        self.timeline.append((START_NS + round(at_ms * MS), packet))
        return self

    def data(self, at_ms, index, count=1, **more):
        return self.add(at_ms, self._first + index * SIZE, 5000, count * SIZE, **more)

    def ack(self, at_ms, count, sack=(), **more):
        edges = [self._first + each * SIZE for each in sack]
        return self.add(at_ms, 5000, self._first + count * SIZE, is_reply=True, sack=edges, **more)

    def steady(self, forward_ms):
        """One segment at a time, each sent as soon as the last is acknowledged."""
        at_ms = 40
        for index, each_ms in enumerate(forward_ms):
            self.data(at_ms, index).ack(at_ms + each_ms, index + 1)
            at_ms += each_ms + 10
        return self
