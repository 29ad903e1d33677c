"""The files in deploy/, against the real programs that read them."""

import json
import re
import shlex
import shutil
import sys
import textwrap
import time
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import quote

import pytest

from pathgauge.output.kinds import KINDS
from pathgauge.services.exporter.config_file import read_config
from pathgauge.services.exporter.modules import MODULES, TARGET_OPTIONS
from tests.rigs.lab import SERVER, inside
from tests.rigs.processes import KEY, wait_for

ROOT = Path(__file__).parents[3]
DEPLOY = ROOT / "deploy"
INSTALLED = "/opt/pathgauge/bin/pathgauge"
# Beside the example's own, so that every kind of series appears.
MORE_TARGETS = f"""
[targets.capped]
host = "{SERVER}"
key_file = "pathgauge.key"
capacity = {{direction = "up", duration_s = 1, max_bandwidth_mbps = 2}}

[targets.refusing]
host = "{SERVER}"
dns = {{name = "elsewhere.test", duration_s = 1.5}}
"""


def names_in(text):
    return set(re.findall(r"\b(?:pathgauge|probe)_[a-z_]+", text))


def exported_names():
    from pathgauge.output.prometheus import probe_metrics, service_metrics

    views = (KINDS[module].metrics for module in MODULES)
    return {name for view in (probe_metrics, service_metrics, *views) for name in view.MEANINGS}


def edited(path, changes):
    text = path.read_text("utf-8")
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    return text


def unit_arguments(name, folder):
    text = edited(DEPLOY / f"systemd/pathgauge-{name}.service", {"/etc/pathgauge": str(folder)})
    return shlex.split(re.search(rf"(?m)^ExecStart={INSTALLED}(.*)", text.replace("\\\n", ""))[1])


def test_promtool_accepts_the_configuration_and_each_alert_passes_its_tests(local, need):
    folder = DEPLOY / "prometheus"
    for arguments in (
        ("check", "config", folder / "prometheus.yml"),  # and the rules that it names
        ("test", "rules", folder / "alerts_test.yml"),
    ):
        done = local.run(need("promtool"), *arguments)
        assert done.code == 0, done.stdout + done.stderr
    rules, tests = ((folder / name).read_text() for name in ("alerts.yml", "alerts_test.yml"))
    assert set(re.findall(r"alert: (\w+)", rules)) == set(re.findall(r"alertname: (\w+)", tests))
    pool = re.sub(r"record: .*", "", (folder / "pool.yml").read_text())
    assert names_in(rules + pool) <= exported_names()


def test_systemd_accepts_the_units(local, need, tmp_path):
    for unit in DEPLOY.glob("systemd/*.service"):
        (tmp_path / unit.name).write_text(edited(unit, {INSTALLED: sys.executable}))
    units = list(tmp_path.glob("*.service"))
    done = local.run(need("systemd-analyze"), "verify", *units)
    # An unknown setting is only a warning, which names the unit.
    assert (len(units), done.code, "pathgauge-" in done.stderr) == (3, 0, False), done.stderr


def test_the_manifests_configuration_opens(tmp_path):
    manifest = (DEPLOY / "kubernetes/exporter.yaml").read_text()
    text = re.search(r"(?s)exporter\.toml: \|\n(.*?)---", manifest)[1]
    (tmp_path / "exporter.toml").write_text(textwrap.dedent(text))
    (tmp_path / "pathgauge.key").write_text(f"0,{KEY}")
    jobs = read_config(tmp_path / "exporter.toml", None)
    assert [job.arguments["host"] for job in jobs] == ["192.0.2.1", "192.0.2.1:8620"]


def test_the_docs_list_exactly_the_metrics_and_options_that_exist():
    page = (ROOT / "docs/fleet.md").read_text("utf-8")
    assert names_in(page) == exported_names()
    options = set(TARGET_OPTIONS).union(*(each.options for each in MODULES.values()))
    assert options - set(re.findall(r"`(\w+)`", page)) == set()


