"""The entries 22 to 26, against figures worked out on paper and a model of a lossy path."""

import csv
import io
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pathgauge import analyze_tcp
from pathgauge.output.tcp.text import summary_lines
from tests.captures.rtp.captures import MS, call, codes, merged, pcap
from tests.captures.tcp.segments import ACK, SYN, Upload


def analyze(*uploads, **options):
    return analyze_tcp(io.BytesIO(pcap(merged(*(e.timeline for e in uploads)))), **options)


def values(report):
    return [each.value for each in report.metrics]


def test_the_five_entries_and_the_two_halves():
    report = analyze(Upload().steady([30, 30, 50, 40]))
    assert values(report) == pytest.approx([0.0475, 0.04, 0.06, 0.04, 0])
    assert [(each.id, each.reliable) for each in report.metrics] == [
        (n, True) for n in range(22, 27)
    ]
    assert report.metrics[3].name == "RTDelay_Passive_IP-TCP-HS_RFC8912sec10_Seconds_Singleton"
    [found] = report.connections
    assert (found.source, found.destination) == ("192.0.2.2:40000", "192.0.2.1:443")
    assert (found.source_side.round_trip.max_s, found.destination_side.round_trip.min_s) == (
        0.01,
        0.03,
    )


def test_time_in_which_the_sender_had_nothing_to_send_is_no_delay():
    report = analyze(Upload().steady([30, 30]).data(5000, 2).ack(5030, 3))
    assert values(report)[:3] == [0.04] * 3


def test_a_growing_queue_before_the_observer_is_not_filtered_away():
    upload = Upload()
    for index in range(400):  # a packet every 2 ms, which echoes an ever older ACK
        upload.add(40 + 2 * index + 30, 5000, upload._first + 1000 * (index + 1), is_reply=True)
        upload._echoes[True] = 1070 + 2 * (index // 2 - 20) if index >= 40 else 1030
        upload.data(40 + 2 * index, index)
    assert analyze(upload).connections[0].source_side.round_trip.max_s > 0.35


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda u: u.data(50, 0).data(350, 0).ack(380, 1), (0, 1, 0, 0)),
        (lambda u: u.data(50, 1).data(350, 0).ack(380, 2), (1, 0, 0, 0)),
        (lambda u: u.data(50, 3).data(350, 0, 3).ack(380, 4), (3, 0, 0, 0)),  # merged by GRO
        (lambda u: u.data(50, 1).data(51, 0, sent_ms=50).ack(81, 2), (0, 0, 1, 0)),
        (lambda u: u.data(50, 1).data(350, 0, sent_ms=49).ack(380, 2), (0, 0, 1, 0)),
        (lambda u: u.data(50, 1).data(300, 0).data(310, 0, sent_ms=49).ack(340, 2), (0, 0, 1, 0)),
        (lambda u: u.data(50, 0).ack(80, 1).data(350, 0), (0, 0, 0, 1)),
        (lambda u: u.data(50, 0).data(350, 0).ack(360, 1).ack(380, 1, [0, 1]), (0, 0, 0, 1)),
        (lambda u: u.data(50, 0).data(50.1, 0).ack(80, 1), (0, 0, 0, 0)),  # a mirror's copy
        (lambda u: u.steady([30]).add(9000, u._first + 999, 5000, 1), (0, 0, 0, 0)),  # keep-alive
        (lambda u: u.data(50, 2).ack(900, 0), (2, 0, 0, 0)),  # never filled
    ],
    ids=range(11),
)
def test_what_counts_as_loss(build, expected):
    [found] = analyze(build(Upload())).connections
    way = found.forward
    assert (
        way.lost_before,
        way.lost_after,
        way.reordered,
        way.needless_retransmissions,
    ) == expected
    assert (found.source_side.lost, found.destination_side.lost) == expected[:2]
    assert not found.round_trip or found.round_trip.max_s < 0.05


