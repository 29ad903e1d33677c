"""The bottleneck's place, held against the truth of simulated paths."""

from random import Random

import pytest

from pathgauge.metrics.trace.locator import UPSTREAM_PROBE_BYTES
from tests.rigs.hops import HopPath, clean_routers, row


def span(where):
    return where and (where.after_hop, where.by_hop)


@pytest.mark.parametrize("queue_ms", [10, 60, 700])
def test_a_queue_on_any_link_is_placed_on_it(direction, queue_ms):
    for link in range(1, 7):
        # A short delay that only the target shows may be its own.
        expected = None if (direction, link, queue_ms) == ("down", 6, 10) else (link - 1, link)
        assert span(HopPath(row(6)).locate(direction, {link: queue_ms})) == expected


def test_on_seeded_paths_a_queue_is_mostly_found_and_never_misplaced(direction):
    located = 0
    for seed in range(300):
        rng = Random(seed)
        routers = clean_routers(rng)
        link, queue_ms = rng.randint(1, len(routers)), rng.choice([8, 30, 80, 400])
        if where := HopPath(routers, seed).locate(direction, {link: queue_ms}):
            assert where.after_hop < link <= where.by_hop, seed
            located += 1
    assert located >= 240


def test_two_queues_give_a_span_that_covers_both(direction):
    assert span(HopPath(row(6)).locate(direction, {2: 40, 4: 40})) == (1, 4)


def test_flow_queueing_hides_only_a_downstream_queue(direction):
    routers = row(6)
    getattr(routers[2], direction).is_fair = True
    found = span(HopPath(routers).locate(direction, {3: 50}))
    assert found == {"up": (2, 3), "down": None}[direction]


def test_without_a_queue_no_probe_goes_beside_the_load(direction):
    path = HopPath(row(6))
    assert (path.locate(direction, {}), len(path.sent)) == (None, 18)


@pytest.mark.parametrize("mbps", [0.5, 2, 100])
def test_the_probes_are_a_tiny_share_of_the_load_and_stop_short_of_the_server(mbps):
    path = HopPath(row(6))
    path.locate("up", {2: 60}, duration_s=20, mbps=mbps)
    beside = path.sent[18:]
    assert {each.hop for each in beside} == {1, 2, 3, 4, 5}
    assert (len(beside) - 5) * UPSTREAM_PROBE_BYTES <= 0.003 * mbps * 125_000 * 20
