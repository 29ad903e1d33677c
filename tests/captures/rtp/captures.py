"""Builds captures byte by byte. A timeline is a list of (arrival in ns, IP packet)."""

import struct
from ipaddress import ip_address

MS = 1_000_000
START_NS = 1_700_000_000 * 10**9
SSRC = 0x11223344
EXAMPLE = "11X111X1X01X1111XX111X11"  # bursts {6, 8, 11} and {16, 17}; 2 and 21 lie in gaps


def udp(payload, source="192.0.2.1", destination="192.0.2.2", ports=(5004, 6004)):
    body = struct.pack("!HHHH", *ports, 8 + len(payload), 0) + payload
    addresses = ip_address(source).packed + ip_address(destination).packed
    if ":" in source:
        return struct.pack("!IHBB", 6 << 28, len(body), 17, 64) + addresses + body
    return struct.pack("!BBHIBBH", 0x45, 0, 20 + len(body), 0, 64, 17, 0) + addresses + body


def rtp(sequence, timestamp, kind=0, ssrc=SSRC, size=160, **where):
    header = struct.pack("!BBHII", 0x80, kind, sequence % 2**16, timestamp % 2**32, ssrc)
    return udp(header + bytes(size), **where)


def call(marks, sequence=1000, timestamp=0, ticks=160, from_ms=0, **packet):
    """Every 20 ms: 1 on time, X 70 ms late, 0 lost, D sent twice, and _ suppressed silence."""
    timeline = []
    for slot, mark in enumerate(marks):
        for delay_ms in {"1": [0], "X": [70], "D": [0, 90]}.get(mark, []):
            sent = rtp(sequence, timestamp + ticks * slot, **packet)
            timeline.append((START_NS + (from_ms + 20 * slot + delay_ms) * MS, sent))
        sequence += mark != "_"
    return merged(timeline)


def merged(*timelines):
    return sorted((each for timeline in timelines for each in timeline), key=lambda each: each[0])


def pcap(timeline, link_type=101, link=b"", order="<", nano=False, snap=None):
    magic = 0xA1B23C4D if nano else 0xA1B2C3D4
    parts = [struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, snap or 65535, link_type)]
    for time_ns, packet in timeline:
        seconds, rest_ns = divmod(time_ns, 10**9)
        frame, ticks = link + packet, rest_ns if nano else rest_ns // 1000
        kept = frame[:snap]
        parts += [struct.pack(order + "IIII", seconds, ticks, len(kept), len(frame)), kept]
    return b"".join(parts)


def block(order, kind, body):
    body += bytes(-len(body) % 4)
    size = struct.pack(order + "I", 12 + len(body))
    return struct.pack(order + "I", kind) + size + body + size


def section(timeline, order="<", interfaces=((101, b"", 6, 0),)):
    """Interfaces are (link type, link header, if_tsresol, if_tsoffset), and take turns."""
    parts = [block(order, 0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1))]
    for link_type, _, power, offset_s in interfaces:
        fields = (link_type, 0, 0, 9, 1, power, 14, 8, offset_s, 0)
        parts.append(block(order, 1, struct.pack(order + "HHIHHB3xHHqI", *fields)))
    for at, (time_ns, packet) in enumerate(timeline):
        index = at % len(interfaces)
        _, link, power, offset_s = interfaces[index]
        per_s = 2 ** (power - 128) if power > 127 else 10**power
        ticks, frame = (time_ns - offset_s * 10**9) * per_s // 10**9, link + packet
        head = struct.pack(order + "5I", index, *divmod(ticks, 2**32), len(frame), len(frame))
        parts.append(block(order, 6, head + frame))
    return b"".join(parts)


def codes(report):
    return [warning.code for warning in report.warnings]


def figures(report):
    """Of the only stream: discarded and expected in bursts, discarded in gaps, and lost."""
    (stream,), (metric,) = report.streams, report.metrics
    return metric.value, stream.discards.expected_in_bursts, stream.discards.in_gaps, stream.lost
