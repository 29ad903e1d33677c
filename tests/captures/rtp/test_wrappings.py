"""One call in every wrapping, by the native reader, the portable one, and tshark."""

import os
import random
import re

import pytest

from pathgauge.captures.reader import columns
from pathgauge.captures.reader.records import Damaged, NotACapture, Records, native_scan
from pathgauge.captures.reader.rows import Batch, Content
from tests.captures.rtp.captures import (
    EXAMPLE,
    MS,
    START_NS,
    call,
    codes,
    figures,
    pcap,
    section,
    udp,
)
from tests.captures.rtp.wrappings import WRAPPINGS, ip
from tests.captures.tcp.segments import tcp

IPV6 = {"source": "2001:db8::1", "destination": "2001:db8::2"}


def wrapped(name, timeline):
    link_type, wrap = WRAPPINGS[name]
    return [(at, wrap(packet)) for at, packet in timeline], link_type


@pytest.mark.parametrize("is_native", [True, False])
@pytest.mark.parametrize("where", [{}, IPV6], ids=["4", "6"])
@pytest.mark.parametrize("name", WRAPPINGS)
def test_each_wrapping(analyze, monkeypatch, name, where, is_native):
    if not is_native:
        monkeypatch.setattr("pathgauge.captures.reader.reading.native_scan", lambda: None)
    report = analyze(pcap(*wrapped(name, call(EXAMPLE, **where))))
    assert (figures(report), codes(report), report.streams[0].packets) == ((5, 8, 2, 1), [], 23)


def test_tshark_reads_the_same_call_in_each(need, local, save):
    parts = []
    for ssrc, name in enumerate(WRAPPINGS, 1):
        frames, link_type = wrapped(name, call("11110111001111", ssrc=ssrc))
        parts.append(section(frames, interfaces=[(link_type, b"", 6, 0)]))
    hints = (
        "-d",
        "udp.port==5004,rtp",
        "--enable-heuristic",
        "rtp_udp",
        "--enable-heuristic",
        "rtp_stun",
    )
    # tshark takes the one port for TZSP's, and must be told what the pseudowire's label carries.
    hints += ("-d", "mpls.label==33,pwethcw")
    listed = local.run(need("tshark"), "-nqr", save(b"".join(parts)), *hints, "-z", "rtp,streams")
    rows = re.findall(r"0x([0-9A-F]{8}) .*? (\d+) +(-?\d+) \(", listed.stdout)
    theirs = {list(WRAPPINGS)[int(ssrc, 16) - 1]: (int(n), int(lost)) for ssrc, n, lost in rows}
    assert theirs == dict.fromkeys(WRAPPINGS.keys() - {"a tunnel's port"}, (11, 3))


def test_nesting_has_a_limit(analyze):
    timeline = call("11111")
    for _ in range(15):
        timeline = [(at, ip(4, packet)) for at, packet in timeline]
    assert codes(analyze(timeline)) == []
    deeper = [(at, ip(4, packet)) for at, packet in timeline]
    assert codes(analyze(deeper)) == ["nested_too_deep", "no_streams"]


def read(content, wants_tcp, scan, chunk_bytes):
    records, batch, error = Records(wants_tcp, scan), Batch({}, []), None
    try:
        for at in range(0, len(content), chunk_bytes):
            records.feed(content[at : at + chunk_bytes], batch)
    except (Damaged, NotACapture) as caught:
        error = repr(caught)
    return error, +records.counts, batch


@pytest.mark.parametrize("name", WRAPPINGS)
def test_both_readers_agree_on_damaged_frames(name):
    if not os.environ.get("CI"):
        pytest.importorskip(
            "pathgauge.captures.reader._native", reason="the native reader was not built"
        )
    chance, seen = random.Random(name), set()
    packets = [each for where in ({}, IPV6) for _, each in call("1", size=4, **where)]
    packets += [udp(b"INVITE sip:a@b SIP/2.0\r\n"), udp(bytes.fromhex("80c90001 aabbccdd"))]
    packets += [
        tcp(1, 2, 20, (5, 6), sack=[7, 8, 9, 10], mss=1460),
        tcp(1, 2, 0, (5, 6), is_ipv6=True),
    ]
    frames, link_type = wrapped(
        name, [(START_NS + at * MS, chance.choice(packets)) for at in range(600)]
    )
    for index, (at, frame) in enumerate(frames):
        frame = bytearray(frame[: chance.choice([None, None, chance.randrange(1, len(frame))])])
        for _ in range(chance.choice([0, 1, 1, 3])):
            frame[chance.randrange(len(frame))] = chance.choice(
                [0, 1, 17, 44, 255, chance.randrange(256)]
            )
        frames[index] = at, bytes(frame)
    files = [
        pcap(frames, link_type, order=">", snap=90),
        section(frames, "<", [(link_type, b"", 148, 5)]),
    ]
    broken = bytearray(files[1])
    broken[chance.randrange(len(broken)) // 4 * 4] ^= 0x40
    for content, wants_tcp in zip([*files, *files, bytes(broken)], [0, 0, 1, 1, 0], strict=True):
        native = read(content, wants_tcp, native_scan(), 4099)
        assert native == read(content, wants_tcp, None, 1 << 20)
        seen |= set(native[1])
    assert native_scan() and {Content.RTP, Content.MALFORMED} <= seen


@pytest.mark.parametrize("seed", range(10))
def test_the_portable_path_gives_the_same_report(analyze, monkeypatch, seed):
    chance = random.Random(seed)
    marks = "1111" + "".join(chance.choices("1" * 30 + "0XD___", k=2500))
    timeline = call(marks, 65000, 2**32 - 9999) + call(EXAMPLE, 9, 77, from_ms=60_000, kind=0x88)
    timeline = sorted((at + chance.randrange(1 + 10 * seed * MS), each) for at, each in timeline)
    native = analyze(timeline)
    monkeypatch.setattr("pathgauge.captures.reader.reading.native_scan", lambda: None)
    monkeypatch.setattr("pathgauge.captures.rtp.packets.columns", columns)
    assert analyze(timeline) == native
    assert native.streams[0].discards.late
