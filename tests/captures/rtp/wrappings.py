"""Every wrapping that is read, as a link type and a function from an IP packet to its frame."""

import struct

from tests.captures.rtp.captures import udp

MACS = bytes.fromhex("020000000002 020000000001")
OUTER = {"source": "198.51.100.1", "destination": "198.51.100.2"}
SNAP = bytes.fromhex("aaaa03 000000")


def ether_type(packet):
    return b"\x08\x00" if packet[0] >> 4 == 4 else b"\x86\xdd"


def ethernet(packet, kind=None):
    return MACS + (bytes.fromhex(kind) if kind else ether_type(packet)) + packet


def ppp(packet):
    return (b"\0\x21" if packet[0] >> 4 == 4 else b"\0\x57") + packet


def ip(protocol, payload):
    header = udp(b"", **OUTER)[:20]
    size = struct.pack("!H", 20 + len(payload))
    return header[:2] + size + header[4:9] + bytes([protocol]) + header[10:] + payload


def gre(header, payload):
    return ethernet(ip(47, bytes.fromhex(header) + payload))


def over_udp(port, header, payload):
    return ethernet(udp(bytes.fromhex(header) + payload, **OUTER, ports=(49152, port)))


def gtp(flags, extra, packet):
    size = len(bytes.fromhex(extra)) + len(packet)
    return over_udp(2152, f"{flags}ff{size:04x} 00000001 {extra}", packet)


def in_udp(packet, wrap, ports=(3478, 6004)):
    """The packet's own payload, wrapped, between its own hosts."""
    is_ipv4 = packet[0] >> 4 == 4
    hosts = {} if is_ipv4 else {"source": "2001:db8::1", "destination": "2001:db8::2"}
    return ethernet(udp(wrap(packet[28 if is_ipv4 else 48 :]), **hosts, ports=ports))


def indication(data):
    attributes = bytes.fromhex("00120008 00010000 00000000") + struct.pack("!HH", 0x13, len(data))
    head = struct.pack("!HHI12x", 0x17, len(attributes) + len(data), 0x2112A442)
    return head + attributes + data


def wifi(packet, control="0801", qos=""):
    header = bytes.fromhex(control + "0000") + MACS + MACS[:6] + bytes.fromhex("0000" + qos)
    return header + SNAP + ether_type(packet) + packet


def aggregate(packet):
    bodies = [SNAP + b"\x08\x06" + bytes(29), SNAP + ether_type(packet) + packet]
    first, second = (MACS + struct.pack("!H", len(each)) + each for each in bodies)
    return wifi(packet, "8801", "8000")[:26] + first + bytes(-len(first) % 4) + second


def nflog(packet):
    family = b"\2" if packet[0] >> 4 == 4 else b"\x0a"
    prefix = struct.pack("<HH", 7, 10) + b"in\0\0"
    return family + bytes(3) + prefix + struct.pack("<HH", 4 + len(packet), 9) + packet


RADIOTAP = bytes.fromhex("0000 0800 00000000")
PADDED_RADIOTAP = bytes.fromhex("0000 1900 03000080 00000000 00000000 0000000000000000 20")
WRAPPINGS = {
    "PPPoE": (1, lambda p: ethernet(struct.pack("!HHH", 0x1100, 1, len(p) + 2) + ppp(p), "8864")),
    "PPPoE in a VLAN": (
        1,
        lambda p: ethernet(struct.pack("!5H", 7, 0x8864, 0x1100, 1, len(p) + 2) + ppp(p), "8100"),
    ),
    "MPLS": (1, lambda p: ethernet(bytes.fromhex("00010040 00020140") + p, "8847")),
    "MPLS pseudowire": (
        1,
        lambda p: ethernet(bytes.fromhex("00021140 00000000") + ethernet(p), "8847"),
    ),
    "GRE": (1, lambda p: gre("0000" + ether_type(p).hex(), p)),
    "GRE with a key": (1, lambda p: gre(f"3000{ether_type(p).hex()} 00000007 00000001", p)),
    "GRE with Ethernet": (1, lambda p: gre("00006558", ethernet(p))),
    "ERSPAN I": (1, lambda p: gre("000088be", ethernet(p))),
    "ERSPAN II": (1, lambda p: gre("100088be 00000001 10000001 00000000", ethernet(p))),
    "ERSPAN III": (1, lambda p: gre("100022eb 00000001 20000001 00000000 00000000", ethernet(p))),
    "ERSPAN III with a subheader": (
        1,
        lambda p: gre("000022eb 20000001 00000000 00000001 04" + "00" * 7, ethernet(p)),
    ),
    "IP in IP": (1, lambda p: ethernet(ip(4 if p[0] >> 4 == 4 else 41, p))),
    "VXLAN": (1, lambda p: over_udp(4789, "08000000 00000100", ethernet(p))),
    "Geneve": (1, lambda p: over_udp(6081, "01006558 00000100 01000100", ethernet(p))),
    "GTP-U": (1, lambda p: gtp("30", "", p)),
    "GTP-U with an extension": (1, lambda p: gtp("34", "00000085 01100100", p)),
    "TZSP": (1, lambda p: over_udp(37008, "01000001 00 0a01c0 01", ethernet(p))),
    "TURN ChannelData": (1, lambda p: in_udp(p, lambda e: struct.pack("!HH", 0x4000, len(e)) + e)),
    "TURN indications": (1, lambda p: in_udp(p, indication)),
    "port 443": (1, lambda p: in_udp(p, bytes, (443, 6004))),
    "a tunnel's port": (1, lambda p: in_udp(p, bytes, (37008, 6004))),
    "ERSPAN of VXLAN": (
        1,
        lambda p: gre("000088be", over_udp(4789, "08000000 00000100", ethernet(p))),
    ),
    "PPP": (9, ppp),
    "PPP with short fields": (9, lambda p: ppp(p)[1:]),
    "PPP in HDLC": (50, lambda p: b"\xff\3" + ppp(p)),
    "Cisco HDLC": (104, lambda p: b"\x0f\0" + ether_type(p) + p),
    "NFLOG": (239, nflog),
    "802.11": (105, wifi),
    "radiotap": (127, lambda p: RADIOTAP + wifi(p, "8801", "0000")),
    "radiotap with padding": (127, lambda p: PADDED_RADIOTAP + wifi(p, "8801", "0000 0000")),
    "A-MSDU": (127, lambda p: RADIOTAP + aggregate(p)),
}
