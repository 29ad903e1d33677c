"""Three servers behind one name: how clients spread over them, and what Prometheus shows."""

import asyncio
import json
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from urllib.request import urlopen

from benchmarks.harness import heading, main, row
from pathgauge import MeasurementError, measure_capacity_async
from tests.rigs.lab import SERVER, Lab, inside
from tests.rigs.processes import KEY

NAME, ADDRESSES = "pool.test", [SERVER, "198.18.2.3", "198.18.2.4"]
STARTS_PER_S = 50
RULES = Path(__file__).parents[1] / "deploy/prometheus/pool.yml"


async def clients(count):
    """Each starts at its own random time, as scheduled monitors do. Prints who served them."""

    async def one():
        await asyncio.sleep(random.uniform(0, count / STARTS_PER_S))
        brief = {"direction": "down", "duration_s": 1, "max_bandwidth_mbps": 1}
        try:
            report = await measure_capacity_async(NAME, key=KEY, wait_for_turn=False, **brief)
        except MeasurementError as error:
            return error.code
        return report.results[0].flows[0].server.partition(":")[0]

    print(json.dumps(Counter(await asyncio.gather(*(one() for _ in range(count))))))


def run_pool(folder, count, first_limit):
    """The tests that each server ran, and the pool's servers and tests according to Prometheus."""
    (folder / "hosts").write_text("".join(f"{each} {NAME}\n" for each in ADDRESSES))
    job = {"job_name": "pool", "static_configs": [{"targets": [f"{e}:9947" for e in ADDRESSES]}]}
    every = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config = {"global": every, "rule_files": [str(RULES)], "scrape_configs": [job]}
    (folder / "prometheus.yml").write_text(json.dumps(config))
    with Lab() as lab:
        for address, limit in zip(ADDRESSES, (first_limit, 256, 256), strict=True):
            lab.server.shell(f"ip addr replace {address}/24 dev eth0")
            metrics = ("--metrics-port", 9947, "--metrics-bind", address)
            lab.server.serve("--bind", address, "--max-tests", limit, *metrics)
        flags = f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/{count}"
        lab.server.spawn("prometheus", *flags, "--web.listen-address=127.0.0.1:9090")
        code = f"import asyncio, benchmarks.pool as p; asyncio.run(p.clients({count}))"
        script = f'mount --bind {folder}/hosts /etc/hosts && exec "$@"'
        served = lab.client.run("sh", "-c", script, "sh", sys.executable, "-c", code).document
        time.sleep(4)

        def query(name):
            with (
                inside(lab.server),
                urlopen(f"http://127.0.0.1:9090/api/v1/query?query={name}") as reply,
            ):
                return sum(int(each["value"][1]) for each in json.load(reply)["data"]["result"])

        return served, query("job:pathgauge_servers:count"), query("job:pathgauge_server_tests:sum")


def sharing(_, target):
    """A pool of servers.

    Three servers stand behind one name, and Prometheus watches them with the rules in `deploy/`.
    Each client runs one short test at a random time.
    """
    heading("Clients", *ADDRESSES, "Failed", "Prometheus: servers, tests", "Target")
    with tempfile.TemporaryDirectory() as folder:
        for label, count, first_limit in (
            ("2000", 2000, 256),
            ("400; the first takes 2 at once", 400, 2),
        ):
            served, *seen = run_pool(Path(folder), count, first_limit)
            counts = [served.get(each, 0) for each in ADDRESSES]
            is_even = first_limit == 2 or max(counts) < 1.1 * count / len(ADDRESSES)
            held = is_even and sum(counts) == count and seen == [len(ADDRESSES), count]
            row(label, *counts, count - sum(counts), seen, target(held))


if __name__ == "__main__":
    if not shutil.which("prometheus"):
        sys.exit("This needs `prometheus` on the PATH.")
    main(__doc__, [sharing], rounds=1)
