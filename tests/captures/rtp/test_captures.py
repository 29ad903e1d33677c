"""File formats, link layers, other traffic, limits and XR blocks."""

import bz2
import gzip
import lzma
import random
import struct
import sys
import threading

import pytest

from pathgauge import MeasurementError, UsageError
from pathgauge.output.rtp.text import summary_lines
from tests.captures.rtp.captures import (
    EXAMPLE,
    MS,
    SSRC,
    START_NS,
    block,
    call,
    codes,
    figures,
    merged,
    pcap,
    rtp,
    section,
    udp,
)

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

CALL = call(EXAMPLE)
IPV6 = {"source": "2001:db8::1", "destination": "2001:db8::2"}
RIGHT = (5, 8, 2, 1)
ETHERNET = bytes(12) + b"\x08\x00"
INTERFACES = ((1, ETHERNET, 9, 0), (101, b"", 6, 1_600_000_000), (0, b"\2\0\0\0", 128 + 20, 0))
FILES = {
    "big-endian": pcap(CALL, order=">"),
    "nano": pcap(CALL, nano=True),
    "big-endian nano": pcap(CALL, order=">", nano=True),
    "headers only": pcap(CALL, snap=40),
    "gzip": gzip.compress(pcap(CALL)),
    "pcapng": section(CALL, "<", INTERFACES) + block("<", 0xBAD, b"unknown"),
    "sections": section(CALL[:9], ">", INTERFACES) + section(CALL[9:], "<", INTERFACES[::-1]),
    "Zstandard in two frames": zstd.compress(pcap(CALL)[:999]) + zstd.compress(pcap(CALL)[999:]),
    "xz": lzma.compress(pcap(CALL)),
    "bzip2": bz2.compress(pcap(CALL)),
    "gzip pcapng": gzip.compress(section(CALL)),
}
RECEIVER_REPORT = "80c90001 aabbccdd"
PERIOD = "0e000007 11223344 000003e8 000003e8 000003ff 00007ae1 00000000 7ae147ae"
DISCARDS = "15c00003 11223344 03000005 00000800"


@pytest.mark.parametrize("name", FILES)
def test_file_formats(analyze, name):
    report = analyze(FILES[name])
    assert (figures(report), codes(report)) == (RIGHT, [])
    assert report.started_at.isoformat() == "2023-11-14T22:13:20+00:00"


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize(
    ("link_type", "header"),
    [
        (1, "00" * 12 + "{type}"),
        (1, "00" * 12 + "81000005{type}"),
        (1, "00" * 12 + "88a8000581000006{type}"),
        (1, "00" * 12 + "88a8000588a80006{type}"),
        (113, "00" * 14 + "{type}"),
        (113, "00" * 14 + "81000005{type}"),
        (276, "{type}" + "00" * 18),
        (0, "{family}000000"),
        (108, "000000{family}"),
        (101, ""),
    ],
)
def test_link_layers(analyze, link_type, header, version):
    kind, family, where = ("0800", "02", {}) if version == 4 else ("86dd", "1e", IPV6)
    link = bytes.fromhex(header.format(type=kind, family=family))
    report = analyze(pcap(call(EXAMPLE, **where), link_type, link))
    assert figures(report) == RIGHT
    assert report.streams[0].source == ("192.0.2.1:5004" if version == 4 else "[2001:db8::1]:5004")


@pytest.mark.parametrize("version", [4, 6])
def test_only_a_first_fragment_counts(analyze, version):
    def fragment(packet, offset):
        if version == 4:
            return packet[:6] + struct.pack("!H", 0x2000 | offset) + packet[8:]
        extensions = b"\x2c" + bytes(7) + struct.pack("!BxHI", 17, offset << 3 | 1, 1)
        return packet[:6] + b"\0" + packet[7:40] + extensions + packet[40:]

    timeline = call(EXAMPLE, **(IPV6 if version == 6 else {}))
    report = analyze([(at, fragment(each, offset)) for at, each in timeline for offset in (0, 9)])
    assert (figures(report), codes(report), report.streams[0].packets) == (RIGHT, ["fragments"], 23)


