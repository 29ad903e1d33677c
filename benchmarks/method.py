"""Quick tests, verdicts, modes and verification against the kernel shaper's rate."""

import os
import shutil
import signal
import time
from contextlib import contextmanager

from benchmarks.harness import error_percent, heading, main, row, spread
from tests.rigs.lab import DIRECTIONS, SERVER, Lab
from tests.rigs.processes import KEY
from tests.rigs.udpst import run_udpst, serve_udpst

UDPST_PORT = 24602
ROUTINE = {"quick", "no_queue", "sender_held"}  # these do not say that a figure is off


def timed(lab, *arguments):
    began_s = time.monotonic()
    [result] = lab.client.measure(SERVER, *arguments)
    return result, time.monotonic() - began_s


def udpst_bytes(lab, direction):
    document = run_udpst(lab.client, direction, "-j", "-p", UDPST_PORT, SERVER)
    return (
        sum(each["IPLayerCapacity"] for each in document["Output"]["IncrementalResult"]) * 125_000
    )


def quick(rounds, target):
    """Quick tests.

    `--quick` runs in each direction through the kernel's shaper. Its bytes are compared with those
    that `udpst -j` delivers in 10 s.
    """
    heading("`--quick`, Mbit/s", "Error, %", "Seconds", "Share of udpst's bytes", "Target")
    with Lab() as lab:
        lab.server.serve()
        peer = shutil.which("udpst") and serve_udpst(lab.server, "-j", port=UDPST_PORT)
        for mbps in (2, 10, 30, 100, 300, 940, 2000):
            lab.shape(mbps)
            errors, times, shares = [], [], []
            for direction in DIRECTIONS:
                theirs = udpst_bytes(lab, direction) if peer and mbps >= 30 else None
                for _ in range(rounds):
                    result, seconds = timed(lab, f"--{direction}", "--quick")
                    errors.append(error_percent(result["capacity_mbps"], mbps))
                    times.append(seconds)
                    shares += [result["ip_bytes"] / theirs] if theirs else []
            held = max(map(abs, errors)) <= 2
            held &= mbps < 30 or (max(times) <= 3 and max(shares, default=0) <= 1 / 3)
            row(
                mbps,
                spread(errors),
                spread(times, 1),
                spread(shares) if mbps >= 30 else "-",
                target(held),
            )


def describe(result, mbps):
    warnings = [each["code"] for each in result["warnings"]]
    error = error_percent(result["capacity_mbps"], mbps)
    honest = abs(error) <= 2 or result["limited_by"] != "path" or bool(set(warnings) - ROUTINE)
    shown = [result["limited_by"], *(code for code in warnings if code != "quick")]
    return f"{error:+.1f} {', '.join(shown)}", honest


def delayed(lab, mbps, rtt_ms):
    lab.shape(mbps)
    for direction in DIRECTIONS:
        lab.delay(direction, rtt_ms / 2)


def lossy(lab, mbps, ratio):
    lab.shape(mbps)
    lab.lose(ratio)


def hard_paths(_, target):
    """Verdicts on hard paths.

    One test and one quick test run in each direction. The burst is the shaper's allowance.
    """
    heading("Error in %, verdict and warnings", "Down", "Up", "Quick down", "Quick up", "Target")
    for label, mbps, build, *values in (
        ("5 ms round trip", 50, delayed, 5),
        ("50 ms round trip", 50, delayed, 50),
        ("300 ms round trip", 50, delayed, 300),
        ("0.1 % loss", 100, lossy, 0.001),
        ("1 % loss", 100, lossy, 0.01),
        ("1 % loss", 500, lossy, 0.01),
        ("Policer", 100, Lab.police),
        ("Burst of 10 MB", 100, Lab.shape, 10_000_000, "limit 625000"),
    ):
        with Lab() as lab:
            build(lab, mbps, *values)
            lab.server.serve()
            results = lab.client.measure(SERVER) + lab.client.measure(SERVER, "--quick")
        cells, honest = zip(*(describe(result, mbps) for result in results), strict=True)
        row(f"{label}, {mbps} Mbit/s", *cells, f"right or explained: {target(all(honest))}")


def starve(process, client):
    while client.popen.poll() is None:
        for number, seconds in ((signal.SIGSTOP, 0.25), (signal.SIGCONT, 0.1)):
            process.signal(number)
            time.sleep(seconds)


