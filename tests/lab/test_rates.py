"""Fixed rates, algorithm C and pacing, on a real path."""

import pytest

from tests.rigs.lab import SERVER


def test_a_fixed_rate_needs_the_operators_consent(lab):
    lab.server.serve()
    error = lab.client.fail(SERVER, "--rate", 5)
    assert (error["code"], "--allow-fixed-rate" in error["hint"]) == ("fixed_rate_refused", True)


@pytest.mark.load
@pytest.mark.timed
def test_a_fixed_rate_is_shared_among_connections(lab, direction):
    lab.server.serve("--allow-fixed-rate")
    shape = ("--rate", 10, "--connections", 3, "--duration", 3)
    [result] = lab.client.measure(SERVER, f"--{direction}", *shape)
    assert (result["granted"]["rate_mbps"], len(result["flows"])) == (10, 3)
    assert result["capacity_mbps"] == pytest.approx(10, rel=0.03)


@pytest.mark.load
@pytest.mark.timed
def test_algorithm_c_fills_a_path_that_b_would_still_be_climbing(lab, direction):
    lab.shape(120)
    lab.server.serve()
    shape = ("--algorithm", "c", "--fast-step", 2, "--duration", 2, "--sub-interval", "500ms")
    [result] = lab.client.measure(SERVER, f"--{direction}", *shape)
    assert result["capacity_mbps"] > 100  # B gains 2 rows a report: 80 Mbit/s in 2 s


@pytest.mark.load
def test_a_shallow_queue_sees_no_loss_well_below_capacity(lab):
    lab.shape(100, burst_bytes=2500, queue="limit 25000")
    lab.server.serve("--allow-fixed-rate")
    for result in lab.client.measure(SERVER, "--rate", 10, "--duration", 1):
        assert result["at_maximum"]["lost"] == 0