@pytest.mark.parametrize("name", ["nano", "pcapng", "gzip"])
def test_a_cut_off_file_gives_what_was_whole(analyze, name):
    whole = {"pcapng": section(CALL), "gzip": gzip.compress(pcap(CALL), 0)}.get(name, FILES[name])
    report = analyze(whole[:-100])
    assert (report.streams[0].packets, codes(report)) == (22, ["capture_cut_off"])


def test_a_cut_off_archive_gives_its_whole_blocks(analyze):
    packed = zstd.compress(pcap(call("1" * 5000)))
    report = analyze(packed[: len(packed) * 3 // 4])
    assert (codes(report), report.streams[0].lost) == (["capture_cut_off"], 0)
    assert 3000 < report.streams[0].packets < 4000


def test_a_capture_without_streams_says_what_it_held(analyze):
    esp = udp(bytes(20))[:9] + b"\x32" + udp(bytes(20))[10:]
    others = [(START_NS, each) for each in (esp, esp, udp(b"\0\1"))]
    [warning] = analyze(others + call("11111", ports=(500, 500))).warnings
    for fact in ("UDP (1)", "2 encrypted by IPsec", "below 1024, which needs --port: 5"):
        assert fact in warning.message


def test_a_huge_record_is_refused_unread(analyze):
    huge = struct.pack("<IIII", 1, 0, 2**32 - 1, 2**32 - 1)
    for content in (pcap([]) + huge, section([]) + struct.pack("<III", 6, 2**31, 0)):
        with pytest.raises(UsageError, match="over the limit"):
            analyze(content)
    report = analyze(pcap(CALL) + huge)
    assert (figures(report), codes(report)) == (RIGHT, ["capture_damaged"])
    assert not report.metrics[0].reliable


@pytest.mark.parametrize(
    ("content", "code"),
    [
        (b"", "not_a_capture"),
        (b"v=0\n", "not_a_capture"),
        (gzip.compress(b"some text"), "not_a_capture"),
        (b"\x1f\x8b" + bytes(50), "capture_damaged"),
        (b"\x28\xb5\x2f\xfd" + b"\xff" * 50, "capture_damaged"),
        (b"BZh9" + bytes(50), "capture_damaged"),
        (pcap([]) + bytes(999), "capture_damaged"),
        (pcap(CALL, 147), "unknown_link_type"),
    ],
    ids=range(8),
)
def test_other_files_are_refused(analyze, content, code):
    with pytest.raises(UsageError) as caught:
        analyze(content)
    assert caught.value.code == code


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (pcap([]), ["no_streams"]),
        (pcap(CALL, snap=39), ["snap_length", "no_streams"]),
        (pcap(CALL, snap=22), ["snap_length", "no_streams"]),
        (section(CALL, "<", [(101, b"", 2, 0)]), ["coarse_timestamps"]),
        (section(CALL) + block("<", 3, bytes(8)), ["untimed_frames"]),
        (section(CALL) + section(CALL, "<", [(147, b"", 6, 0)]), ["unknown_link_type"]),
    ],
    ids=range(6),
)
def test_what_cannot_be_read_is_said(analyze, content, expected):
    assert codes(analyze(content)) == expected


def test_corrupt_files_give_a_report_or_a_usage_error(analyze):
    chance, outcomes = random.Random(1), set()
    timeline = merged(call(EXAMPLE, size=4, kind=96), call("1111", size=0, **IPV6), xr(DISCARDS))
    for whole in [pcap(timeline), section(timeline, ">", INTERFACES), FILES["gzip"]] * 60:
        content = bytearray(whole)
        for _ in range(chance.choice([1, 3, 20])):
            content[chance.randrange(len(content))] = chance.randrange(256)
        try:
            outcomes.add(max(map(len, summary_lines(analyze(bytes(content)), True))) <= 100)
        except UsageError as error:
            outcomes.add(error.code)
    assert {True, "capture_damaged"} <= outcomes
    assert False not in outcomes


