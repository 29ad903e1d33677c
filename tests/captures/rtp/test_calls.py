"""What SIP and SDP add: codecs, clock rates and calls."""

import random
import re
import struct
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pathgauge.captures.reader.rows import Content, Piece
from pathgauge.captures.sip.calls import Calls
from pathgauge.captures.sip.messages import Messages
from pathgauge.output.document import to_json
from tests.captures.rtp.captures import MS, START_NS, call, codes, merged, udp
from tests.captures.tcp.segments import tcp

OPUS, AMR_WB = "111 opus/48000/2", "97 AMR-WB/16000"


def invite(*formats, call_id="one@a.test", host="192.0.2.2", port=6004, more=""):
    kinds = " ".join(each.split()[0] for each in formats)
    maps = "".join(f"a=rtpmap:{each}\r\n" for each in formats)
    sdp = f"v=0\r\no=- 1 1 IN IP4 {host}\r\ns=-\r\nc=IN IP4 {host}\r\nt=0 0\r\n"
    sdp += f"m=audio {port} RTP/AVP {kinds}\r\n{more}{maps}"
    return (
        "INVITE sip:201@a.test SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.2;branch=z9hG4bK1\r\n"
        f'f: "Desk" <sip:200:hunter2@a.test>;tag=1\r\nTo: sip:201@a.test\r\nCall-ID: {call_id}\r\n'
        f"CSeq: 1 INVITE\r\nContent-Type: application/sdp\r\nContent-Length: {len(sdp)}\r\n\r\n{sdp}"
    ).encode()


def signalled(*packets, at_ms=-100):
    return [(START_NS + at_ms * MS, each) for each in packets]


def over_udp(message):
    return [udp(message, "192.0.2.2", "192.0.2.1", (5060, 5060))]


