"""The metric, against figures worked out on paper and a brute-force model."""

import random
import re
import tracemalloc
from itertools import pairwise
from statistics import fmean
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pathgauge import analyze_rtp
from tests.captures.rtp.captures import (
    EXAMPLE,
    MS,
    START_NS,
    call,
    codes,
    figures,
    merged,
    pcap,
    rtp,
)


@pytest.mark.parametrize(
    ("marks", "gmin", "expected"),
    [
        (EXAMPLE, 3, (5, 8, 2, 1)),
        (EXAMPLE, 16, (7, 20, 0, 1)),
        (EXAMPLE, 1, (2, 2, 5, 1)),
        ("1111X101X1111", 3, (0, 0, 2, 1)),  # a loss joins no discards
        ("1111X00X1111", 3, (2, 4, 0, 2)),
        ("1111DD1111", 3, (0, 0, 0, 0)),  # a late copy is no discard
        ("1111X___X1111", 3, (0, 0, 2, 0)),  # silence counts as packets
        ("1111X__X1111", 3, (2, 4, 0, 0)),
        ("1111X" + "_" * 500 + "X1111", 3, (0, 0, 2, 0)),
        ("XX11111111", 3, (2, 2, 0, 0)),  # the third packet arrives first
        ("11111111XX", 3, (2, 2, 0, 0)),
    ],
    ids=lambda value: str(value)[:24],
)
def test_worked_figures(analyze, marks, gmin, expected):
    report = analyze(call(marks), gmin=gmin)
    assert figures(report) == expected
    assert (report.metrics[0].custom, report.metrics[0].reliable) == (gmin != 3, True)


@pytest.mark.parametrize(("offset_ns", "expected"), [(0, 0), (1, 1)])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_buffer_edges_hold_to_the_nanosecond(analyze, sign, offset_ns, expected):
    timeline = call("1" * 20)
    timeline[10] = (timeline[10][0] + sign * (60 * MS + offset_ns), timeline[10][1])
    found = analyze(pcap(merged(timeline), nano=True)).streams[0].discards
    assert (found.late, found.early) == (expected * (sign > 0), expected * (sign < 0))


SLOTS = st.tuples(
    st.sampled_from([0, 0, 0, 0, 1, 2, 9]),  # packet times of silence before it
    st.lists(st.integers(0, 250), max_size=2),  # the delay of each copy, in ms
)


@settings(max_examples=100)
@given(
    slots=st.lists(SLOTS, min_size=5, max_size=20),
    base_ms=st.integers(0, 120),
    buffer_ms=st.integers(10, 150),
    gmin=st.integers(1, 16),
    sequence=st.sampled_from([0, 32760, 65500]),
    timestamp=st.sampled_from([0, 2**31 - 999, 2**32 - 3000]),
    window=st.sampled_from([32, 4096]),
)
def test_against_a_brute_force_model(
    analyze, slots, base_ms, buffer_ms, gmin, sequence, timestamp, window
):
    # Enough packets keep the base delay, after each silence too, that the buffer stays anchored.
    steady = [(0, [base_ms])]
    slots = steady * 50 + [
        each
        for silence, delays_ms in slots
        for each in [(silence, [base_ms]), *steady * 15, (0, delays_ms), (0, delays_ms[::-1])]
    ]
    slots += steady * 15
    marks, timeline = "", []
    for number, (silence, delays_ms) in enumerate(slots):
        marks += "_" * silence
        packet = rtp(sequence + number, timestamp + 160 * len(marks))
        timeline += [(START_NS + (20 * len(marks) + each) * MS, packet) for each in delays_ms]
        marks += "0" if not delays_ms else "X" if abs(min(delays_ms) - base_ms) > buffer_ms else "1"
    bursts = re.findall(f"X(?:[^X]{{0,{gmin - 1}}}X)+", marks)
    in_bursts = "".join(bursts).count("X")
    with patch.multiple("pathgauge.captures.rtp.ordering", WINDOW_PACKETS=window, BATCH_PACKETS=5):
        report = analyze(merged(timeline), jitter_buffer_s=buffer_ms / 1000, gmin=gmin)
    in_gaps, (stream,) = marks.count("X") - in_bursts, report.streams
    assert figures(report) == (in_bursts, len("".join(bursts)), in_gaps, marks.count("0"))
    assert (stream.discards.bursts, stream.packets) == (len(bursts), len(timeline))
    assert stream.duplicates == sum(len(delays_ms) == 2 for _, delays_ms in slots)


