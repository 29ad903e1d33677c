"""How long a page of 10,000 results takes, and how large it is."""

import os
import random
import subprocess
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from msgspec.structs import replace

from benchmarks.harness import heading, main, row, spread
from pathgauge.base.errors import Failure
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.output.document import to_json
from tests.rigs import simulation
from tests.rigs.processes import PATHGAUGE

COUNT = 10_000
TARGET_S = 10
NO_ANSWER = Failure("no_answer", "The server did not answer.", "Check that it is running.")


def simulate(direction, mbps):
    path = simulation.Path(mbps=mbps, delay_ms=9, queue_ms=45)
    return simulation.Simulation(direction, path).run().result()


def history(count):
    """A test every ten minutes, on a line that slows in the evening and has two outages."""
    chance = random.Random(1)
    downs = {mbps: simulate("down", mbps) for mbps in (22, 31, 40, 48, 49, 50)}
    ups = [simulate("up", mbps) for mbps in (9.6, 9.8, 10)]
    for index in range(count):
        at = datetime(2026, 3, 1, tzinfo=UTC) + timedelta(minutes=10 * index)
        common = {"started_at": at, "hosts": ["gauge.example.net"], "masked": index % 997 == 996}
        if 3000 <= index < 3100 or 7400 <= index < 7420:
            yield CapacityReport(ok=False, error=NO_ANSWER, **common)
            continue
        is_busy = 18 <= at.hour < 22 and index > count / 3
        down = downs[chance.choice((22, 31, 40) if is_busy else (48, 49, 50))]
        if chance.random() < 0.001:
            down = replace(down, limited_by="receiver")
        results = [replace(each, started_at=at) for each in (down, chance.choice(ups))]
        ip_bytes = sum(each.ip_bytes for each in results)
        yield CapacityReport(ok=True, results=results, ip_bytes=ip_bytes, **common)


def seconds_for(source, page):
    """On the clock, and of CPU: on a busy machine, only the second says much."""
    began_s, cpu_s = time.perf_counter(), sum(os.times()[2:4])
    subprocess.run([*PATHGAUGE, "report", source, "--html", page], check=True)
    return time.perf_counter() - began_s, sum(os.times()[2:4]) - cpu_s


def many_results(rounds, targets):
    """A report of many results.

    `pathgauge report --html` reads tests in both directions, of 10 sub-intervals each. `--json`
    writes indented documents.
    """
    reports = list(history(COUNT))
    heading(f"{COUNT:,} results", "Input MB", "Seconds", "CPU seconds", "Page kB", "Target")
    with tempfile.TemporaryDirectory() as folder:
        source, page = Path(folder, "results.json"), Path(folder, "report.html")
        for name, indent in {"--output": None, "--json >>": 2}.items():
            with source.open("w") as file:
                file.writelines(to_json(report, indent) + "\n" for report in reports)
            times_s, cpu_s = zip(*(seconds_for(source, page) for _ in range(rounds)), strict=True)
            sizes = round(source.stat().st_size / 1e6), round(page.stat().st_size / 1e3)
            row(
                name,
                sizes[0],
                spread(times_s, 1),
                spread(cpu_s, 1),
                sizes[1],
                targets(max(times_s) < TARGET_S),
            )


if __name__ == "__main__":
    main(__doc__, [many_results], rounds=3, needs_lab=False)
