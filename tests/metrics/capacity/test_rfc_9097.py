"""Requirements of RFC 9097 that no other test shows. docs/conformance.md maps them."""

from datetime import timedelta

import pytest
from msgspec.structs import replace

from pathgauge.metrics.capacity.analysis.caveats import WANTED_BUFFER_BYTES
from pathgauge.metrics.capacity.analysis.summary import PhaseRecord, summarize
from pathgauge.metrics.capacity.analysis.verification import Target
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.output.capacity.text import summary_lines
from pathgauge.protocols.udpstp.server.policy import Policy
from tests.rigs.simulation import Path, Simulation, kind_of

OPERATOR = Policy(allow_fixed_rate=True)


def steady(direction, mbps, path=None, **options):
    options = {"policy": OPERATOR, "rate_mbps": mbps, "duration_s": 2} | options
    return Simulation(direction, path or Path(), **options)


def printed(*results):
    """The verbose report, with single spaces."""
    report = CapacityReport(ok=True, started_at=results[0].started_at, results=list(results))
    return [" ".join(line.split()) for line in summary_lines(report, verbose=True)]


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.fixture(scope="module")
def stepped():
    path = Path(lambda at_s: 4 if at_s < 3 else 8, delay_ms=5)
    return Simulation("down", path, duration_s=7).run().result()


def test_sub_intervals_are_equal_and_count_ip_bits(direction):
    found = steady(direction, 4, sub_interval_ms=500).run().result().sub_intervals
    assert [each.from_s for each in found] == [0, 0.5, 1, 1.5]
    for each in found:
        assert each.duration_s == pytest.approx(0.5, abs=0.003)  # one packet's time
        megabits = each.datagrams * 1250 * 8 / 1e6
        assert each.mbps == pytest.approx(megabits / each.duration_s, abs=0.0001)


def test_a_qualified_sub_interval_meets_every_criterion(direction):
    def qualifies(**criteria):
        test = steady(direction, 4, Path(loss=0.05, delay_ms=10), **criteria)
        return test.run().result().qualified_mbps is not None

    assert qualifies(max_loss_ratio=0.1, max_delay_ms=30)
    assert not qualifies(max_loss_ratio=0.1, max_delay_ms=15)
    assert not qualifies(max_delay_ms=30)


def test_the_maximum_comes_with_its_time_loss_and_round_trips(stepped):
    peak = stepped.at_maximum
    assert (peak in stepped.sub_intervals, peak.from_s >= 3) == (True, True)
    assert stepped.maximum_at == stepped.started_at + timedelta(seconds=peak.from_s)
    assert stepped.maximum_at.utcoffset() is not None
    figures = f"8.00 {peak.loss_ratio:.4f} {peak.rtt_min_ms:.0f} {peak.rtt_max_ms:.0f}"
    assert f"down search maximum 1 {figures}" in printed(stepped)
    assert f"{peak.from_s:g} {figures} 0 0" in printed(stepped)


def test_the_table_has_a_row_for_each_mode_and_each_phase(stepped):
    check = steady("down", 7, Path(delay_ms=5)).run().result(target=Target(7, 8))
    lines = printed(stepped, check)
    change_s = stepped.modes[0].to_s
    assert "Phase Figure Flows Mbit/s Loss ratio RTT min ms RTT max ms" in lines
    assert "down verify maximum 1 7.00 0.0000 10 10" in lines
    for row in (f"down search 0-{change_s:g} s 1 4.00", f"down search {change_s:g}-7 s 1 8.00"):
        assert any(line.startswith(row) for line in lines)


def test_the_report_states_its_context_and_parameters(stepped):
    text = " ".join(printed(stepped))
    wanted = ["Started 2025-06-15T", "maximum at 2025-06-15T", "Valid;", "server S"]
    wanted += ["duration_s=7", "sub_interval_ms=1000", "feedback_interval_ms=50", "connections=1"]
    wanted += ["hop_limit=64", "timeout_s=1.0", "dscp=0", "random_payload=False"]
    assert [words for words in [*wanted, "max_loss_ratio=0.01"] if words not in text] == []


def test_the_senders_table_has_each_flow_and_their_sum():
    records = [steady("up", mbps).run().client.machine.record for mbps in (2, 4)]
    result = summarize(
        PhaseRecord(direction="up", engine="native", records=records, completed=True)
    )
    lines = printed(result)
    assert "Flow stn s Sender Mbit/s" in lines
    assert {"1 0.55 2.00", "2 0.55 4.00", "Agg 0.55 6.00"} <= set(lines)
    assert any(line.startswith("up search maximum 2 6.00") for line in lines)


def test_the_sender_runs_for_longer_than_the_receiver_measures(direction):
    test = steady(direction, 2, Path(delay_ms=50)).run()
    sent_s = [at_s for at_s, kind, header in test.sender.sent if kind == "load" and not header[2]]
    assert sum(each.duration_s for each in test.result().sub_intervals) == pytest.approx(2, 0.01)
    assert sent_s[-1] - sent_s[0] > 2


@pytest.mark.parametrize(
    ("buffer_bytes", "remedy"),
    [(212_992, "only 212992 bytes: set net.core.rmem_max"), (WANTED_BUFFER_BYTES, "--connections")],
)
def test_an_overflowing_socket_is_the_receivers_limit_and_names_the_remedy(buffer_bytes, remedy):
    def overflow(datagram, _):
        if kind_of(datagram) != "load" or int.from_bytes(datagram[4:8]) % 10:
            return datagram
        test.client.tally.note_drops(1)
        return None

    test = steady("down", 4, Path(tamper=overflow))
    test.client.machine.record.socket_buffer_bytes = buffer_bytes
    result = test.run().result()
    assert (result.limited_by, codes(result)) == ("receiver", ["local_drops"])
    assert (result.at_maximum.lost, result.at_maximum.local_drops) == (0, pytest.approx(40, abs=1))
    assert remedy in result.warnings[0].message
    assert result.flows[0].socket_buffer_bytes == buffer_bytes


def test_a_step_of_a_senders_wall_clock_gets_a_warning_and_is_no_delay():
    def step_back(datagram, at_s):
        if kind_of(datagram) != "load" or at_s < 1.5:
            return datagram
        return datagram[:20] + (int.from_bytes(datagram[20:24]) - 3).to_bytes(4) + datagram[24:]

    result = steady("down", 4, Path(tamper=step_back)).run().result()
    assert codes(result) == ["clock_step"]
    for each in result.sub_intervals:
        assert (each.mbps, each.delay_variation_max_ms < 1) == (pytest.approx(4, rel=0.01), True)


def test_a_test_of_one_second_is_a_lower_bound_and_states_its_data(direction):
    test = Simulation(direction, Path(), duration_s=1, fast_step_rows=1).run()
    result = test.result()
    assert (result.valid, result.limited_by) == (True, "ramp")
    assert result.ip_bytes == pytest.approx(1250 * len(test.sender.times("load")), rel=0.02)
    text = " ".join(printed(result))
    assert f"at least {result.capacity_mbps:.2f} Mbit/s" in text
    assert f"{result.ip_bytes / 1e6:.1f} MB of load" in text
    assert "at least" not in " ".join(printed(replace(result, limited_by="path")))


def test_a_marking_that_this_end_cannot_see_is_unknown():
    result = steady("up", 2, dscp=46).run().result()
    assert (result.flows[0].dscp_received, result.flows[0].ecn_received) == (None, None)
    assert (result.granted.dscp, codes(result)) == (46, ["dscp_not_checked"])
