"""Speed and cost, beside udpst and iperf3 on the same path in the same run."""

import asyncio
import socket
import statistics
import time
from math import inf

from benchmarks.harness import error_percent, heading, main, row, spread
from benchmarks.latency import reflector, round_trip
from benchmarks.tools import TOOLS, Pathgauge, in_turn, run
from pathgauge import measure_capacity_async
from tests.rigs.lab import DIRECTIONS, SERVER, Lab, inside
from tests.rigs.processes import KEY, Host

NAMES = [tool.name for tool in TOOLS]
MOST_CPU_RATIO = 0.3  # of udpst's: a guard against regressions, with room for a noisy machine


def compare(label, figures, digits, goal, holds, target):
    ours, udpst, _ = figures
    ratio = statistics.median(ours) / statistics.median(udpst) if udpst else None
    verdict = target(None if ratio is None else holds(ratio))
    shown = "-" if ratio is None else f"{ratio:.2f}"
    row(label, *(spread(each, digits) for each in figures), shown, f"{goal}: {verdict}")


def best_shape(tool, lab):
    """Try 1, 2 and 4 connections flat out, then with a search that starts at what that gave."""
    tried = {}
    for connections in (1, 2, 4):
        flat_out = (connections, 100_000, True)
        tried[flat_out] = max(run(tool, lab, 5, *flat_out)[0], default=0)
        searching = (connections, max(round(tried[flat_out]), 1000), False)
        tried[searching] = max(run(tool, lab, 5, *searching)[0], default=0)
    return max(tried, key=tried.get)


def ceiling(rounds, target):
    """The highest rate.

    pathgauge, `udpst -j` and `iperf3 -u` run in turn, downstream over veth, with 1250-byte IP
    packets. Each tool uses its best of 1, 2 and 4 connections, and starts at its ceiling, so that
    no ramp cuts it short. A real card has
    [a ceiling between the two rows](performance.md#what-veth-does-not-show).
    """
    heading("Highest second, Gbit/s", *NAMES, "Ratio to udpst", "Target")
    for offload, least in ((True, 7), (False, 1.7)):
        with Lab() as lab:
            lab.offload(offload)
            shapes = {tool: best_shape(tool, lab) for tool in TOOLS if tool.present}

            def highest_gbps(tool, lab=lab, shapes=shapes):
                return max(run(tool, lab, 5, *shapes[tool])[0], default=0) / 1000

            figures = in_turn(rounds, highest_gbps)
        counts = ", ".join(str(shape[0]) for shape in shapes.values())
        label = f"Offload {'on' if offload else 'off'} (connections: {counts})"
        compare(label, figures, 2, f"≥ {least}", lambda ratio, least=least: ratio >= least, target)


def cpu_at(mbps, rounds, target):
    heading("CPU seconds, both ends, 10 s", *NAMES, "Ratio to udpst", "Target")
    with Lab() as lab:
        lab.offload(True)
        figures = in_turn(rounds, lambda tool: run(tool, lab, 10, 1, mbps, True)[1])
    goal = f"≤ {MOST_CPU_RATIO}"
    compare(f"{mbps} Mbit/s", figures, 2, goal, lambda ratio: ratio <= MOST_CPU_RATIO, target)


def cpu_1000(rounds, target):
    """CPU time at 1 Gbit/s.

    Each tool sends at a fixed rate, downstream over veth with offload. The time includes the start
    of both programs.
    """
    cpu_at(1000, rounds, target)


def cpu_100(rounds, target):
    """CPU time at 100 Mbit/s.

    The method is the same as at 1 Gbit/s.
    """
    cpu_at(100, rounds, target)


def pacing(rounds, target):
    """Keeping a fixed rate.

    Each tool sends at a fixed rate for 5 s, over veth with offload.
    """
    heading("Median second's error, %", *NAMES, "Target")
    with Lab() as lab:
        lab.offload(True)
        for mbps in (1, 100, 1000, 5000):

            def error(tool, mbps=mbps):
                return error_percent(statistics.median(run(tool, lab, 5, 1, mbps, True)[0]), mbps)

            figures = in_turn(rounds, error)
            held = max(map(abs, figures[0])) <= 0.5
            row(f"{mbps} Mbit/s", *map(spread, figures), f"within 0.5: {target(held)}")


def shaped(rounds, target):
    """A shallow queue, and the portable engine's accuracy.

    A sender that bursts would overflow the queue of the first row.
    """
    heading("Through a shaper", "pathgauge", "Target")
    with Lab() as lab:
        lab.shape(100, burst_bytes=2500, queue="limit 25000")
        lab.server.serve("--allow-fixed-rate")
        results = [each for _ in range(rounds) for each in lab.client.measure(SERVER, "--rate", 30)]
        lost = [sum(part["lost"] for part in each["sub_intervals"]) for each in results]
        label = "Lost at 30 of 100 Mbit/s, 20-packet queue"
        row(label, spread(lost, 0), f"none: {target(not any(lost))}")
    with Lab() as lab:
        lab.shape(300)
        lab.server.serve("--engine", "portable")
        runs = [lab.client.measure(SERVER, "--engine", "portable") for _ in range(rounds)]
        errors = [error_percent(each["capacity_mbps"], 300) for both in runs for each in both]
        held = max(map(abs, errors)) <= 1
        row("Portable engine's error at 300 Mbit/s, %", spread(errors), f"within 1: {target(held)}")


