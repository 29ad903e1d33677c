"""`varying` and `burst` are given to the links that deserve them, and to no steady one."""

import random
from itertools import product

import pytest
from msgspec.structs import replace

from tests.rigs.links import Link
from tests.rigs.matrices import exhaustive
from tests.rigs.simulation import TRACKING, Path, Simulation


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize(
    "case", [(16, 6), (16, 7), (24, 6), *exhaustive(*product((8, 16, 25), range(8, 16)))], ids=str
)
def test_a_steady_link_that_sends_in_slots_gets_no_warning(case):
    slot_ms, seed = case
    link = Link(6, 120, 2, slot_ms=slot_ms, seed=seed)
    result = Simulation(("down", "up")[seed % 2], link, **TRACKING).run().result()
    assert (codes(result), result.sustained_mbps) == ([], pytest.approx(6, rel=0.005))


@pytest.mark.parametrize("slot_ms", [0, 16])
def test_slots_do_not_hide_a_rate_that_varies_by_a_few_percent(direction, slot_ms):
    by_second = [6, 6, 6.2, 6.25, 5.9, 5.8, 6.1, 5.85, 6, 6.2, 6]
    link = Link([mbps for mbps in by_second for _ in range(1000)], 120, 2, slot_ms=slot_ms)
    assert codes(Simulation(direction, link, **TRACKING).run().result()) == ["varying"]


@pytest.mark.parametrize("lean", [0.97, 1])
def test_seconds_that_agree_are_not_called_varying_however_coarse_the_reports(lean):
    test, chance = Simulation("up", Path(3.46, 400), **TRACKING).run(), random.Random(1)
    trials = test.client.machine.record.trials
    for at in range(0, len(trials), 10):
        factor = lean * chance.uniform(0.95, 1.05)
        trials[at : at + 10] = [
            replace(each, ip_bytes=round(each.ip_bytes * factor)) for each in trials[at : at + 10]
        ]
    result = test.result()
    assert (codes(result), result.capacity_mbps) == ([], pytest.approx(3.46, rel=0.005))