def in_fragments(message):
    [whole], cut = over_udp(message), len(message) // 8 * 8 - 8
    parts = [(whole[20 : 20 + cut], 0x2000), (whole[20 + cut :], cut // 8)]
    return [whole[:2] + struct.pack("!3H", 20 + len(e), 7, at) + whole[8:20] + e for e, at in parts]


def in_segments(message):
    stream = b"\r\n\r\nOPTIONS sip:a.test SIP/2.0\r\nl: 0\r\n\r\n" + message
    cuts = [0, 70, len(stream) - 6, len(stream)]  # the last one splits a clock rate
    return [tcp(low, 1, stream[low:high]) for low, high in pairwise(cuts)]


@pytest.mark.parametrize("carry", [over_udp, in_fragments, in_segments])
def test_sdp_gives_a_short_stream_its_codec_and_its_call(analyze, carry):
    secret = "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:c2VjcmV0\r\n"
    report = analyze(
        signalled(*carry(invite(OPUS, more=secret))) + call("11111", ticks=960, kind=111)
    )
    [kind], [found] = report.streams[0].payload_types, report.calls
    assert (kind.codec, kind.clock_rate_hz, kind.clock_source, codes(report)) == (
        "opus",
        48000,
        "sdp",
        [],
    )
    assert (found.caller, found.callee, found.streams) == ("sip:200@a.test", "sip:201@a.test", [0])
    assert not re.search("hunter2|c2VjcmV0", to_json(report))


def test_a_port_that_is_used_again_belongs_to_the_latest_call(analyze):
    first = signalled(*over_udp(invite(OPUS))) + call("11111", ticks=960, kind=111)
    second = signalled(*over_udp(invite("111 iLBC/8000", call_id="two")), at_ms=900)
    report = analyze(first + second + call("11", kind=111, ssrc=2, from_ms=1000))
    assert [each.payload_types[0].codec for each in report.streams] == ["opus", "iLBC"]
    assert [(each.call_id, each.streams) for each in report.calls] == [
        ("one@a.test", [0]),
        ("two", [1]),
    ]


@pytest.mark.parametrize(
    "offer",
    [
        invite(OPUS, host="10.0.0.5"),
        invite(
            OPUS, host="0.0.0.0", port=9, more="a=candidate:1 1 udp 1 192.0.2.2 6004 typ srflx\r\n"
        ),
    ],
    ids=["NAT", "ICE"],
)
def test_a_stream_is_found_where_the_sdp_names_another_address(analyze, offer):
    report = analyze(signalled(*over_udp(offer)) + call("11111", ticks=960, kind=111))
    assert report.streams[0].call_id == "one@a.test"


def test_jitter_agrees_with_tshark_under_heavy_jitter(need, local, save):
    chance, timeline = random.Random(1), []
    for port, (offer, ticks) in zip((6004, 6006), [(OPUS, 960), (AMR_WB, 320)], strict=True):
        timeline += signalled(*over_udp(invite(offer, call_id=port, port=port)))
        sent = call(
            "1" * 1000, ticks=ticks, kind=int(offer.split()[0]), ssrc=port, ports=(5004, port)
        )
        timeline += [(at + chance.randrange(150 * MS) * (at > START_NS), e) for at, e in sent]
    path = save(merged(timeline))
    listed = local.run(need("tshark"), "-nqr", path, "-z", "rtp,streams").stdout
    rows = re.findall(r"0x([0-9A-F]{8}) .* ([\d.]+) +([\d.]+) X?$", listed, re.MULTILINE)
    theirs_s = {
        int(ssrc, 16): [float(mean) / 1000, float(most) / 1000] for ssrc, mean, most in rows
    }
    streams = local.report("rtp", path)["streams"]
    assert [each["payload_types"][0]["clock_rate_hz"] for each in streams] == [48000, 16000]
    for each in streams:
        ours_s = [each["jitter_mean_s"], each["jitter_max_s"]]
        assert ours_s == pytest.approx(theirs_s[each["ssrc"]], rel=0.01)


def test_each_payload_type_can_be_given_its_rate(local, save):
    path = save(merged(*(call("11111", kind=kind, ssrc=kind) for kind in (0, 96, 97))))
    report = local.report("rtp", path, "--clock-rate", "96=16000", "--clock-rate", 48000)
    assert [e["payload_types"][0]["clock_rate_hz"] for e in report["streams"]] == [
        8000,
        16000,
        48000,
    ]
    for wrong in ("opus", "128=8000", "96=5", "96="):
        done = local.pathgauge("rtp", path, "--clock-rate", wrong)
        assert (done.code, "--clock-rate" in done.stderr) == (2, True)


@given(
    st.lists(st.tuples(st.integers(0, 400), st.binary(max_size=4)), max_size=6), st.integers(1, 400)
)
def test_no_message_breaks_the_parser(changes, size_bytes):
    data, messages, calls = bytearray(invite(OPUS, AMR_WB)), Messages(), Calls()
    for at, new in changes:
        data[at : at + 1] = new
    for at in range(0, len(data), size_bytes):
        part = bytes(data[at : at + size_bytes])
        for message in messages.add(Piece(Content.TCP, b"key", 0, at, len(part), part)):
            calls.add(message)
    assert all(
        each.rate_hz > 0 for dialog in calls.dialogs.values() for each in dialog.formats.values()
    )
    assert calls.dialogs or changes or size_bytes < 16


def test_a_later_offer_or_another_call_on_the_port_changes_no_stream(analyze):
    ends = [invite(OPUS), invite(OPUS, host="192.0.2.1", port=5004)]
    timeline = signalled(*(over_udp(each)[0] for each in ends))
    timeline += signalled(*over_udp(invite("111 AMR/8000", call_id="two")), at_ms=-50)
    timeline += call("11111", ticks=960, kind=111)
    [stream] = analyze(timeline + signalled(*over_udp(invite("111 AMR/8000")), at_ms=9000)).streams
    assert (stream.call_id, stream.payload_types[0].codec) == ("one@a.test", "opus")
