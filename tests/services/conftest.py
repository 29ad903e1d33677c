import re
import subprocess
from contextlib import closing
from http.client import HTTPConnection

import pytest

from tests.rigs.processes import KEY


class Page:
    """An HTTP answer. `page("name", label="x")` lists the values of the samples that match."""

    def __init__(self, text, status=200):
        self.text, self.status = text, status

    def __call__(self, name, **labels):
        from prometheus_client.parser import text_string_to_metric_families

        families = text_string_to_metric_families(self.text)
        samples = (sample for family in families for sample in family.samples)
        return [s.value for s in samples if s.name == name and labels.items() <= s.labels.items()]


@pytest.fixture(autouse=True)
def _extra():
    pytest.importorskip("prometheus_client", reason="the exporter extra is not installed")


@pytest.fixture
def as_page():
    return lambda body: Page(body.decode())


@pytest.fixture
def get():
    def fetch(address, path, timeout_s=None):
        headers = {"X-Prometheus-Scrape-Timeout-Seconds": str(timeout_s)} if timeout_s else {}
        with closing(HTTPConnection(address, timeout=30)) as connection:
            connection.request("GET", path, headers=headers)
            response = connection.getresponse()
            return Page(response.read().decode(), response.status)

    return fetch


@pytest.fixture
def export(local, tmp_path):
    def start(config, key=KEY):
        path = tmp_path / "exporter.toml"
        path.write_text(config, "utf-8")
        process = local.start("exporter", "--config", path, "--listen", "127.0.0.1:0", key=key)
        process.address = re.search(r"http://(\S+)", process.wait_for_text("/metrics").stderr)[1]
        return process

    return start


@pytest.fixture
def lint(need):
    def complaints(text):
        command = [need("promtool"), "check", "metrics"]
        done = subprocess.run(command, input=text, capture_output=True, text=True)
        return done.returncode, (done.stdout + done.stderr).strip()

    return complaints
