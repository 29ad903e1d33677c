"""The counts of a server, and of the exporter itself, as Prometheus metrics."""

from collections.abc import Mapping

from prometheus_client import PROCESS_COLLECTOR, generate_latest

from pathgauge._version import __version__
from pathgauge.metrics.capacity.server_events import ServerCounts
from pathgauge.output.prometheus.exposition import Page, bytes_per_s

MEANINGS = {
    "pathgauge_build_info": "The version of pathgauge.",
    "pathgauge_exporter_runs_total": "Measurements that have ended.",
    "pathgauge_exporter_load_bytes_total": "IP bytes of load in capacity tests that have ended.",
    "pathgauge_server_tests_total": "Tests that have ended. The outcome is ok, or else the cause.",
    "pathgauge_server_tests_running": "Tests that hold a place now.",
    "pathgauge_server_tests_limit": "The most tests at one time.",
    "pathgauge_server_refusals_total": "Requests that were refused, or never activated.",
    "pathgauge_server_dropped_datagrams_total": "Datagrams on the control port left unanswered.",
    "pathgauge_server_load_bytes_total": "IP bytes of load, sent (down) and received (up).",
    "pathgauge_server_bandwidth_reserved_bytes_per_second": (
        "Held by running tests. A test without a stated bandwidth holds none."
    ),
    "pathgauge_server_bandwidth_limit_bytes_per_second": "What each direction has to share out.",
    "pathgauge_reflector_dropped_datagrams_total": "Probes left unanswered, up to 10 s late.",
}
# These start from 0, since increase() misses the first step of a series that was not there.
_USUAL_OUTCOMES = (None, "peer_lost", "bandwidth_overrun")
_USUAL_REFUSALS = (
    "max_tests",
    "max_tests_per_source",
    "max_bandwidth",
    "key_bandwidth",
    "bandwidth_required",
    "no_port",
    "clock_skew",
    "not_activated",
)
_USUAL_DROPS = ("not_a_setup_request", "no_key", "unknown_key", "bad_digest", "key_out_of_lifetime")


def _with_process(page: Page) -> bytes:
    page.add("pathgauge_build_info", 1, version=__version__)
    return page.to_bytes() + generate_latest(PROCESS_COLLECTOR)


def exporter_page(
    runs: Mapping[tuple[str, str, bool], int], load_bytes: Mapping[str, int]
) -> bytes:
    page = Page(MEANINGS)
    for (target, module, ok), count in runs.items():
        labels = {"target": target, "module": module, "outcome": "ok" if ok else "failed"}
        page.add("pathgauge_exporter_runs_total", count, **labels)
    for target, count in load_bytes.items():
        page.add("pathgauge_exporter_load_bytes_total", count, target=target)
    return _with_process(page)


def server_page(counts: ServerCounts, reflector_drops: dict[str, int]) -> bytes:
    page = Page(MEANINGS)
    for direction, ip_bytes in counts.ip_bytes.items():
        page.add("pathgauge_server_load_bytes_total", ip_bytes, direction=direction)
    for direction, mbps in counts.reserved_mbps.items():
        name = "pathgauge_server_bandwidth_reserved_bytes_per_second"
        page.add(name, bytes_per_s(mbps), direction=direction)
    usual = {(direction, cause): 0 for direction in counts.ip_bytes for cause in _USUAL_OUTCOMES}
    for (direction, cause), count in (usual | counts.tests).items():
        page.add("pathgauge_server_tests_total", count, direction=direction, outcome=cause or "ok")
    for name, by_cause in (
        ("server_refusals", dict.fromkeys(_USUAL_REFUSALS, 0) | counts.refusals),
        ("server_dropped_datagrams", dict.fromkeys(_USUAL_DROPS, 0) | counts.drops),
        ("reflector_dropped_datagrams", reflector_drops),
    ):
        for cause, count in by_cause.items():
            page.add(f"pathgauge_{name}_total", count, cause=cause)
    page.add("pathgauge_server_tests_running", counts.running_tests)
    page.add("pathgauge_server_tests_limit", counts.max_tests)
    limit = bytes_per_s(counts.max_bandwidth_mbps)
    page.add("pathgauge_server_bandwidth_limit_bytes_per_second", limit)
    return _with_process(page)
