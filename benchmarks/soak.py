"""One server through thousands of tests that end in every way, and under a stream of junk."""

import asyncio
import signal
import socket
import statistics
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

from benchmarks.harness import error_percent, heading, main, row, spread
from benchmarks.junk import junk_mix, setup_request
from pathgauge import (
    MeasurementError,
    measure_capacity,
    measure_capacity_async,
    measure_latency_async,
    measure_quality_async,
)
from pathgauge.protocols.udpstp.messages import CONTROL_PORT
from tests.rigs.lab import DIRECTIONS, SERVER, Lab, inside
from tests.rigs.processes import KEY, wait_for

BRIEF = {"key": KEY, "duration_s": 1, "max_bandwidth_mbps": 1}
WAVES, WARM_UP_WAVES = 25, 5
FINISHED, KILLED, HALF_OPEN, JUNK, EACH_REFUSAL = 32, 16, 12, 8, 2
REFUSED_TESTS = {
    "max_connections": {"connections": 2, "max_bandwidth_mbps": 2},
    "max_bandwidth": {"max_bandwidth_mbps": 2000},
    "bandwidth_required": {"max_bandwidth_mbps": None},
    "fixed_rate_refused": {"rate_mbps": 1},
}
REFUSED_SETUPS = {"clock_skew": (-60, {}), "version": (0, {"version": 99})}
JUNK_CAUSES = ("bad_digest", "bad_time", "not_a_setup_request")
# One arena of Python's allocator. After the warm-up, a leak of 700 bytes a test would pass it.
MOST_GROWTH_MB = 2**20 / 1e6
KIND_WAVES, KIND_WARM_UP_WAVES, TWAMP_MODES = 8, 3, ("authenticated", "encrypted", "mixed")
JUNK_PER_S = 20_000


def wave_of_setups():
    now_s = int(time.time())
    # The ids differ, or the server would take one request for a copy of another.
    for test_id in range(1, HALF_OPEN + 1):
        yield setup_request(KEY, now_s, test_id=test_id, max_bandwidth_mbps=1)
    for ahead_s, fields in REFUSED_SETUPS.values():
        for test_id in range(1, EACH_REFUSAL + 1):
            yield setup_request(KEY, now_s + ahead_s, test_id=test_id, **fields)
    yield from junk_mix()[:JUNK]


async def wave(lab):
    """Returns how many tests finished, as their clients saw it."""

    async def test(number, **options):
        with suppress(MeasurementError):
            way = DIRECTIONS[number % 2]
            return (await measure_capacity_async(SERVER, direction=way, **BRIEF | options)).ok
        return False

    doomed = lab.client.spawn(sys.executable, "-m", "benchmarks.doomed", KILLED)
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for datagram in wave_of_setups():
            sock.sendto(datagram, (SERVER, CONTROL_PORT))
    *outcomes, _ = await asyncio.gather(
        *map(test, range(FINISHED)),
        *(test(at, **each) for each in REFUSED_TESTS.values() for at in range(EACH_REFUSAL)),
        asyncio.to_thread(lambda: doomed.wait_for_text("under way").end()),
    )
    return sum(outcomes)


def count_in(server, folder):
    return len(list(Path(f"/proc/{server.pid}/{folder}").iterdir()))


def holdings(server):
    return count_in(server, "fd"), count_in(server, "task"), server.memory_mb("VmRSS")


def logged_causes(server):
    """Ends the server, which makes it log the counts that it still holds."""
    server.signal(signal.SIGTERM)
    assert server.wait().code == 0 and not server.stderr, server.stderr
    causes = Counter()
    for name in ("test", "refused", "dropped"):
        for event in server.events(name):
            cause = event.get("cause") or "finished"
            causes["junk" if cause in JUNK_CAUSES else cause] += event.get("count", 1)
    return causes


