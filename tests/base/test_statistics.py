from fractions import Fraction

import pytest

from pathgauge.base.statistics import percentile
from pathgauge.output.page.figures import Figure, Figures


@pytest.mark.parametrize("percent", ["0", "2.5", "5", "50", "95", "97.5", "99.9", "100"])
def test_a_percentile_is_the_least_sample_with_that_share_at_or_under_it(percent):
    for count in [*range(1, 130), 1000, 2000, 3000]:
        samples = range(1, count + 1)
        wanted = next(each for each in samples if Fraction(100 * each, count) >= Fraction(percent))
        assert percentile(samples, float(percent)) == wanted
        assert Figures(map(Figure, samples)).quantile(float(percent) / 100) == Figure(wanted)
