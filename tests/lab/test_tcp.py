"""Passive TCP figures of real transfers, against what the link did."""

import pytest

from pathgauge import analyze_tcp
from tests.rigs.transfers import download


@pytest.mark.timed
@pytest.mark.parametrize(
    ("link", "control", "is_lossy"),
    [
        ("loss=3", "cubic", True),
        ("queue=5", "reno", True),
        ("skew=5,queue=5000", "cubic", False),
        pytest.param("loss=10", "bbr", True, marks=pytest.mark.exhaustive),
    ],
)
def test_a_capture_at_either_end_shows_the_link(lab, need, tmp_path, link, control, is_lossy):
    need("tcpdump")
    done = download(tmp_path, f"rate=20,delay=10,{link}", "rate=100,delay=10", 2_000_000, control)
    assert bool(done.dropped) == is_lossy
    for path, side in ((done.at_client, "destination_side"), (done.at_server, "source_side")):
        [found] = analyze_tcp(path).connections
        assert found.round_trip.min_s == pytest.approx(done.least_ping_s, abs=0.001)
        # A capture at the receiver cannot show the loss of the very last segments.
        assert found.lost == pytest.approx(done.dropped, rel=0.05, abs=is_lossy)
        assert (getattr(found, side).lost, found.warnings) == (found.lost, [])
        assert getattr(found, side).round_trip.min_s > 0.02