@pytest.mark.parametrize(("window", "lost"), [(999, 0), (2000, 1)], ids=["refused", "update"])
def test_a_reordered_segment_that_the_receiver_refuses_is_no_loss(window, lost):
    upload = Upload().data(50, 3).data(51, 0, 3, sent_ms=49).data(52, 4).data(53, 5).data(54, 6)
    upload.ack(82, 4, [5, 6]).ack(83, 4, [5, 7]).ack(90, 4, [5, 7], window=window)
    assert analyze(upload.data(130, 4).ack(160, 7)).connections[0].lost == lost


def test_a_window_probe_is_no_loss():
    upload = Upload().data(50, 0).ack(80, 1, window=0)
    for at_ms in (300, 900):
        upload.add(at_ms, upload._first + 1000, 5000, 1).ack(at_ms + 30, 1, window=0)
    assert analyze(upload).connections[0].lost == 0


def test_a_late_copy_with_the_same_ip_id_is_no_loss():
    upload = Upload(handshake=False).data(0, 0, ip_id=1).data(1, 1, ip_id=2)
    upload.data(8, 1, ip_id=2, sent_ms=1).ack(30, 2)
    assert analyze(upload).connections[0].lost == 0


def test_data_after_a_missing_third_ack_times_no_handshake():
    upload = Upload(has_timestamps=False)
    upload.timeline.pop()
    assert values(analyze(upload.data(800, 0).ack(830, 1))) == [None] * 4 + [0]


def test_a_syn_ack_starts_its_side_anew():
    upload = Upload(7, handshake=False).add(0, 6, 0, flags=SYN).add(30, 10**9, 1, is_reply=True)
    upload.add(31, 4999, 7, is_reply=True, flags=SYN | ACK).add(41, 7, 5000)
    [found] = analyze(upload.add(80, 5000, 7, 100, is_reply=True).add(90, 7, 5100)).connections
    assert (found.packets, found.reverse.payload_bytes, found.warnings) == (1, 100, [])


@settings(max_examples=40)
@given(seed=st.integers(0, 9999), has_timestamps=st.booleans(), has_ids=st.booleans())
def test_against_a_path_that_loses_and_reorders(seed, has_timestamps, has_ids):
    chance, upload = random.Random(seed), Upload(seed * 999_983, has_timestamps)
    before = after = ip_id = 0
    for flight in range(20):  # ten segments, and then rounds of those that are still missing
        at_ms, missing = 50 + 1000 * flight, list(range(10 * flight, 10 * flight + 10))
        for round_ in range(4):
            for index in list(missing):
                is_last = index % 10 == 9 or round_ == 3  # which shows the gaps before it
                fate = "ok" if is_last else chance.choice(["ok"] * 20 + ["before", "after", "late"])
                fate = "ok" if round_ and fate == "before" and not has_ids else fate
                at_ms, ip_id = at_ms + 1, ip_id + has_ids
                if fate != "before":
                    late_ms = 5.5 * (fate == "late" and not round_)
                    upload.data(at_ms + late_ms, index, sent_ms=at_ms, ip_id=ip_id)
                before, after = before + (fate == "before"), after + (fate == "after")
                missing = (
                    missing if fate in ("before", "after") else [e for e in missing if e != index]
                )
            upload.ack(at_ms + 40, missing[0] if missing else 10 * flight + 10)
            at_ms += 100
    [found] = analyze(upload).connections
    assert (found.forward.lost_before, found.forward.lost_after) == (before, after)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"dscp": 46}, "DSCP is 46"),
        ({"has_timestamps": False}, "timestamps option"),
        ({"is_ipv6": True}, "hop limit"),
    ],
)
def test_a_connection_outside_the_filter_is_custom(options, said):
    report = analyze(Upload(**options).steady([30, 30]))
    assert values(report) == [0.04] * 4 + [0]
    for metric in report.metrics:
        assert (metric.id, metric.name[:7], said in metric.deviations[0]) == (None, "custom_", True)