def hosts(_, target):
    """Verdicts where a host is the limit.

    The path has no shaper, so the verdict must not be `path`. A starved process is stopped for most
    of the time.
    """
    heading("Verdict without a shaper", "Down", "Up", "Target")
    for label, engine, starved, *flags in (
        ("Tracking", "native", None),
        ("Algorithm B", "native", None, "--algorithm", "b"),
        ("Algorithm C", "native", None, "--algorithm", "c"),
        ("`--quick`", "native", None, "--quick"),
        ("Portable engine", "portable", None),
        ("Starved client", "native", "client"),
        ("Starved server", "native", "server"),
    ):
        verdicts = []
        with Lab() as lab:
            server = lab.server.serve("--engine", engine)
            for direction in DIRECTIONS:
                shape = (f"--{direction}", "--json", "--engine", engine, *flags)
                client = lab.client.start_test(SERVER, *shape, key=KEY)
                if starved:
                    lab.server.wait_for_sockets(3)
                    starve(client if starved == "client" else server, client)
                verdicts.append(client.wait().document["results"][0]["limited_by"])
        row(label, *verdicts, f"never `path`: {target('path' not in verdicts)}")


@contextmanager
def starting_on(cores):
    """Processes inherit the affinity of the one that starts them."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def measure_with_shaper_apart(mbps, direction):
    """Over veth a sender's core also does the router's work, unless packet steering moves it."""
    cores = os.sched_getaffinity(0)
    sender_core, router_core = sorted(cores)[:2]
    ingress = "up" if direction == "down" else "down"
    with Lab() as lab:
        lab.shape(mbps)
        lab.router.shell(
            f"echo {1 << router_core:x} >/sys/class/net/{ingress}/queues/rx-0/rps_cpus"
        )
        with starting_on({sender_core} if direction == "down" else cores):
            lab.server.serve()
        with starting_on({sender_core} if direction == "up" else cores):
            [result] = lab.client.measure(SERVER, f"--{direction}")
    return result


def steady(_, target):
    """Verdicts on a steady shaper.

    One test runs in each direction. [The lab's shaper](figures.md#accuracy) explains `sender_held`.
    """

    def show(label, mbps, results):
        held = all((each["limited_by"], len(each["modes"])) == ("path", 1) for each in results)
        cells = (describe(result, mbps)[0] for result in results)
        row(label, *cells, f"`path`, one mode: {target(held)}")

    heading("Steady shaper: error in %, verdict and warnings", "Down", "Up", "Target")
    with Lab() as lab:
        lab.server.serve()
        for mbps in (2, 100, 500, 940, 2000):
            lab.shape(mbps)
            show(f"{mbps} Mbit/s", mbps, lab.client.measure(SERVER))
    apart = [measure_with_shaper_apart(2000, direction) for direction in DIRECTIONS]
    show("2000 Mbit/s, shaper off the sender's core", 2000, apart)


def modes(_, target):
    """Modes.

    The shaper changes its rate in the middle of a test.
    """
    heading("Stepped from 100 to 40 Mbit/s", "Modes", "Target")
    with Lab() as lab:
        lab.server.serve()
        for direction in DIRECTIONS:
            lab.shape(100)
            client = lab.client.start_test(SERVER, f"--{direction}", "--json")
            time.sleep(5)
            lab.shape(40)
            found = client.wait().document["results"][0]["modes"]
            rates = [mode["capacity_mbps"] for mode in found]
            errors = [abs(error_percent(*pair)) for pair in zip(rates, (100, 40), strict=False)]
            spans = ("{from_s:g}-{to_s:g} s: {capacity_mbps:.2f}".format(**mode) for mode in found)
            row(direction, "; ".join(spans), target(len(rates) == 2 and max(errors) <= 2))


def verify(_, target):
    """Verification.

    `--verify` runs through a shaper, with and without a burst allowance. Rates are in Mbit/s.
    """
    heading("`--verify` at 100 Mbit/s", "Direction", "Search", "Then", "Target")
    for label, shape, expected in (
        ("Steady", (), ["passed"]),
        ("Burst of 10 MB", (10_000_000, "limit 625000"), ["failed", "passed"]),
    ):
        for direction, consent in zip(DIRECTIONS, ([], ["--allow-fixed-rate"]), strict=True):
            with Lab() as lab:
                lab.shape(100, *shape)
                lab.server.serve(*consent)
                search, *phases = lab.client.measure(SERVER, f"--{direction}", "--verify")
            checks = [phase["verification"] for phase in phases]
            steps = "; ".join("{outcome} at {rate_mbps:g}".format(**check) for check in checks)
            held = [check["outcome"] for check in checks] == expected
            how = f"{direction}, {checks[0]['method']}"
            row(label, how, f"{search['capacity_mbps']:.2f}", steps, target(held))


if __name__ == "__main__":
    main(__doc__, [quick, steady, hard_paths, hosts, modes, verify], rounds=3)
