"""How the two ends agree on the tracking search, with no code point of its own."""

import pytest

from pathgauge.protocols.udpstp import tracking_request
from pathgauge.protocols.udpstp.server.policy import Policy
from tests.rigs.simulation import TRACKING, Path, Simulation

ASKING = {
    "default": TRACKING,
    "start rate": {"algorithm": "tracking", "start_rate_mbps": 2},
    "fixed threshold": {"algorithm": "tracking"},
}
ALGORITHM_AT, STEP_ROWS_AT = 26, 19  # in an Activation PDU (RFC 9946 §7.1)


def run(**options):
    return Simulation("down", Path(3), duration_s=1, **options).run()


def activation_of(end):
    [datagram] = [sent for _, kind, sent in end.sent if kind == "activation"]
    return datagram


@pytest.mark.parametrize("wire", ["rfc9946", "11", "draft19"])
@pytest.mark.parametrize("name", ASKING)
def test_both_ends_name_the_tracking_search(name, wire):
    test = run(wire=wire, policy=Policy(wires=(wire,)), **ASKING[name])
    result, served = test.result(), test.server.machine.record.settings
    assert result.granted.algorithm == served.algorithm == "tracking"
    assert result.granted.adaptive_sequence_errors == (name == "default")
    assert served.adaptive_sequence_errors == (name == "default")
    assert "parameters_changed" not in [each.code for each in result.warnings]


@pytest.mark.parametrize(("quick", "code_point"), [(False, 0), (True, 1)])
def test_only_registered_code_points_cross_the_wire(quick, code_point):
    test = run(quick=quick, **TRACKING)
    assert [activation_of(end)[ALGORITHM_AT] for end in (test.client, test.server)] == [
        code_point
    ] * 2


@pytest.mark.parametrize(("quick", "algorithm"), [(False, "b"), (True, "c")])
def test_a_server_without_it_runs_b_or_c_and_the_result_says_so(monkeypatch, quick, algorithm):
    monkeypatch.setattr(tracking_request, "asks_for_tracking", lambda _: False)
    result = run(quick=quick, **TRACKING).result()
    assert (result.asked.algorithm, result.granted.algorithm) == ("tracking", algorithm)
    assert "parameters_changed" not in [each.code for each in result.warnings]


@pytest.mark.parametrize("algorithm", ["b", "c"])
@pytest.mark.parametrize("step_rows", [10, 253, 254, 255])
def test_b_and_c_keep_their_meaning_unless_the_operator_chooses(algorithm, step_rows):
    def granted(**policy):
        policy = Policy(allow_fixed_rate=True, **policy)
        return run(algorithm=algorithm, fast_step_rows=step_rows, policy=policy).result().granted

    assert granted().algorithm == algorithm
    assert granted(algorithm="tracking").algorithm == "tracking"


def test_a_fixed_rate_stays_fixed_on_a_tracking_server():
    test = run(rate_mbps=2, policy=Policy(allow_fixed_rate=True, algorithm="tracking"))
    assert test.result().capacity_mbps == pytest.approx(2, rel=0.01)
    assert activation_of(test.server)[STEP_ROWS_AT] == 10