def churn(_, target):
    """A server through 2,000 tests.

    The tests [end in every way](robustness.md#churn), and the server must free what each one held.
    """
    each_wave = {"finished": FINISHED, "peer_lost": KILLED, "not_activated": HALF_OPEN}
    each_wave |= dict.fromkeys(REFUSED_TESTS | REFUSED_SETUPS, EACH_REFUSAL) | {"junk": JUNK}
    tests_a_wave, finished, seen = sum(each_wave.values()), 0, []
    with Lab() as lab:
        server = lab.server.serve("--max-bandwidth", 1000, "--max-connections", 1)
        fresh = holdings(server)
        for _ in range(WAVES):
            with inside(lab.client):
                finished += asyncio.run(wave(lab))
            with suppress(AssertionError):  # what is still held then shows in the table
                wait_for(lambda: holdings(server)[:2] == fresh[:2], seconds=5)
            seen.append(holdings(server))
        causes = logged_causes(server)
    heading("Outcome", "Tests", "In the server's log", "Target")
    for cause in each_wave | causes:
        tests = WAVES * each_wave.get(cause, 0)
        # Each of a refused test's connections is logged.
        lines = tests * REFUSED_TESTS.get(cause, {}).get("connections", 1)
        held = causes[cause] == lines and (cause != "finished" or finished == tests)
        row(cause, tests, causes[cause], f"{lines}: {target(held)}")
    warm, last = seen[WARM_UP_WAVES - 1], seen[-1]
    counts = (f"After {waves * tests_a_wave} tests" for waves in (WARM_UP_WAVES, WAVES))
    heading("The idle server", "At the start", *counts, "Target")
    for at, label in enumerate(("Descriptors", "Threads")):
        held = fresh[at] == warm[at] == last[at]
        row(label, fresh[at], warm[at], last[at], f"the same: {target(held)}")
    verdict = f"at most 1 MiB more: {target(last[2] - warm[2] <= MOST_GROWTH_MB)}"
    row("Resident MB", *(f"{each[2]:.2f}" for each in (fresh, warm, last)), verdict)


async def wave_of_kinds():
    """A quality test, with quick tests and keyed STAMP and TWAMP probes beside it."""
    quality = asyncio.create_task(measure_quality_async(SERVER, key=KEY, duration_s=15))
    reports, probes = [], {"key": KEY, "duration_s": 1}
    while not quality.done():
        reports += await asyncio.gather(
            measure_capacity_async(
                SERVER, key=KEY, quick=True, max_bandwidth_mbps=2, wait_for_turn=False
            ),
            *(measure_latency_async(SERVER, **probes) for _ in range(4)),
            *(
                measure_latency_async(SERVER, twamp=True, twamp_mode=e, **probes)
                for e in TWAMP_MODES
            ),
        )
    return [*reports, quality.result()]


def kinds(_, target):
    """A server under every kind of test.

    Quality tests, quick tests, latency runs and a monitor [share one server](robustness.md#kinds).
    """
    seen, done = [], Counter()
    with Lab() as lab, tempfile.TemporaryDirectory() as folder:
        lab.shape(50)
        server = lab.server.serve("--twamp")
        fresh = holdings(server)
        for at in range(KIND_WAVES):
            history = ("--history", f"{folder}/{at}.db", "--max-bandwidth", 2, "--duration", 1)
            monitor = lab.client.start("monitor", SERVER, *history, key=KEY)
            with inside(lab.client):
                done.update((type(e).__name__, e.ok) for e in asyncio.run(wave_of_kinds()))
            monitor.signal(signal.SIGTERM)
            done["monitor", monitor.wait().code == 0] += 1
            with suppress(AssertionError):
                wait_for(lambda: holdings(server)[:2] == fresh[:2], seconds=12)
            seen.append(holdings(server))
        causes = logged_causes(server)
    heading("Kind", "Runs", "Target")
    for (name, is_ok), count in done.items():
        row(name, count, f"succeeds: {target(is_ok)}")
    held = (
        all(each[:2] == fresh[:2] for each in seen)
        and seen[-1][2] - seen[KIND_WARM_UP_WAVES - 1][2] <= MOST_GROWTH_MB
    )
    heading("The idle server", "Descriptors", "Threads", "Resident MB", "Target")
    for label, (descriptors, threads, mb), verdict in (
        ("At the start", fresh, "-"),
        (f"After {KIND_WARM_UP_WAVES} quality tests", seen[KIND_WARM_UP_WAVES - 1], "-"),
        (f"After {KIND_WAVES} quality tests", seen[-1], target(held)),
    ):
        row(label, descriptors, threads, f"{mb:.1f}", verdict)
    print(f"\nThe server's log: {dict(causes)}")


