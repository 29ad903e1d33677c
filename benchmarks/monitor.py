"""What a monitor costs: its history, its page, and its share of the host between tests."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks.harness import heading, main, row
from tests.rigs.histories import write_history
from tests.rigs.lab import SERVER, Lab
from tests.rigs.processes import KEY, PATHGAUGE

CONTRACT = "[down]\nmaximum = 100\nnormal = 80\nminimum = 50\n[up]\nnormal = 35\n"
FORMS = ("", "--json", "--jsonl", "--csv", "--html page.html", "--contract contract.toml")
WATCHED_S = 60


def costs(folder, years):
    history, page, contract = (Path(folder, name) for name in (f"{years}.db", "page", "contract"))
    write_history(history, 365 * years)
    contract.write_text(CONTRACT)
    began_s = time.perf_counter()
    done = subprocess.run([*PATHGAUGE, "report", history, "--contract", contract, "--html", page])
    assert done.returncode == 3
    return history.stat().st_size / 1e6, time.perf_counter() - began_s, page.stat().st_size / 1e6


def history(_, target):
    """A monitor's history.

    The history is simulated, with a test each hour and a summary each minute.
    """
    heading("Hourly tests for", "History, MB", "Seconds for the page", "Page, MB", "Target")
    with tempfile.TemporaryDirectory() as folder:
        one, ten = costs(folder, 1), costs(folder, 10)
    for name, figures, limits in (
        ("1 year", one, (200, 5, 2)),
        ("10 years", ten, [10 * e for e in one]),
    ):
        held = all(each <= limit for each, limit in zip(figures, limits, strict=True))
        row(name, *(f"{each:.2f}" for each in figures), target(held))


def report_memory(_, target):
    """Reports on ten years.

    The history is simulated, with a test each hour and a summary each minute.
    """
    heading("Form of `report`", "Seconds", "Peak resident MB", "Target")
    with tempfile.TemporaryDirectory() as folder:
        write_history(Path(folder, "line.db"), 3650)
        Path(folder, "contract.toml").write_text(CONTRACT)
        for form in FORMS:
            command = [*PATHGAUGE, "report", "line.db", *form.split()]
            began_s = time.perf_counter()
            child = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(child.pid, 0)
            child.returncode = os.waitstatus_to_exitcode(status)
            assert child.returncode in (0, 3)
            seconds, mb = time.perf_counter() - began_s, usage.ru_maxrss * 1024 / 1e6
            row(f"`{form}`" if form else "Text", f"{seconds:.0f}", f"{mb:.0f}", target(mb <= 150))


def between_tests(_, target):
    """A monitor between its tests.

    The monitor is watched for a minute while it sends only its probes.
    """
    heading("Between tests", "% of a core", "Resident MB", "Target")
    with Lab() as lab, tempfile.TemporaryDirectory() as folder:
        lab.shape(50)
        lab.server.serve("--reflect")
        flags = ("--history", Path(folder, "line.db"), "--duration", 3)
        monitor = lab.client.start("monitor", SERVER, *flags, key=KEY)
        time.sleep(10)
        monitor.wait_for_text("The next test is due")
        before_s = monitor.cpu_s()
        time.sleep(WATCHED_S)
        percent, mb = 100 * (monitor.cpu_s() - before_s) / WATCHED_S, monitor.memory_mb("VmRSS")
    row("Keyed probes", f"{percent:.2f}", f"{mb:.1f}", target(percent < 1 and mb < 50))


if __name__ == "__main__":
    main(__doc__, [history, report_memory, between_tests], rounds=1)