def test_other_udp_is_not_rtp(analyze):
    chance = random.Random(1)
    # DNS answers whose ID can pass for RTP's first bytes, and whose flags count up.
    others = [
        udp(struct.pack("!6H", chance.getrandbits(16), 0x8180 + at % 6, 1, 1, 0, 0), ports=ports)
        for at in range(1000)
        for ports in ((53, 40000), (5353, 5353))
    ]
    others += [udp(chance.randbytes(60), "192.0.2.9") for _ in range(1000)]
    others += [udp(struct.pack("!III", 0x80001234, at, 0), ports=(4500, 4500)) for at in range(50)]
    report = analyze(merged(CALL, [(START_NS + at * MS, each) for at, each in enumerate(others)]))
    assert (figures(report), codes(report)) == (RIGHT, [])


def test_a_port_selects_streams_and_admits_a_system_port(analyze):
    timeline = merged(CALL, call("1111", ssrc=7, ports=(500, 40000)))
    assert [each.ssrc for each in analyze(timeline).streams] == [SSRC]
    assert [each.ssrc for each in analyze(timeline, port=500).streams] == [7]


def test_streams_and_candidates_are_bounded(analyze, monkeypatch):
    monkeypatch.setattr("pathgauge.captures.rtp.finder.MAX_STREAMS", 3)
    monkeypatch.setattr("pathgauge.captures.rtp.finder.MAX_CANDIDATES", 10)
    flood = [(START_NS + 500 * MS, rtp(0, 0, ssrc=99 + at)) for at in range(20)]
    report = analyze(merged(*(call("11111", ssrc=ssrc) for ssrc in range(5)), flood))
    assert [metric.stream for metric in report.metrics] == [0, 1, 2]
    assert codes(report) == ["too_many_streams", "too_many_candidates"]


def test_a_stop_keeps_a_report(analyze):
    stop = threading.Event()
    stop.set()
    with pytest.raises(MeasurementError) as caught:
        analyze(CALL, stop=stop)
    assert (caught.value.code, caught.value.report.frames) == ("interrupted", 0)


def xr(discards, period=PERIOD, trailer=""):
    blocks = bytes.fromhex(f"63000001 00000000 {discards} {period}")
    head = bytes.fromhex(f"{RECEIVER_REPORT} 80cf{1 + len(blocks) // 4:04x} aabbccdd")
    payload = head + blocks + bytes.fromhex(trailer)
    return [(START_NS + 600 * MS, udp(payload, "192.0.2.2", "192.0.2.1", (6005, 5005)))]


@pytest.mark.parametrize("kind", ["15", "14"])
def test_an_xr_block_is_read(analyze, kind):
    report = analyze(CALL + xr(kind + DISCARDS[2:]), port=5004)
    (found,) = report.xr_blocks
    assert (found.reporter_ssrc, found.ssrc, found.cumulative) == (0xAABBCCDD, SSRC, True)
    assert (found.gmin, found.discarded_in_bursts, found.expected_in_bursts) == (3, 5, 8)
    assert (found.first_sequence, found.last_sequence, found.cumulative_s) == (1000, 1023, 0.48)
    assert "0x11223344: discarded in bursts 5, expected" in "".join(summary_lines(report))


def test_xr_codes_are_not_taken_for_counts(analyze):
    (found,) = analyze(xr("15800003 11223344 03fffffe ffffff00")).xr_blocks
    assert (found.discarded_in_bursts, found.expected_in_bursts) == ("over_range", "unavailable")
    assert not found.cumulative


@pytest.mark.parametrize(
    ("timeline", "expected"),
    [
        (xr(DISCARDS, period=""), ["xr_invalid"]),
        (xr(DISCARDS.replace("11223344", "11223345")), ["xr_invalid"]),
        (xr(DISCARDS.replace("15c0", "1540")), ["xr_invalid"]),
        (xr("15c00004" + DISCARDS[8:] + "00000000"), ["xr_invalid"]),
        (xr("14c00005" + DISCARDS[8:] + "00" * 8), []),  # Burst/Gap Loss
        (xr(DISCARDS, trailer="80000001" + "5a" * 10), ["rtcp_unreadable"]),
    ],
)
def test_other_xr_blocks_are_dropped(analyze, timeline, expected):
    report = analyze(CALL + timeline)
    assert (report.xr_blocks, codes(report), report.metrics[0].reliable) == ([], expected, True)
