"""A trace's conclusions, held against the truth of simulated paths."""

from collections import Counter
from itertools import pairwise
from random import Random

import pytest

from pathgauge.metrics.trace.places import MAX_HOPS
from pathgauge.metrics.trace.tracer import Tracer
from tests.rigs.hops import HopPath, row, seeded_path


def spans(found):
    return [(each.what, each.after_hop, each.by_hop) for each in found.findings]


def score(seeds, duration_s):
    counts = Counter()
    for seed in seeds:
        path, faults = seeded_path(seed)
        findings = path.trace(duration_s).findings
        assert faults or not findings, seed
        for each in findings:
            links = [fault.link for fault in faults if fault.what == each.what]
            is_placed = links and (not each.by_hop or each.after_hop < links[0] <= each.by_hop)
            counts.update(findings=1, wrong=not is_placed)
        for fault in faults:
            is_located = any(each.what == fault.what and each.by_hop for each in findings)
            counts.update(large=fault.is_large, located=fault.is_large and is_located)
    return counts


def test_faults_on_seeded_paths_are_found_and_hardly_ever_misplaced():
    counts = score(range(500), 40)
    assert counts["wrong"] <= 0.01 * counts["findings"]
    assert counts["located"] >= 0.9 * counts["large"] > 200


def test_a_quick_look_misplaces_no_more():
    counts = score(range(500), 0)
    assert counts["wrong"] <= 0.01 * counts["findings"] and counts["findings"] > 100


def test_a_quarter_lost_on_one_link_is_placed_within_two(direction):
    """By chance, about one run in a hundred loses too little to narrow it down."""
    narrow = 0
    for seed in range(120):
        routers, link = row(6), seed % 6 + 1
        getattr(routers[link - 1], direction).loss = 0.25
        found = spans(HopPath(routers, seed).trace())
        assert all(after < link <= by for _, after, by in found)
        narrow += len(found) == 1 and found[0][2] - found[0][1] <= 2
    assert narrow >= 0.98 * 120


@pytest.mark.parametrize(
    ("habit", "remark"),
    [
        ({"per_s": 0.5, "burst": 1}, "limits_answers"),
        ({"withholds": 0.5}, "limits_answers"),
        ({"others_per_s": 1}, "limits_answers"),
        ({"slow_ms": (80, 300)}, "answers_slowly"),
        ({"is_silent": True}, "silent"),
        ({"tunnel_end": 5}, "in_tunnel"),
    ],
)
def test_a_routers_habit_is_labelled_and_is_no_finding(habit, remark):
    routers = row(6)
    vars(routers[2]).update(habit)
    found = HopPath(routers).trace()
    assert [each.remarks for each in found.hops] == [[], [], [remark], [], [], []]
    assert not found.findings and not any(each.loss_ratio for each in found.hops)


@pytest.mark.parametrize("duration_s", [0, 40])
def test_routers_whose_answers_another_tracer_uses_up_give_no_finding(duration_s):
    for seed in range(40):
        routers = row(6, others_per_s=seed / 20, tokens=seed % 7)
        assert not HopPath(routers, seed).trace(duration_s).findings


def test_a_delay_within_a_tunnel_is_not_put_at_its_entrance():
    routers = row(8)
    routers[2].tunnel_end = routers[3].tunnel_end = routers[4].tunnel_end = 6
    routers[4].up.delay_ms = 60
    assert spans(HopPath(routers).trace()) == [("delay", 2, 6)]


def test_two_lossy_links_are_two_findings():
    routers = row(10, per_s=1000)
    routers[1].up.loss, routers[6].up.loss = 0.15, 0.6
    first, second = HopPath(routers).trace(120).findings
    assert first.after_hop < 2 <= first.by_hop <= second.after_hop < 7 <= second.by_hop
    assert (first.loss_ratio, second.loss_ratio) == pytest.approx((0.15, 0.6), abs=0.08)


@pytest.mark.parametrize(("home_hops", "segment"), [(0, "beyond"), (1, "access"), (2, "home")])
def test_the_segment_follows_the_number_of_routers_at_home(home_hops, segment):
    routers = row(6)
    routers[1].down.delay_ms = 40
    assert [each.segment for each in HopPath(routers).trace(0, home_hops).findings] == [segment]


def test_routers_that_quote_no_payload_are_found_beside_a_silent_one():
    routers = row(6, is_terse=True)
    routers[2].is_silent = True
    found = HopPath(routers).trace(10)
    assert [each.address for each in found.hops] == [
        None if each.is_silent else each.address for each in routers
    ]


def test_nothing_is_located_behind_a_route_that_changes():
    routers = row(6)
    routers[3].up.delay_ms = 50
    routers[1].up.is_cut = lambda at_s: vars(routers[1]).update(address=f"10.9.{at_s > 120:d}.1")
    found = HopPath(routers).trace()
    assert spans(found) == [("delay", None, None)]
    assert [each.code for each in found.warnings] == ["route_changed"]


def test_a_quick_look_keeps_within_the_routers_burst_and_takes_little_time():
    path = HopPath(row(6))
    found = path.trace(0)
    assert [(each.sent, each.answered) for each in found.hops] == [(7, 7)] * 6
    assert path.now_s - path.sent[0].sent_s < 1.3 and found.detectable_loss_ratio is None


def test_the_probes_keep_to_their_stated_rate_and_reach():
    path = HopPath(row(50, per_s=1000))
    path.trace(60)
    assert max(each.hop for each in path.sent) == MAX_HOPS
    assert len(path.sent) <= MAX_HOPS * (7 + 60)
    in_rounds = [each.sent_s for each in path.sent if each.round]
    assert min(b - a for a, b in pairwise(in_rounds)) > 0.00099


def test_late_and_repeated_answers_are_counted_and_left_out():
    routers = row(3)
    routers[1].slow_ms = 3500, 3500
    path = HopPath(routers)
    tracer = path.run(Tracer(path.now_s, 20, Random(0)))
    tracer.on_answer(tracer.hops()[0].answers[0])
    ignored = tracer.ledger.ignored
    assert (ignored.late > 3, ignored.foreign, tracer.hops()[1].answers) == (True, 1, [])
