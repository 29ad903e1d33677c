"""Late, doubled and lost probes, clocks that disagree, and runs without an end."""

from itertools import pairwise
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pathgauge.base.units import ClockState, Now
from pathgauge.metrics.probes.codecs import EchoCodec, IcmpCodec
from pathgauge.metrics.probes.dns_codec import DnsCodec, question
from pathgauge.protocols.stamp.sender import StampCodec
from tests.rigs.probes import MS, SYNCHRONISED, Scripted


def only(special, usual=5):
    return lambda at: special.get(at, usual)


def test_a_reply_at_tmax_is_lost_and_a_reordered_one_is_not():
    run = Scripted(2, only({1: 3000, 2: 2999.999, 3: 100}), seconds=4).run()
    assert (run.summary.lost, run.summary.late, run.metric.value) == (1, 1, 0.5)
    assert (run.summary.round_trip.max_s, run.summary.lost_forward) == (2.999999, 1)


def test_the_first_copy_sets_the_delay():
    summary = Scripted(1, only({}), only({3: [1, 9, 30]}, 1)).run().summary
    assert (summary.duplicates, summary.lost, summary.round_trip.max_s) == (2, 0, 0.006)


def test_with_every_probe_lost_delays_are_null_and_loss_is_100():
    assert [Scripted(key, lambda _: None).run().metric.value for key in (1, 2, 3, 17)] == [
        None,
        100,
        None,
        None,
    ]


def test_with_no_probe_sent_even_the_loss_is_null():
    run = Scripted(11, lambda _: 1, seconds=0.01).run()
    assert (run.summary.sent, run.metric.value, run.warnings) == (0, None, ["no_samples"])


@pytest.mark.parametrize(
    ("there", "back", "options", "expected"),
    [
        ({3: None}, {5: None, 6: None}, {}, (1, 2, 0)),
        ({}, {5: None}, {"stateful": True}, (0, 1, 0)),
        ({}, {5: None}, {}, (None, None, 0)),
        ({3: None}, {}, {"counts": False}, (None, None, 0)),
        ({3: None}, {48: None, 49: None}, {}, (None, None, 2)),
        ({3: [5, 6], 9: None}, {}, {"stateful": True}, (None, None, 0)),
        ({3: [5, 6], 4: [5, 6], 9: None}, {}, {}, (None, None, 0)),
    ],
)
def test_forward_loss_is_told_from_return_loss_only_where_that_is_sound(
    there, back, options, expected
):
    run = Scripted(17, only(there), only(back), **options).run()
    summary = run.summary
    assert (summary.lost_forward, summary.lost_return, summary.lost_at_end) == expected
    assert (
        ("loss_direction_unknown" in run.warnings)
        == (run.metric.value is None)
        == (None in expected)
    )


def test_a_slow_reflector_is_taken_out_of_the_round_trip_and_shown():
    summary = Scripted(1, only({}), only({}), holding_ms=80).run().summary
    assert (summary.round_trip.max_s, summary.holding.median_s) == (0.01, 0.08)


@pytest.mark.parametrize(
    ("clock", "warning"),
    [(ClockState(False, 10**9), "clocks_not_synchronised"), (SYNCHRONISED, "clocks_disagree")],
)
def test_clocks_that_disagree_spoil_only_one_way_delay(clock, warning):
    def run(key):
        return Scripted(
            key, lambda at: 5 + at % 2, only({}), ahead_ms=lambda _: -7000, clock=clock
        ).run()

    one_way = run(14)
    assert (one_way.metric.value, one_way.metric.reliable) == (-6.995, False)
    assert one_way.warnings == [warning]
    assert [(each.metric.value, each.warnings) for each in (run(1), run(3))] == [
        (0.011, []),
        (0.001, []),
    ]


def test_timing_error_holds_both_clocks_only_when_both_are_known():
    summary = Scripted(12, only({})).run().summary
    assert (summary.timing.own_clock_error_s, summary.timing.peer_clock_error_s) == (
        0.001,
        0.00100708,
    )


@pytest.mark.parametrize("step_ms", [-40, 40])
def test_a_clock_step_marks_the_variation_unreliable(step_ms):
    run = Scripted(3, only({}), only({}), ahead_ms=lambda at: step_ms * (at > 20)).run()
    assert (run.metric.reliable, run.warnings) == (False, ["clock_step"])


