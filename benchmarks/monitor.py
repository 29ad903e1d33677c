"""What a monitor costs: its history, its page, and its share of the host between tests."""

import os
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

from benchmarks.harness import heading, main, row
from pathgauge.store.history import History
from tests.rigs.histories import write_history
from tests.rigs.monitored import ACCESS_LINK, PROVIDERS_LINK, Home
from tests.rigs.processes import PATHGAUGE
from tests.rigs.upnp import start_miniupnpd

CONTRACT = "[down]\nmaximum = 100\nnormal = 80\nminimum = 50\n[up]\nnormal = 35\n"
SITUATIONS = ("Over IPv4", "Over IPv6", "With `--router`", "In a bad spell", "In an outage")
MONTH_S, ETHERNET_BYTES = 30 * 86_400, 14
FORMS = (
    "--contract contract.toml --html page.html",
    "--contract contract.toml --verbose",
    "--contract contract.toml --json",
    "",
    "--jsonl",
    "--csv",
)
SIDE_BY_SIDE = 6  # forms; their memory does not depend on it
FAULTS_AN_HOUR = 0.6  # 50,000 in ten years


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


def report_costs(folder, form):
    """The CPU seconds, and the peak resident MB."""
    command = [*PATHGAUGE, "report", "line.db", *form.split()]
    child = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    assert child.returncode in (0, 3)
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def report_memory(_, target):
    """Reports on ten years.

    The history is simulated, with a test each hour and a summary each minute. It also holds 50,000
    outages and bad spells, each with the evidence of eight hops. The contract's rule is `bnetza`,
    whose verdict is large because it lists nearly every run as left out.
    """
    heading("Form of `report`", "CPU seconds", "Peak resident MB", "Target")
    with tempfile.TemporaryDirectory() as folder:
        write_history(Path(folder, "line.db"), 3650, faults_an_hour=FAULTS_AN_HOUR)
        Path(folder, "contract.toml").write_text(f'rule = "bnetza"\n{CONTRACT}')
        with ThreadPoolExecutor(SIDE_BY_SIDE) as pool:
            found = list(pool.map(partial(report_costs, folder), FORMS))
    for form, (seconds, mb) in zip(FORMS, found, strict=True):
        row(f"`{form}`" if form else "Text", f"{seconds:.0f}", f"{mb:.0f}", target(mb <= 150))


def line_bytes(home):
    """At the IP layer, both ways, on the home's link to its provider."""
    names = " ".join(f"{way}_{unit}" for unit in ("bytes", "packets") for way in ("rx", "tx"))
    counts = home.router.shell(f"cd /sys/class/net/up/statistics; cat {names}").split()
    rx_bytes, tx_bytes, rx_packets, tx_packets = map(int, counts)
    return rx_bytes + tx_bytes - ETHERNET_BYTES * (rx_packets + tx_packets)


def at_next_booking(home):
    """The monitor books its probes ahead, in lumps. Only from one to another can they be compared."""
    with closing(History(home.history)) as history:
        before = history.spending()
        while (booked := history.spending()) == before:
            time.sleep(0.2)
    return time.monotonic(), home.monitor.cpu_s(), line_bytes(home), sum(booked.values())


def watched(situation):
    with Home() as home:
        if situation == "With `--router`":
            start_miniupnpd(home.router, home.folder)
            home.watch("--router")
        else:
            home.watch(target=home.target6 if situation == "Over IPv6" else None)
        if situation == "In a bad spell":
            home.lose(PROVIDERS_LINK, 0.25, ["down"])
        elif situation == "In an outage":
            home.cut(ACCESS_LINK)
        before, after = at_next_booking(home), at_next_booking(home)
        seconds, cpu_s, *volumes = (late - early for early, late in zip(before, after, strict=True))
        monthly_gb = (each / seconds * MONTH_S / 1e9 for each in volumes)
        return 100 * cpu_s / seconds, home.monitor.memory_mb("VmRSS"), *monthly_gb


def between_tests(_, target):
    """A monitor between its tests.

    The monitor sends only its probes, with a key and through four routers. The bytes are those of
    both directions on the access link, for 30 days. The booked ones count against `--data-budget`.
    """
    heading("Between tests", "% of a core", "Resident MB", "GB a month", "GB booked", "Target")
    with ThreadPoolExecutor(len(SITUATIONS)) as pool:
        results = list(pool.map(watched, SITUATIONS))
    for situation, (percent, mb, sent_gb, booked_gb) in zip(SITUATIONS, results, strict=True):
        held = percent < 1 and mb < 50 and sent_gb <= booked_gb
        figures = f"{percent:.2f}", f"{mb:.1f}", f"{sent_gb:.2f}", f"{booked_gb:.2f}"
        row(situation, *figures, target(held))


if __name__ == "__main__":
    main(__doc__, [history, report_memory, between_tests], rounds=1)
