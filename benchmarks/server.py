"""What a busy server and a keyed reflector cost."""

import asyncio
import hmac
import socket
import statistics
import struct
import time
from contextlib import suppress

from benchmarks.harness import error_percent, heading, main, row, spread
from benchmarks.tools import Udpst
from pathgauge import measure_capacity_async
from pathgauge.host.sockets import ask_for_buffers
from tests.rigs.lab import SERVER, Lab, inside
from tests.rigs.processes import KEY
from tests.rigs.udpst import serve_udpst

TESTS, CONNECTIONS_EACH, MBPS_EACH = 8, 24, 2
SECONDS = 5  # that are timed, after a second in which all have started


def serve(host, name):
    if name == "udpst":
        return serve_udpst(host, "-j", "-a", KEY)
    return host.serve("--allow-fixed-rate", "--max-tests", 1000)


async def load(server, ways, tests=TESTS, searches=False):
    """The server's cores, and the worst error of a test in percent."""

    async def one(number):
        await asyncio.sleep(0.7 * number / tests)
        mbps = MBPS_EACH * CONNECTIONS_EACH
        rate = {"algorithm": "b", "max_bandwidth_mbps": mbps} if searches else {"rate_mbps": mbps}
        shape = {"connections": CONNECTIONS_EACH, **rate}
        way = {"direction": ways[number % len(ways)], "duration_s": SECONDS + 2}
        report = await measure_capacity_async(SERVER, key=KEY, wait_for_turn=False, **shape, **way)
        seconds = [each.mbps for each in report.results[0].sub_intervals]
        return abs(error_percent(statistics.median(seconds), mbps))

    running = asyncio.gather(*map(one, range(tests)))
    await asyncio.sleep(1.5)
    before_s, began_s = server.cpu_s(), time.monotonic()
    await asyncio.sleep(SECONDS)
    cores = (server.cpu_s() - before_s) / (time.monotonic() - began_s)
    return cores, max(await running)


def busy(name, ways, **shape):
    with Lab() as lab:
        server = serve(lab.server, name)
        with inside(lab.client):
            return asyncio.run(load(server, ways, **shape))


def connections(rounds, target):
    """A busy server.

    Eight tests of 24 connections run against each server in turn. Each connection has a fixed rate
    of 2 Mbit/s. The error is that of the worst test's median second.
    """
    heading(
        "Direction",
        "pathgauge's cores",
        "udpst's cores",
        "pathgauge's worst error, %",
        "udpst's worst error, %",
        "Target",
    )
    for ways in (["down", "up"], ["down"], ["up"]):
        ours, theirs = [], []
        for _ in range(rounds):
            ours.append(busy("pathgauge", ways))
            if Udpst.present:
                theirs.append(busy("udpst", ways))
        cells = (spread([cores for cores, _ in runs]) for runs in (ours, theirs))
        worst = [max((error for _, error in runs), default=0) for runs in (ours, theirs)]
        errors = (f"{error:.1f}" for error in worst)
        row(" and ".join(ways), *cells, *errors, f"within 2 %: {target(worst[0] < 2)}")


def searching(rounds, _):
    """A busy server that searches.

    A fixed rate spares the server its decisions. Here the same 192 connections run algorithm B,
    limited to 2 Mbit/s each. `udpst` would not keep to this limit.
    """
    heading("Direction", "pathgauge's cores")
    cores = [busy("pathgauge", ["down", "up"], searches=True)[0] for _ in range(rounds)]
    row("down and up", spread(cores))


def scaling(_, __):
    """How far one server process scales.

    Each connection has a fixed rate of 2 Mbit/s. The clients share the machine with the server.
    """
    heading(
        "Connections, half in each direction",
        "Server's cores",
        "Its interpreter's",
        "Worst error, %",
    )
    for tests in (4, 8, 16, 20):  # with more, the one process of the clients stalls on 2 cores
        with Lab() as lab:
            server = serve(lab.server, "pathgauge")
            with inside(lab.client):
                cores, error = asyncio.run(load(server, ["down", "up"], tests))
            share = server.interpreter_cpu_s() / server.cpu_s()
        row(tests * CONNECTIONS_EACH, f"{cores:.2f}", f"{cores * share:.2f}", f"{error:.1f}")


def probe(per_s):
    """Signed probes in batches of a millisecond. Returns how many were sent, and answered."""
    bodies = (struct.pack("!I12xQH70x", at, at + 1, 1) for at in range(per_s * SECONDS))
    probes = [body + hmac.digest(KEY.encode(), body, "sha256")[:16] for body in bodies]
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        ask_for_buffers(sock)
        sock.setblocking(False)
        sock.connect((SERVER, 862))
        began_s, sent, answered = time.monotonic(), 0, 0
        while (elapsed_s := time.monotonic() - began_s) < SECONDS + 0.5:
            while sent < per_s * min(elapsed_s, SECONDS):
                sock.send(probes[sent])
                sent += 1
            with suppress(BlockingIOError):
                while sock.recv(200):
                    answered += 1
            time.sleep(0.001)
    return sent, answered


def keyed(rounds, target):
    """The keyed reflector.

    One sender offers signed STAMP probes for 5 s.
    """
    heading("Probes a second", "CPU time for a probe, µs", "Unanswered", "Target")
    for per_s in (2000, 20_000):
        costs_us, lost = [], 0
        for _ in range(rounds):
            with Lab() as lab:
                process = lab.server.start("reflect", "--json", key=KEY)
                process.wait_for_event("reflecting")
                before_s = process.cpu_s()
                with inside(lab.client):
                    sent, answered = probe(per_s)
                costs_us.append((process.cpu_s() - before_s) / answered * 1e6)
            lost += sent - answered
        row(f"{per_s:,}", spread(costs_us, 1), lost, f"all answered: {target(not lost)}")


if __name__ == "__main__":
    main(__doc__, [connections, searching, scaling, keyed], rounds=3)