@pytest.mark.parametrize("sequence", [40000, 1005, 500, 2000])
def test_a_restart_is_neither_loss_nor_discard(analyze, sequence):
    again = call(EXAMPLE, sequence=sequence, timestamp=3_000_000_000, from_ms=1000)
    report = analyze(call(EXAMPLE) + again)
    assert figures(report) == (10, 16, 4, 2)
    assert (codes(report), report.metrics[0].reliable) == (["sender_restart"], False)


@pytest.mark.parametrize("timestamp", [100_000, -100_000, 2**31])
def test_a_timestamp_jump_starts_the_buffer_anew(analyze, timestamp):
    report = analyze(merged(call(EXAMPLE), call(EXAMPLE, 1024, timestamp, from_ms=480)))
    assert (figures(report), codes(report)) == ((10, 16, 4, 2), ["timestamp_jump"])
    assert report.metrics[0].reliable
    assert report.streams[0].jitter_max_s < 0.07


def delayed(delays_ms, **packet):
    """A clean call, in which each packet has its own delay."""
    timeline = call("1" * len(delays_ms), **packet)
    return merged((at + round(ms * MS), e) for (at, e), ms in zip(timeline, delays_ms, strict=True))


@pytest.mark.parametrize(
    ("delays_ms", "discarded"),
    [
        ([200] + [0] * 300, 1),  # it is overtaken
        ([200 - 20 * at for at in range(10)] + [0] * 300, 0),  # the next ones queue behind it
        ([900 - 20 * at for at in range(45)] + [0] * 300, 0),
        ([0, -20, -40, -60, -80] + [20] * 300, 0),  # the sender starts with a burst
        ([0] * 200 + [30_000] * 200, 0),  # a hold, in which the timestamps stand still
        ([0] * 200 + [150] * 600, 0),  # a longer route
        ([150] * 200 + [0] * 600, 0),
        ([0] * 200 + [150] * 100 + [0] * 200, 100),  # a queue that ends
        ([at / 200 for at in range(30_000)], 0),  # a clock that is 250 ppm off, for ten minutes
        ([-at / 200 for at in range(30_000)], 0),
    ],
    ids=range(10),
)
def test_the_buffer_is_anchored_as_a_receiver_would(analyze, delays_ms, discarded):
    report = analyze(delayed(delays_ms))
    [stream] = report.streams
    assert (stream.discards.late + stream.discards.early, codes(report)) == (discarded, [])
    assert sum(each.discarded for each in stream.slices) == discarded


def test_each_talkspurt_gets_its_own_anchor(analyze):
    spurts = [
        call("1" * 20 + "X" + "1" * 9, 1000 + 30 * at, 160 * 60 * at, from_ms=1200 * at + delay_ms)
        for at, delay_ms in enumerate([0, 100, 0, 250, 120])
    ]
    report = analyze(merged(*spurts))
    assert (figures(report), codes(report)) == ((0, 0, 5, 0), [])
    assert report.streams[0].buffer_moves == 4


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(1, 150), st.sampled_from([20_000, 1 << 20]))
def test_jitter_and_slices_against_their_definitions(analyze, seed, spread_ms, chunk_bytes):
    chance = random.Random(seed)
    marks = "1111" + "".join(chance.choices("1" * 40 + "0D_", k=1500)) + "1111"
    sent = call(marks, 65000, 2**32 - 99_999)
    timeline = merged((at + chance.randrange(spread_ms * 1000) * 1000, e) for at, e in sent)
    stamps = [(int.from_bytes(each[32:36]) + 99_999) % 2**32 for _, each in timeline]
    transits_s = [
        (at - START_NS) / 1e9 - n / 8000 for (at, _), n in zip(timeline, stamps, strict=True)
    ]
    estimates_s = [0]
    for earlier_s, later_s in pairwise(transits_s):
        estimates_s.append(estimates_s[-1] + (abs(later_s - earlier_s) - estimates_s[-1]) / 16)
    with (
        patch("pathgauge.captures.reader.chunks.CHUNK_BYTES", chunk_bytes),
        patch.multiple("pathgauge.captures.rtp.ordering", WINDOW_PACKETS=200, BATCH_PACKETS=50),
    ):
        [stream] = analyze(timeline).streams
    assert (stream.jitter_s, stream.jitter_mean_s, stream.jitter_max_s) == pytest.approx(
        (estimates_s[-1], fmean(estimates_s[1:]), max(estimates_s)), abs=1e-8
    )
    assert sum(each.lost for each in stream.slices) == stream.lost == marks.count("0")
    assert sum(each.packets for each in stream.slices) == stream.packets - marks.count("D")
    assert 30 <= len(stream.slices) <= 60


def test_a_few_packets_of_an_unknown_type_leave_the_figure_reliable(analyze):
    keep_alive = call("1", 1200, 5, from_ms=4000, kind=126, size=0)
    report = analyze(call("1" * 200) + keep_alive)
    assert (figures(report), codes(report)) == ((0, 0, 0, 0), [])