def ramp(rounds, target):
    """The ramp.

    The time is taken from the sender's own record of its rate.
    """
    heading("The default test through 2 Gbit/s", "Seconds to 90 %", "Target")
    for direction in DIRECTIONS:
        times_s = []
        for _ in range(rounds):
            with Lab() as lab:
                lab.shape(2000)
                server = lab.server.serve()
                [result] = lab.client.measure(SERVER, f"--{direction}", "--duration", 3)
                sender = result if direction == "up" else server.wait_for_event("test")["result"]
            # The sender's own slots. The shaper passes all of it up to its rate.
            slots = next((at for at, e in enumerate(sender["sender_mbps"], 1) if e >= 1800), inf)
            times_s.append(slots * sender["sender_interval_s"])
        row(direction, spread(times_s), f"≤ 1: {target(statistics.median(times_s) <= 1)}")


def portable(rounds, _):
    """The portable engine.

    Both ends use the portable engine, on Linux.
    """
    heading("The portable engine, unshaped", "pathgauge")
    tool = Pathgauge("portable")
    with Lab() as lab:
        highest = [max(run(tool, lab, 5, 1, 500, False)[0]) for _ in range(rounds)]
        row("Highest second, Mbit/s", spread(highest, 0))
        cpu_s = [run(tool, lab, 10, 1, 100, True)[1] for _ in range(rounds)]
        row("CPU seconds, both ends, 10 s at 100 Mbit/s", spread(cpu_s))


async def crowd_of(tests, seconds):
    """Half go down and half up. They start within a second, and so overlap."""

    async def one(number):
        await asyncio.sleep(number / tests)
        way = ("down", "up")[number % 2]
        options = {"key": KEY, "direction": way, "rate_mbps": 2, "duration_s": seconds}
        return (await measure_capacity_async(SERVER, **options)).results[0].capacity_mbps

    return await asyncio.gather(*map(one, range(tests)))


def crowd(_, target):
    """Many tests at once.

    One server runs all the tests, half of them in each direction.
    """
    heading("Tests at 2 Mbit/s", "Worst error, %", "Server's cores", "Server's peak MB", "Target")
    costs = []
    for tests, seconds in ((25, 10), (250, 10), (25, 100)):
        with Lab() as lab:
            server = lab.server.serve("--allow-fixed-rate")
            idle_mb, before_s = server.memory_mb("VmRSS"), server.cpu_s()
            with inside(lab.client):
                rates = asyncio.run(crowd_of(tests, seconds))
            cpu_s, peak_mb = server.cpu_s() - before_s, server.memory_mb("VmHWM")
        worst = max(abs(error_percent(mbps, 2)) for mbps in rates)
        costs.append((cpu_s, peak_mb - idle_mb))
        goal, held = "2 %, 1 core, 150 MB", worst <= 2 and cpu_s < seconds and peak_mb < 150
        if len(costs) > 1:
            growth = [now / before for now, before in zip(costs[-1], costs[0], strict=True)]
            goal += "; CPU grew {:.1f}-fold and added memory {:.1f}-fold, of 10".format(*growth)
            held &= max(growth) <= 10
        cells = f"{worst:.2f}", f"{cpu_s / seconds:.3f}", f"{peak_mb:.0f}"
        row(f"{tests} for {seconds} s", *cells, f"{goal}: {target(held)}")


def first_datagram_ms(host):
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(5)
        began_s = time.monotonic()
        client = host.start_test(f"127.0.0.1:{listener.getsockname()[1]}")
        listener.recv(100)
        taken_s = time.monotonic() - began_s
    client.end()
    return taken_s * 1000


def version_ms(host):
    began_s = time.monotonic()
    host.start("--version").wait_for_cpu_s()
    return (time.monotonic() - began_s) * 1000


def rest(rounds, target):
    """At rest and at start.

    The last row is the time from the start of `pathgauge test` to its first datagram.
    """
    heading("At rest and at start", "pathgauge", "Target")
    host = Host()
    try:
        server = host.serve()
        time.sleep(1)
        before_s = server.cpu_s()
        time.sleep(20)
        percent, memory_mb = (server.cpu_s() - before_s) / 20 * 100, server.memory_mb("VmRSS")
        row("Idle server, % of a core", f"{percent:.2f}", f"< 0.1: {target(percent < 0.1)}")
        row("Idle server, MB", f"{memory_mb:.1f}", f"< 40: {target(memory_mb < 40)}")
        for label, measure, most_ms in (
            ("`--version`, ms", version_ms, 150),
            ("First datagram, ms", first_datagram_ms, 250),
        ):
            times = [measure(host) for _ in range(5 * rounds)]
            row(
                label,
                spread(times, 0),
                f"≤ {most_ms}: {target(statistics.median(times) <= most_ms)}",
            )
    finally:
        host.end_processes()


if __name__ == "__main__":
    main(
        __doc__,
        [
            ceiling,
            cpu_1000,
            cpu_100,
            pacing,
            shaped,
            ramp,
            portable,
            crowd,
            rest,
            round_trip,
            reflector,
        ],
        rounds=3,
    )
