import pytest

from pathgauge.metrics.capacity.rates import LAST_ROW, row_at_most, row_mbps, split_rate
from pathgauge.metrics.capacity.search import Feedback, Signal, judge, new_search
from pathgauge.metrics.capacity.settings import Parameters

SIGNALS = {"+": Signal.CLEAN, "=": Signal.HOLD, "-": Signal.CONGESTED}


def rows(reports, cap_mbps=None, **parameters):
    search = new_search(Parameters(**parameters), cap_mbps)
    return [search.step(SIGNALS[report]) or search.row for report in reports]


def test_the_table_has_the_steps_of_rfc_9097():
    table = [0.5, *range(1, 1001), *range(1100, 10_001, 100), *range(11_000, 100_001, 1000)]
    assert [row_mbps(row) for row in range(LAST_ROW + 1)] == table
    assert [row_at_most(mbps + 0.4) for mbps in table] == list(range(LAST_ROW + 1))


def test_a_rate_is_split_into_table_rates():
    assert split_rate(100, 3) == [33, 33, 34]
    assert split_rate(5000, 3) == [1600, 1700, 1700]


@pytest.mark.parametrize(
    ("lost", "delay_ms", "signal"),
    [(10, 29.9, "+"), (11, 0, "-"), (0, 30, "="), (0, 90, "="), (0, 90.1, "-"), (0, None, "=")],
)
def test_thresholds(lost, delay_ms, signal):
    assert judge(Feedback(lost, 99, delay_ms, 500), Parameters()) is SIGNALS[signal]
    by_round_trip = Parameters(one_way_delay=False, count_reordering=True)
    assert judge(Feedback(0, lost, 500, delay_ms), by_round_trip) is SIGNALS[signal]


def test_algorithm_b_follows_appendix_a():
    assert rows("+++++=---++-") == [10, 20, 30, 40, 50, 50, 49, 48, 18, 19, 20, 19]
    assert rows("+--+--+") == [10, 9, 8, 18, 17, 16, 26]  # not three in a row
    assert rows("++----") == [10, 20, 19, 18, 0, 0]
    assert rows("+++---", start_rate_mbps=990) == [1000, 1001, 1002, 1001, 1000, 999]
    assert rows("++", start_rate_mbps=100_000) == [LAST_ROW, LAST_ROW]


def test_algorithm_c_doubles_on_every_second_report_and_tries_again():
    assert rows("+" * 21, algorithm="c")[1::2] == [2, 4, 8, 16, 32, 64, 128, 256, 512, 1001]
    after_congestion = rows("---+++++", algorithm="c", start_rate_mbps=200)
    assert after_congestion == [199, 198, 168, 169, 170, 171, 171, 342]


def test_a_cap_and_a_fixed_rate_hold():
    assert rows("++++", cap_mbps=25) == [10, 20, 25, 25]
    assert rows("+----", rate_mbps=40) == [40] * 5