def test_a_long_outage_is_loss(analyze):
    report = analyze(call("1" * 20 + "0" * 5000 + "1" * 20))
    assert (figures(report), codes(report)) == ((0, 0, 0, 5000), [])


def test_a_stall_is_one_burst(analyze):
    stalled = [(max(at, START_NS + 4000 * MS), each) for at, each in call("1" * 400)[50:]]
    report = analyze(call("1" * 50) + stalled)  # those due from 1 s to 3.92 s miss their turn
    assert (figures(report), codes(report)) == ((147, 147, 0, 0), [])


def test_a_stray_changes_no_count(analyze):
    report = analyze(merged(call(EXAMPLE), [(START_NS + 301 * MS, rtp(30000, 7))]))
    assert (figures(report), codes(report)) == ((5, 8, 2, 1), ["stray_packets"])


@pytest.mark.parametrize("drift", [0.004, -0.004])
def test_drift_out_of_the_buffer_is_unreliable(analyze, drift):
    report = analyze([(at + int((at - START_NS) * drift), each) for at, each in call("1" * 1000)])
    assert (codes(report), report.metrics[0].reliable) == (["buffer_off_centre"], False)


def test_a_capture_clock_that_steps_back_is_unreliable(analyze):
    report = analyze(call("1" * 10) + call("1" * 10, 1010, 1600, from_ms=160))
    assert (codes(report), report.metrics[0].reliable) == (["time_runs_backwards"], False)


@pytest.mark.parametrize("size", [4, 14], ids=["plain", "srtp"])
def test_telephone_events_are_not_late(analyze, size):
    events = call("1" * 15, 1010, 1600, ticks=0, from_ms=200, kind=101, size=size)
    report = analyze(merged(call("1" * 10), events, call(EXAMPLE, 1025, 4000, from_ms=500)))
    assert (figures(report), codes(report)) == ((5, 8, 2, 1), [])
    assert report.streams[0].payload_types[1].clock_source == "events"
    assert (analyze(events).metrics[0].value, codes(analyze(events))) == (None, ["events_only"])


@pytest.mark.parametrize("rate_hz", [8000, 16000, 44100, 48000, 90000])
def test_a_dynamic_clock_rate_is_inferred_through_jitter(analyze, rate_hz):
    jitter = random.Random(1)
    timeline = call(EXAMPLE * 10, ticks=rate_hz // 50, kind=111)
    report = analyze(merged([(at + jitter.randrange(9 * MS), each) for at, each in timeline]))
    (kind,) = report.streams[0].payload_types
    assert (kind.clock_rate_hz, kind.clock_source) == (rate_hz, "inferred")
    assert (figures(report), codes(report)) == ((50, 80, 20, 10), [])


@pytest.mark.parametrize(("repeats", "ticks"), [(1, 960), (10, 920)], ids=["short", "unusual"])
def test_an_unclear_clock_rate_gives_no_figure_until_it_is_given(analyze, repeats, ticks):
    timeline = call(EXAMPLE * repeats, ticks=ticks, kind=111)
    report = analyze(timeline)
    assert (report.metrics[0].value, codes(report)) == (None, ["clock_rate_unknown"])
    assert report.streams[0].lost == repeats
    assert analyze(timeline, clock_rate_hz=50 * ticks).metrics[0].value == 5 * repeats


def test_a_wrong_clock_rate_is_noticed(analyze):
    report = analyze(call("1" * 200, ticks=960, kind=111), clock_rate_hz=44100)
    assert "clock_rate_mismatch" in codes(report)
    assert not report.metrics[0].reliable


def test_memory_does_not_grow_with_a_stream(analyze, save):
    analyze(call("1111"))  # loads the modules
    peaks_bytes = []
    for repeats in (100, 500):
        path = save(call(EXAMPLE * repeats))
        with (
            patch.multiple("pathgauge.captures.rtp.ordering", WINDOW_PACKETS=64, BATCH_PACKETS=16),
            patch("pathgauge.captures.reader.chunks.CHUNK_BYTES", 20_000),
        ):
            tracemalloc.start()
            report = analyze_rtp(path)
            peaks_bytes.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        assert report.metrics[0].value == 5 * repeats
    assert peaks_bytes[1] < peaks_bytes[0] + 40_000


def test_a_call_that_is_played_again_is_a_restart(analyze):
    report = analyze(call("1" * 24) + call(EXAMPLE, from_ms=60_000))
    assert (figures(report), codes(report)) == ((5, 8, 2, 1), ["sender_restart"])