def test_an_error_code_is_timed_apart_and_is_no_loss():
    run = Scripted(
        "draft-6", only({1: 900, 2: None}), rcode=only({1: 2, 3: 3}, 0), seconds=10
    ).run()
    codes = [(code.name, code.round_trip.max_s) for code in run.summary.response_codes]
    assert codes == [("NOERROR", 0.005), ("SERVFAIL", 0.9), ("NXDOMAIN", 0.005)]
    assert (run.metric.value, run.summary.lost, run.warnings) == (0.005, 1, ["error_codes"])
    assert [each.rcode for each in run.metric.raw[:4]] == [0, 2, None, 3]


@pytest.mark.parametrize("key", [17, 11, 21])
def test_summaries_without_an_end_have_no_gap_and_share_no_probe(key):
    run = Scripted(key, lambda at: None if at % 7 == 3 else 30, seconds=0.5, endless=True).run(60)
    summaries = run.summaries
    assert len(summaries) > 115
    assert all(before.ended_at == after.started_at for before, after in pairwise(summaries))
    sequences = [each.sequence for summary in summaries for each in summary.singletons]
    assert (
        len(set(sequences))
        == len(sequences)
        == len(run.sent_ns) - sum(each.unresolved for each in summaries)
    )
    for summary in summaries:
        assert all(
            summary.started_at <= each.time < summary.ended_at for each in summary.singletons
        )
        assert summary.lost_return in (0, None)


def test_a_run_without_an_end_keeps_a_bounded_number_of_probes():
    run = Scripted(1, only({}), endless=True, changes={"interval_s": 0.001}).run(9)
    held = [value for value in vars(run.stream).values() if hasattr(value, "__len__")]
    assert len(run.sent_ns) > 8000
    assert sum(map(len, held)) <= 4096 + 11  # those remembered, and 10 ms of them on their way


def test_a_dns_query_is_the_entrys():
    _, query = DnsCodec(question("example.com", "A"), Random(1)).request(0, 0)
    assert query[2:].hex() == "01000001000000000000076578616d706c6503636f6d0000010001"


@pytest.mark.parametrize(
    ("change", "counts"),
    [
        (lambda reply: reply.replace(b"example", b"EXAMPLE"), True),
        (lambda reply: reply[:2] + b"\x83" + reply[3:], True),  # truncated
        (lambda reply: reply[:3] + b"\x81" + bytes(8), True),  # an error without the question
        (lambda reply: reply.replace(b"example", b"another"), False),
        (lambda reply: reply[:2] + b"\x01" + reply[3:], False),  # a query
    ],
)
def test_what_counts_as_an_answer(change, counts):
    codec = DnsCodec(question("example.com", "A"), Random(1))
    _, query = codec.request(0, 0)
    assert bool(codec.reply(change(query[:2] + b"\x81\x80" + query[4:]), 0)) == counts


CODECS = [
    EchoCodec(),
    IcmpCodec(32, Random(1), False, 7, True),
    DnsCodec(question("example.com", "A"), Random(1)),
    StampCodec(100, None, Random(1), SYNCHRONISED),
    StampCodec(112, b"k", Random(1), SYNCHRONISED),
]


@given(st.sampled_from(CODECS), st.binary(max_size=130))
def test_any_bytes_are_a_reply_or_nothing(codec, datagram):
    reply = codec.reply(datagram, 10**18)
    assert reply is None or reply.key >= 0


def test_a_probe_that_reaches_the_reflector_late_counts_once():
    summary = Scripted(17, only({3: 3100}), only({9: None, 47: None})).run().summary
    assert (summary.late, summary.lost_forward, summary.lost_return) == (1, 1, 2)


def test_reordering_across_a_summarys_edge_gives_no_wrong_direction():
    run = Scripted(17, only({7: None, 49: 35}), only({60: None}), endless=True, stateful=True).run(
        6
    )
    assert [summary.lost_forward for summary in run.summaries[:3]] == [None, None, 0]


def test_an_outage_across_summaries_gets_its_direction_from_the_next_reply():
    run = Scripted(17, lambda at: None if 40 <= at < 120 else 5, endless=True, stateful=True).run(8)
    assert [summary.lost_forward for summary in run.summaries[:4]] == [10, 50, 20, 0]


def test_a_step_of_our_own_clock_is_no_delay_variation():
    run = Scripted(3, only({}, 25), only({}, 25))
    steady = run.now
    run.now = lambda: Now(run.now_ns, steady().wall_ns + 20 * MS * (len(run.sent_ns) > 20))
    assert (run.run().metric.reliable, run.warnings) == (False, ["clock_step"])


def test_a_host_that_stalls_sends_no_long_burst_and_loses_the_name():
    run = Scripted(1, only({}), seconds=4)
    run.now_ns = 3500 * MS
    assert (run.run().sent_ns.count(3500 * MS) <= 51, run.metric.custom) == (True, True)
    assert "off schedule" in run.metric.deviations[0]