def test_figures_that_cannot_be_trusted_say_so():
    def unreliable(upload):
        report = analyze(upload)
        return codes(report), [each.entry for each in report.metrics if not each.reliable]

    one_way = Upload(handshake=False).data(50, 0).data(60, 2)
    assert unreliable(one_way) == (["one_direction"], ["26"])
    missed = Upload().data(50, 0).data(52, 2).ack(82, 3)
    assert (unreliable(missed), analyze(missed).connections[0].lost) == (
        (["capture_gaps"], ["26"]),
        0,
    )
    again = Upload(7, handshake=False).add(0, 6, 0, flags=SYN).add(1000, 6, 0, flags=SYN)
    again.add(1030, 4999, 7, is_reply=True, flags=SYN | ACK).add(1040, 7, 5000)
    assert unreliable(again) == (["handshake_repeated"], ["25"])
    assert analyze(again).connections[0].handshake_s == 0.04


def test_the_worst_connection_comes_first_and_a_port_selects_one():
    lossy = Upload(port=1111).steady([30]).data(90, 1).data(400, 1).ack(430, 2)
    uploads = Upload(port=2222).steady([30, 30]), Upload(port=3333).steady([90, 90]), lossy
    assert [each.source[-4:] for each in analyze(*uploads).connections] == ["1111", "3333", "2222"]
    assert len(analyze(*uploads, port=2222).connections) == 1


def test_ports_that_are_used_again_make_a_new_connection(monkeypatch):
    first, second = Upload(1).steady([30, 30]), Upload(99_999).steady([30, 30])
    second.timeline = [(at + 5000 * MS, each) for at, each in second.timeline]
    assert values(analyze(first, second)) == ([0.04] * 4 + [0]) * 2
    monkeypatch.setattr("pathgauge.captures.tcp.analysis.MAX_CONNECTIONS", 1)
    assert codes(analyze(first, second)) == ["too_many_connections"]


def test_a_capture_without_tcp_says_what_it_held():
    [warning] = analyze_tcp(io.BytesIO(pcap(call("1111")))).warnings
    assert (warning.code, "UDP (4)" in warning.message) == ("no_connections", True)


def test_damaged_segments_give_no_impossible_figure():
    chance = random.Random(1)
    whole = (
        Upload().steady([30] * 5).data(300, 7).data(600, 5, 2).ack(630, 8, [5, 6, 5, 9]).timeline
    )
    for _ in range(400):
        upload = Upload(handshake=False)
        for at, packet in whole:
            packet = bytearray(packet)
            packet[chance.randrange(24, min(len(packet), 80))] ^= chance.choice([0, 0, 1, 4, 128])
            upload.timeline.append((at + chance.choice([0, 0, 0, -50 * MS]), bytes(packet)))
        report = analyze(upload)
        assert min(each or 0 for each in values(report)) >= 0
        assert max(map(len, summary_lines(report, True))) <= 80


def test_every_view_of_the_command(local, tmp_path):
    upload = Upload().steady([30, 30]).data(120, 2).data(420, 2).ack(450, 3)
    (path := tmp_path / "a.pcap").write_bytes(pcap(upload.timeline) + b"cut")
    text = " ".join(local.pathgauge("tcp", path, "--output", tmp_path / "result").stdout.split())
    assert "All of the loss is between the capture point and the server." in text
    assert "The file ends inside a record" in text
    [row] = csv.DictReader(io.StringIO(local.pathgauge("tcp", path, "--csv").stdout))
    assert (row["min_s"], row["destination_side_lost"]) == ("0.04", "1")
    local.pathgauge("report", tmp_path / "result", "--html", tmp_path / "page.html")
    assert "192.0.2.2:40000 to 192.0.2.1:443" in (tmp_path / "page.html").read_text()
