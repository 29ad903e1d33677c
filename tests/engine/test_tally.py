"""One suite for the Python tally and its C twin."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pathgauge.engine.load_header import pack_header
from pathgauge.engine.rows import MAX_ROWS
from pathgauge.engine.tally import Tally
from pathgauge.metrics.capacity.counts import ReceiverConfig
from pathgauge.metrics.capacity.load import SenderConfig, Steering

MS = 1_000_000
T0 = 5_000_000 * MS


class NoSocket:
    def fileno(self):
        return -1


class Counter:
    def __init__(self, engine, **config):
        config = ReceiverConfig(**{"interval_ns": 100 * MS, "wall_offset_ns": 0} | config)
        if engine == "native":
            native = pytest.importorskip("pathgauge.engine.native", exc_type=ImportError)
            receiver = native.NativeReceiver(NoSocket(), config)
            self.read = receiver.read
            self.feed = lambda *arrival: native._native.feed(receiver._flow, *arrival)
        else:
            tally = Tally(config)
            self.read = lambda first: tally.read(first, 0)
            self.feed = lambda datagram, at_ns, marking, drops: (
                tally.note_drops(drops),
                tally.add(datagram, at_ns, None if marking < 0 else marking),
            )

    def add(self, number, at_ms, drops=0, marking=-1, **fields):
        self.feed(load(number, **{"sent_ms": at_ms} | fields), T0 + int(at_ms * MS), marking, drops)

    def add_all(self, numbers):
        for at_ms, number in enumerate(numbers):
            self.add(number, at_ms)
        return self.read(0)


def load(number, sent_ms, length=100, echo_ms=None, held_ms=0, stop=False, checksum=False):
    now_ns = T0 + int(sent_ms * MS)
    echo_ns = 0 if echo_ms is None else T0 + echo_ms * MS
    steering = Steering((), 0, echo_ns, now_ns - held_ms * MS, stop=stop)
    return pack_header(SenderConfig(28, 0, checksum), steering, number, length, now_ns).ljust(
        length, b"\0"
    )


@pytest.mark.parametrize(
    ("numbers", "datagrams", "lost", "reordered", "duplicates"),
    [
        ([1, 2, 3], 3, 0, 0, 0),
        ([3, 4, 8], 3, 5, 0, 0),
        ([1, 4, 2, 3], 4, 0, 2, 0),
        ([1, 2, 2, 1, 3], 3, 0, 0, 2),
        ([1, 3, 2, 2, 5], 4, 1, 1, 1),
        ([1, 2, 2**30, 3, 0], 3, 0, 0, 0),  # one wild number is a stray
        ([1, 10**6, 10**6 + 1], 2, 10**6 - 1, 0, 0),  # two are an outage
    ],
)
def test_sequence_errors(engine, numbers, datagrams, lost, reordered, duplicates):
    trial = Counter(engine).add_all(numbers).trial
    assert (trial.datagrams, trial.lost) == (datagrams, lost)
    assert (trial.reordered, trial.duplicates, trial.payload_bytes) == (
        reordered,
        duplicates,
        100 * datagrams,
    )


def test_sequence_numbers_wrap(engine):
    trial = Counter(engine, first_sequence=2**32 - 2).add_all([2**32 - 2, 0, 2**32 - 1, 2, 0]).trial
    assert (trial.datagrams, trial.lost, trial.reordered, trial.duplicates) == (4, 1, 1, 1)


def test_sub_intervals_are_cut_by_arrival_and_span_whole_packets(engine):
    counter = Counter(engine)
    for number in range(1, 50):
        counter.add(number, 7 * (number - 1))
    intervals = counter.read(0).intervals
    assert [(each.counts.datagrams, each.duration_ns // MS) for each in intervals] == [(14, 98)] * 3


def test_a_stall_across_an_edge_makes_no_false_maximum(engine):
    counter = Counter(engine)
    for number in range(1, 303):
        counter.add(number, 105 if 90 < number - 1 < 105 else number - 1)
    assert [
        each.counts.datagrams * MS / each.duration_ns for each in counter.read(0).intervals
    ] == [1, 1, 1]


def test_an_outage_gives_empty_sub_intervals_and_silence_finishes_none(engine):
    counter = Counter(engine)
    for number, at_ms in enumerate([0, 10, 350], 1):
        counter.add(number, at_ms)
    shapes = [(each.counts.datagrams, each.duration_ns // MS) for each in counter.read(0).intervals]
    assert shapes == [(1, 100), (0, 100), (0, 100)]


def test_a_late_datagram_cancels_its_loss_in_a_finished_sub_interval(engine):
    counter = Counter(engine)
    for number, at_ms in [(1, 0), (3, 99), (4, 101)]:
        counter.add(number, at_ms)
    assert counter.read(0).intervals[0].counts.lost == 1
    counter.add(2, 105)
    assert counter.read(0).intervals[0].counts.lost == 0


def test_our_own_drops_are_told_from_the_paths(engine):
    counter = Counter(engine)
    counter.add(1, 0)
    counter.add(10, 1, drops=5)
    counter.add(13, 2)
    trial = counter.read(0).trial
    assert (trial.lost, trial.local_drops) == (10, 5)


def test_delays(engine):
    counter = Counter(engine)
    counter.add(1, 20, sent_ms=10)
    counter.add(2, 45, sent_ms=30, echo_ms=12, held_ms=8)
    counter.add(3, 70, sent_ms=40, echo_ms=12, held_ms=18)  # the same echo: no second sample
    trial = counter.read(0).trial
    assert (trial.delay_variation.max_ns, trial.delay_variation.sum_ns) == (20 * MS, 25 * MS)
    assert (trial.round_trip.count, trial.round_trip.min_ns) == (1, 25 * MS)


@pytest.mark.parametrize("step_ms", [-2000, 2000])
def test_a_step_of_the_senders_clock_is_no_queue(engine, step_ms):
    counter = Counter(engine)
    for number in range(1, 9):
        counter.add(number, number, sent_ms=number + step_ms * (number > 4))
    reading = counter.read(0)
    assert (reading.totals.clock_steps, reading.trial.delay_variation.max_ns) == (1, 0)


def test_what_is_not_a_load_pdu_is_only_a_stray(engine):
    counter, good = Counter(engine, checksum=True), load(1, 0, checksum=True)
    bad_checksum = good[:20] + b"\x7f" + good[21:]
    for datagram in (b"", good[:31], good[:99], b"\xfe\xed" + good[2:], bad_checksum, good):
        counter.feed(datagram, T0, -1, 0)
    totals = counter.read(0).totals
    assert (totals.strays, totals.datagrams) == (5, 1)


ARRIVALS = st.lists(
    st.fixed_dictionaries(
        {
            "ahead": st.integers(-6, 6)
            | st.sampled_from([1, 1, 1, 65_535, 65_537, -65_537, 2**31]),
            "gap_ms": st.integers(-3, 60) | st.sampled_from([7000]),
            "transit_ms": st.integers(0, 30) | st.sampled_from([-900, 900, 100_000]),
            "drops": st.sampled_from([0, 0, 3]),
            "marking": st.sampled_from([-1, 0, 2, 0xBB]),
            "length": st.integers(32, 200),
            "echo_ago_ms": st.none() | st.integers(-5, 80),
            "stop": st.sampled_from([False] * 60 + [True]),
            "read": st.booleans(),
        }
    ),
    max_size=60,
)


@settings(max_examples=150)
@given(ARRIVALS, st.sampled_from([1, 2**32 - 20]))
def test_both_engines_give_the_same_counts_for_the_same_arrivals(arrivals, first):
    twins = [Counter(engine, first_sequence=first) for engine in ("native", "portable")]
    number, at_ms = first, 0
    for each in arrivals:
        number, at_ms = number + each["ahead"], at_ms + each["gap_ms"]
        for twin in twins:
            twin.add(
                number,
                at_ms,
                each["drops"],
                each["marking"],
                sent_ms=at_ms - each["transit_ms"],
                length=each["length"],
                echo_ms=None if each["echo_ago_ms"] is None else at_ms - each["echo_ago_ms"],
                held_ms=4,
                stop=each["stop"],
            )
        if each["read"]:
            assert twins[0].read(0) == twins[1].read(0)
    assert twins[0].read(0) == twins[1].read(0)


@given(st.lists(st.binary(min_size=20, max_size=20), max_size=12), st.binary(max_size=40))
def test_both_engines_agree_on_any_bytes(tails, junk):
    twins = [Counter(engine) for engine in ("native", "portable")]
    for twin in twins:
        twin.feed(junk, T0, -1, 0)
        for number, tail in enumerate(tails, 1):
            twin.feed(load(number, 0, length=32)[:12] + tail, T0 + number * 30 * MS, -1, 0)
    assert twins[0].read(0) == twins[1].read(0)


def row_log(engine, rows):
    """A function that feeds a receiver, and one that takes its rows."""
    config = ReceiverConfig(100 * MS, 0, rows=rows)
    if engine == "portable":
        tally = Tally(config)
        return tally.add, tally.log.take
    native = pytest.importorskip("pathgauge.engine.native", exc_type=ImportError)
    receiver = native.NativeReceiver(NoSocket(), config)
    return lambda *arrival: native._native.feed(receiver._flow, *arrival, 0), receiver.take_rows


@pytest.mark.parametrize("rows", ["all", "round_trips"])
def test_rows_are_datagrams_in_the_order_of_arrival(engine, rows):
    feed, take = row_log(engine, rows)
    for at_ms, (number, echo_ms) in enumerate([(1, None), (3, 2), (2, 2), (2, 2), (4, 2)], 10):
        feed(load(number, at_ms - 4, echo_ms=echo_ms, held_ms=1), T0 + at_ms * MS, 2)
    taken = list(take().unpack())
    assert [row.sequence for row in taken] == ([1, 3, 2, 2, 4] if rows == "all" else [3])
    assert [row for row in taken if row.echo_ns] == [
        (3, 100, 2, T0 + 7 * MS, T0 + 11 * MS, T0 + 2 * MS, 1, 0)
    ]
    assert take() == (b"", 0)


def test_a_full_row_log_counts_what_it_drops_and_the_next_starts_afresh(engine):
    feed, take = row_log(engine, "all")
    datagram = load(1, 0)
    for extra in (5, -1, 0):
        for _ in range(MAX_ROWS + extra):
            feed(datagram, T0, 0)
        taken = take()
        assert (taken.kept, taken.dropped) == (MAX_ROWS + min(extra, 0), max(extra, 0))
