"""The two commands, on loopback."""

import asyncio
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
from msgspec.structs import replace

import pathgauge
from pathgauge.net.journal import Journal
from tests.rigs.processes import KEY, wait_for

CAPACITY = "/probe?target=a&module=capacity"


def target(server, duration_s=1):
    return f"""
        [targets.a]
        host = "{server.address}"
        capacity = {{direction = "down", duration_s = {duration_s}, max_bandwidth_mbps = 5}}
    """


def test_the_quality_module(local, export, get, lint):
    server = local.serve()
    options = "duration_s = 15, max_bandwidth_mbps = 2"
    exporter = export(f'[targets.a]\nhost = "{server.address}"\nquality = {{{options}}}')
    page = get(exporter.address, "/probe?target=a&module=quality")
    assert len(page("pathgauge_quality_score")) == 4 and lint(page.text) == (0, "")
    assert page("pathgauge_quality_lower_bound", phase="both") == [1]
    assert page("pathgauge_warning_info", code="not_filled") == [1]


def test_the_trace_module(export, get, lint):
    exporter = export('[targets.a]\nhost = "127.0.0.1"\ntrace = {duration_s = 1}')
    page = get(exporter.address, "/probe?target=a&module=trace")
    assert page("probe_success") == page("pathgauge_trace_reached") == [1]
    assert len(page("pathgauge_trace_hop_round_trip_seconds", hop="1")) == 1
    assert lint(page.text) == (0, "")


def metrics_address(server):
    return server.events("metrics")[0]["address"]


@pytest.mark.timed
def test_two_scrapes_share_a_test_whose_cap_makes_a_lower_bound(local, export, get, lint):
    server = local.serve("--metrics-port", 0)
    exporter = export(target(server, 2))
    with ThreadPoolExecutor() as pool:
        pages = list(pool.map(lambda _: get(exporter.address, CAPACITY, 25), range(2)))
    pages.append(get(exporter.address, CAPACITY))
    for page in pages:
        assert page("probe_success") == [1]
        assert page("pathgauge_capacity_bytes_per_second") == []
        [bound] = page("pathgauge_capacity_lower_bound_bytes_per_second", direction="down")
        assert bound == pytest.approx(5e6 / 8, rel=0.3)
    assert pages[2]("pathgauge_result_age_seconds") > pages[0]("pathgauge_result_age_seconds")

    logged = server.wait_for_event("test")["result"]
    own, served = (get(each, "/metrics") for each in (exporter.address, metrics_address(server)))
    assert own("pathgauge_exporter_runs_total", module="capacity", outcome="ok") == [1]
    assert sum(served("pathgauge_server_tests_total")) == 1
    assert served("pathgauge_server_tests_total", direction="down", outcome="ok") == [1]
    assert served("pathgauge_server_load_bytes_total") == [logged["ip_bytes"], 0]
    assert served("pathgauge_server_bandwidth_reserved_bytes_per_second") == [0, 0]
    for page in (pages[0], own, served):
        assert lint(page.text) == (0, "")
        assert KEY not in page.text + exporter.stderr


def test_a_long_test_is_pending_holds_probes_back_and_ends_on_sigterm(local, export, get):
    server = local.serve("--metrics-port", 0)
    exporter = export(target(server, 60))
    for path in (CAPACITY, "/probe?target=a&module=latency"):
        page = get(exporter.address, path, 0.2)
        assert page("probe_success") == [0]
        assert page("pathgauge_failure_info", cause="pending") == [1]

    def served():
        return get(metrics_address(server), "/metrics")

    wait_for(lambda: sum(served()("pathgauge_server_load_bytes_total")), what="bytes mid-test")
    page = served()
    assert page("pathgauge_server_tests_running") == [1]
    assert page("pathgauge_server_bandwidth_reserved_bytes_per_second") == [5e6 / 8, 0]
    assert sum(page("pathgauge_server_dropped_datagrams_total")) == 0  # no latency probe came
    exporter.signal(signal.SIGTERM)
    assert (exporter.wait(10).code, exporter.stderr.splitlines()[1:]) == (0, ["Stopped"])
    assert server.wait_for_event("test")["cause"] is None  # told to stop, and not left to time out
    server.signal(signal.SIGTERM)
    assert (server.wait(10).code, server.stderr) == (0, "")