def newcomers_during(client, lab):
    """Whether each new client got in. They sit beside the server, so they take none of the path."""
    admitted = []
    with inside(lab.server):
        while client.popen.poll() is None:
            try:
                admitted.append(measure_capacity(SERVER, direction="down", **BRIEF).ok)
            except MeasurementError:
                admitted.append(False)
    return admitted


def shaped_test(with_junk):
    with Lab() as lab:
        lab.shape(100)
        server = lab.server.serve()
        if with_junk:
            # Not through the shaper, where its own bytes would take a share of the rate. It offers
            # 1 % more than the target, so that the count at the server need not be rounded up.
            command = (sys.executable, "-m", "benchmarks.junk", JUNK_PER_S * 1.01, 60)
            sender = lab.server.spawn(*command).wait_for_text("sending")
        began_s, before_s = time.monotonic(), server.cpu_s()
        client = lab.client.start_test(SERVER, "--json")
        figures = {"admitted": newcomers_during(client, lab)}
        figures["cores"] = (server.cpu_s() - before_s) / (time.monotonic() - began_s)
        assert client.wait().code == 0, client.stderr
        for result in client.document["results"]:
            seconds = [each["mbps"] for each in result["sub_intervals"]]
            figures[result["direction"], "capacity"] = result["capacity_mbps"]
            figures[result["direction"], "median second"] = statistics.median(seconds)
        if with_junk:
            sender.signal(signal.SIGTERM)
            seconds = sender.wait().document["seconds"]
            figures["junk_per_s"] = logged_causes(server)["junk"] / seconds
    return figures


def junk(rounds, target):
    """A server under junk.

    A test runs with and without [junk on the control port](robustness.md#junk).
    """
    pairs = [(shaped_test(False), shaped_test(True)) for _ in range(rounds)]
    arms = list(zip(*pairs, strict=True))
    heading("Through a 100 Mbit/s shaper", "Without junk", "With junk", "Change, %", "Target")
    for key in ((way, figure) for way in DIRECTIONS for figure in ("capacity", "median second")):
        changes = [error_percent(junked[key], quiet[key]) for quiet, junked in pairs]
        rates = (spread([each[key] for each in arm]) for arm in arms)
        verdict = f"under 1 in every round: {target(max(map(abs, changes)) < 1)}"
        row(f"{', '.join(key).capitalize()}, Mbit/s", *rates, spread(changes), verdict)
    per_s = [each["junk_per_s"] for each in arms[1]]
    verdict = f"≥ {JUNK_PER_S}: {target(min(per_s) >= JUNK_PER_S)}"
    row("Junk a second, by the server's log", "-", spread(per_s, 0), "-", verdict)
    tries = [[got_in for each in arm for got_in in each["admitted"]] for arm in arms]
    verdict = f"all: {target(bool(tries[1]) and all(tries[1]))}"
    row("New clients served", *(f"{sum(each)} of {len(each)}" for each in tries), "-", verdict)
    row("Server's cores", *(spread([each["cores"] for each in arm]) for arm in arms), "-", "-")


if __name__ == "__main__":
    main(__doc__, [churn, kinds, junk], rounds=3)