def start_fleet(lab, need, folder):
    """The example files and the units' commands, with the lab's addresses and shorter times."""
    (folder / "pathgauge.key").write_text(f"0,{KEY}")
    changes = {
        "192.0.2.1": SERVER,
        "192.0.2.53": SERVER,
        # A test that a busy machine spoils gives a lower bound, and is then run again.
        "min_interval_s = 3600": 'min_interval_s = 5\ndirection = "down"\nduration_s = 3',
        "[targets.resolver]": "[targets.office.latency]\nduration_s = 0.3\n[targets.resolver]",
        'name = "example.org"': 'name = "example.org"\nduration_s = 1.5',
    }
    (folder / "exporter.toml").write_text(edited(DEPLOY / "exporter.toml", changes) + MORE_TARGETS)
    changes = {
        ": 1m": ": 1s",
        ": 45s": ": 1s",
        "[office]  #": "[office, capped]  #",
        "[resolver]": "[resolver, refusing]",
        "127.0.0.1:9947": f"{SERVER}:9947",
    }
    (folder / "prometheus.yml").write_text(edited(DEPLOY / "prometheus/prometheus.yml", changes))
    for name in ("alerts.yml", "pool.yml"):
        shutil.copy(DEPLOY / "prometheus" / name, folder)
    lab.client.spawn(
        need("prometheus"),
        f"--config.file={folder}/prometheus.yml",
        f"--storage.tsdb.path={folder}/data",
        "--web.listen-address=127.0.0.1:9090",
    )
    dns_options = "--no-daemon --no-resolv --no-hosts --conf-file=/dev/null --pid-file="
    lab.server.spawn(need("dnsmasq"), *dns_options.split(), "--address=/example.org/192.0.2.7")
    more = "--metrics-bind", SERVER, "--max-bandwidth", 2000
    server = lab.server.start(*unit_arguments("server", folder), *more)
    server.wait_for_text("Limits")
    lab.server.wait_for_udp_port(53)
    lab.client.start(*unit_arguments("exporter", folder)).wait_for_text("http://127.0.0.1:9946")


@pytest.mark.timed
def test_prometheus_reads_the_shapers_rate_and_every_panel_has_data(lab, need, lint, get, tmp_path):
    def query(expression):
        with inside(lab.client), closing(HTTPConnection("127.0.0.1:9090", timeout=20)) as client:
            with suppress(ConnectionRefusedError):
                client.request("GET", f"/api/v1/query?query={quote(expression)}")
                if (response := client.getresponse()).status != 503:  # still starting
                    body = json.load(response)
                    assert body["status"] == "success", (expression, body)
                    return [float(series["value"][1]) for series in body["data"]["result"]]
            return []

    def eventually(expression):
        return wait_for(lambda: time.sleep(0.1) or query(expression), 60, what=expression)

    lab.shape(20)
    start_fleet(lab, need, tmp_path)
    [rate] = eventually('8 * pathgauge_capacity_bytes_per_second{instance="office"}')
    assert rate == pytest.approx(20e6, rel=0.02)
    with inside(lab.client):
        page = get("127.0.0.1:9946", "/probe?target=office&module=capacity", 0.1)
    assert lint(page.text) == (0, "")

    dashboard = json.loads((DEPLOY / "grafana/dashboard.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    assert names_in(json.dumps(dashboard)) <= exported_names()
    variable = dashboard["templating"]["list"][1]["query"]
    for expression in [*queries, re.fullmatch(r"label_values\((\w+), instance\)", variable)[1]]:
        assert eventually(expression.replace("$target", ".*").replace("$__rate_interval", "1m"))

    # A resolver that only refuses is no healthy one.
    assert eventually('pathgauge_failure_info{instance="refusing", cause="error_codes"}') == [1]
    assert eventually('pathgauge_dns_responses{instance="refusing", rcode="REFUSED"}')
    assert query('pathgauge_dns_response_seconds{instance="refusing"}') == []
    with inside(lab.client):
        page = get("127.0.0.1:9946", "/probe?target=resolver&module=dns", 0.1)
    assert lint(page.text) == (0, "")