def test_a_failure_has_a_cause_and_a_caller_cannot_choose_the_host(local, export, get, lint):
    server = local.serve("--max-bandwidth", 1, "--metrics-port", 0)
    odd = 'a"} 1 \\ <b>é'
    exporter = export(target(server) + target(server).replace("targets.a", f"targets.'{odd}'"))
    for path, status in (
        (f"/probe?target={server.address}&module=capacity", 404),
        (f"{CAPACITY}&host={server.address}", 400),
        (f"{CAPACITY}&target=a", 400),
        ("/probe?target=a", 400),
        ("/probe?target=a&module=dns", 404),
    ):
        assert get(exporter.address, path).status == status
    for _ in range(2):
        page = get(exporter.address, f"/probe?target={quote(odd)}&module=capacity")
        assert page("probe_success") == [0]
        assert page("pathgauge_failure_info", cause="bandwidth_exceeded") == [1]
        assert "pathgauge_capacity" not in page.text
    own = get(exporter.address, "/metrics")
    assert sum(own("pathgauge_exporter_runs_total", target=odd, outcome="failed")) == 1
    assert lint(own.text) == lint(page.text) == (0, "")
    served = get(metrics_address(server), "/metrics")
    assert served("pathgauge_server_refusals_total", cause="max_bandwidth") == [1]


def test_every_dropped_datagram_counts_though_the_log_sums_them_up(local, get):
    server = local.serve("--metrics-port", 0, "--reflect", "--reflect-port", 0)
    assert metrics_address(server).startswith("127.0.0.1:")
    reflector = server.events("reflecting")[0]["addresses"][0]
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for address in [reflector] + [server.address] * 50:
            sock.sendto(b"junk", ("127.0.0.1", int(address.rpartition(":")[2])))

    def drops():
        page = get(metrics_address(server), "/metrics")
        return [
            sum(page(f"pathgauge_{of}_dropped_datagrams_total")) for of in ("server", "reflector")
        ]

    assert wait_for(lambda: drops() == [50, 1])


def test_refusals_past_the_logs_limit_still_count_as_refusals():
    async def refuse():
        journal = Journal(None)
        for _ in range(1000):
            journal.refused("client", "max_tests", "")
        return journal.refusals, journal.drops

    assert asyncio.run(refuse()) == ({"max_tests": 1000}, {})


def test_latency_is_in_base_units_and_an_unreliable_figure_is_left_out(as_page, lint):
    from pathgauge.output.prometheus.probe_metrics import probe_page

    with pathgauge.Reflector(bind="127.0.0.1", port=0, key=KEY) as reflector:
        report = pathgauge.measure_latency(
            reflector.addresses[0], key=KEY, duration_s=0.2, metrics=[1, 2, 3, 13, 17]
        )
    trip, loss, variation, one_way, _ = metrics = list(report.metrics)
    metrics[1:4] = replace(loss, value=5.0), variation, replace(one_way, reliable=False)
    page = as_page(probe_page(replace(report, metrics=metrics), 0, False))
    assert page("pathgauge_round_trip_seconds", entry="1", custom="true") == [trip.value]
    assert page("pathgauge_round_trip_loss_ratio") == [0.05]
    assert page("pathgauge_delay_variation_seconds", custom="false") == [variation.value]
    assert page("pathgauge_downstream_delay_variation_seconds") == [variation.downstream_value]
    assert page("pathgauge_entry_info", entry="1", deviations="payload_bytes is 112, not 100")
    assert page("pathgauge_one_way_delay_seconds") == []
    assert page("pathgauge_entry_reliable", entry="13") == [0]
    assert lint(page.text) == (0, "")

    with pytest.raises(pathgauge.MeasurementError) as failed:
        pathgauge.measure_latency(
            reflector.addresses[0], metrics=[6], interval_s=3600, duration_s=0.01
        )
    nothing_sent = failed.value.report
    assert as_page(probe_page(nothing_sent, 0, False))("pathgauge_failure_info", cause="no_samples")
