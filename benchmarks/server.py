"""What a busy server and a keyed reflector cost, beside an earlier pathgauge and udpst."""

import asyncio
import hmac
import shutil
import socket
import statistics
import struct
import time
from contextlib import suppress

from benchmarks.harness import error_percent, heading, main, options, row, spread
from pathgauge import measure_capacity_async
from pathgauge.host.sockets import ask_for_buffers
from tests.rigs.lab import SERVER, Lab, inside
from tests.rigs.processes import KEY, PATHGAUGE
from tests.rigs.udpst import serve_udpst

TESTS, CONNECTIONS_EACH, MBPS_EACH = 8, 24, 2
SECONDS = 5  # that are timed, after a second in which all have started


def programs():
    return {"now": PATHGAUGE} | ({"earlier": (options.earlier,)} if options.earlier else {})


def serve(host, name):
    if name == "udpst":
        return serve_udpst(host, "-j", "-a", KEY)
    flags = ("--json", "--allow-fixed-rate", "--max-tests", 1000)
    return host.spawn(*programs()[name], "serve", *flags, key=KEY).wait_for_text('"limits"')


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


def ratio_cells(figures, most, target):
    if not figures.get("earlier"):
        return "-", target(None)
    ratio = statistics.median(figures["now"]) / statistics.median(figures["earlier"])
    return f"{ratio:.2f}", f"≤ {most}: {target(ratio <= most)}"


def connections(rounds, target):
    names = [*programs(), *["udpst"] * bool(shutil.which("udpst"))]
    heading(f"Server's cores, {TESTS * CONNECTIONS_EACH} connections", *names, "Ratio", "Target")
    for ways in (["down", "up"], ["down"], ["up"]):
        figures, errors = {name: [] for name in names}, dict.fromkeys(names, 0)
        for _ in range(rounds):
            for name in names:
                with Lab() as lab:
                    server = serve(lab.server, name)
                    with inside(lab.client):
                        cores, error = asyncio.run(load(server, ways))
                figures[name].append(cores)
                errors[name] = max(errors[name], error)
        cells = (f"{spread(figures[name])}, rate off by {errors[name]:.1f} %" for name in names)
        target(errors["now"] < 2)
        row(" and ".join(ways), *cells, *ratio_cells(figures, 0.6, target))


def searching(rounds, _):
    """A fixed rate spares the server its decisions. udpst would not keep to this limit."""
    heading("The same, searching up to the rate", *programs())
    figures = {name: [] for name in programs()}
    for _ in range(rounds):
        for name, column in figures.items():
            with Lab() as lab:
                server = serve(lab.server, name)
                with inside(lab.client):
                    column.append(asyncio.run(load(server, ["down", "up"], searches=True))[0])
    row("down and up", *map(spread, figures.values()))


def scaling(_, __):
    heading(
        "Connections, half in each direction",
        "Server's cores",
        "Its interpreter's",
        "Worst error, %",
    )
    for tests in (4, 8, 16, 20):  # with more, the one process of the clients stalls on 2 cores
        with Lab() as lab:
            server = serve(lab.server, "now")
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
    heading("Keyed reflector, µs a probe", *programs(), "Ratio", "Target", "Unanswered", "Target")
    for per_s in (2000, 20_000):
        figures, lost = {name: [] for name in programs()}, 0
        for _ in range(rounds):
            for name, program in programs().items():
                with Lab() as lab:
                    process = lab.server.spawn(*program, "reflect", "--json", key=KEY)
                    process.wait_for_event("reflecting")
                    before_s = process.cpu_s()
                    with inside(lab.client):
                        sent, answered = probe(per_s)
                    figures[name].append((process.cpu_s() - before_s) / answered * 1e6)
                lost += (sent - answered) * (name == "now")
        cells = (spread(each, 1) for each in figures.values())
        row(
            f"{per_s:,} a second",
            *cells,
            *ratio_cells(figures, 0.5, target),
            lost,
            target(not lost),
        )


if __name__ == "__main__":
    main(
        __doc__,
        [connections, searching, keyed, scaling],
        rounds=3,
        earlier="an earlier `pathgauge` to compare with",
    )
