"""The round trip that we report on an idle path, beside irtt and ping; and the reflector's rate."""

import re
import shutil
import socket
import statistics
import struct
import time
from contextlib import suppress

from benchmarks.harness import heading, row, spread
from pathgauge.base.statistics import percentile
from pathgauge.host.sockets import ask_for_buffers
from tests.rigs.lab import SERVER, Lab, inside

SECONDS = 5


def ours_ns(lab):
    document = lab.client.report("latency", SERVER, "--metric", 1, "--duration", SECONDS, "--raw")
    return [each["round_trip_s"] * 1e9 for each in document["streams"][0]["singletons"]]


def irtt_ns(lab):
    flags = ["-i", "20ms", "-l", 100, "-d", f"{SECONDS}s", "-Q", "-o", "-"]
    document = lab.client.run("irtt", "client", *flags, SERVER).document
    return [each["delay"]["rtt"] for each in document["round_trips"] if each["delay"]]


def ping_ns(lab):
    output = lab.client.run("ping", "-n", "-i", 0.02, "-s", 100, "-c", 50 * SECONDS, SERVER).stdout
    return [float(each) * 1e6 for each in re.findall(r"time=([\d.]+)", output)]


def round_trip(rounds, target):
    """The round trip of an idle path.

    Each tool sends 250 probes in a round. A lower figure means that the tool adds less delay of its
    own.
    """
    tools = {"pathgauge": ours_ns, "irtt": irtt_ns, "ping": ping_ns}
    heading("Round trip on an idle path, µs", *tools, "Target")
    samples = {name: [] for name in tools}
    with Lab() as lab:
        lab.server.reflect()
        if shutil.which("irtt"):
            lab.server.spawn("irtt", "server", "-i", 0).wait_for_text("listener")
        for _ in range(rounds):
            for name, measure in tools.items():
                if name == "pathgauge" or shutil.which(name):
                    samples[name].append(sorted(measure(lab)))
    for label, percent in (("Median", 50), ("95th percentile", 95)):
        figures = [[percentile(run, percent) / 1000 for run in runs] for runs in samples.values()]
        ours, *theirs = (statistics.median(each) for each in figures if each)
        held = ours <= min(theirs) if theirs else None
        row(label, *(spread(each, 0) for each in figures), f"no higher: {target(held)}")


def unanswered(sock, per_s):
    """A bare sender that costs little, in batches of a millisecond."""
    began_s, sent, answered = time.monotonic(), 0, 0
    while (elapsed_s := time.monotonic() - began_s) < SECONDS + 0.5:
        while sent < per_s * min(elapsed_s, SECONDS):
            sock.send(struct.pack("!IQH86x", sent, sent, 1))
            sent += 1
        with suppress(BlockingIOError):
            while sock.recv(200):
                answered += 1
        time.sleep(0.001)
    return sent - answered


def reflector(rounds, target):
    """The open reflector.

    One sender offers unsigned STAMP probes.
    """
    heading(f"Reflector, {SECONDS} s", "Unanswered", "Its cores", "Target")
    with Lab() as lab:
        process, lost, cores = lab.server.reflect(), [], []
        for _ in range(rounds):
            with inside(lab.client), socket.socket(type=socket.SOCK_DGRAM) as sock:
                ask_for_buffers(sock)
                sock.setblocking(False)
                sock.connect((SERVER, 862))
                before_s = process.cpu_s()
                lost.append(unanswered(sock, 20_000))
                cores.append((process.cpu_s() - before_s) / SECONDS)
    row("20,000 probes a second", spread(lost, 0), spread(cores), f"none: {target(not any(lost))}")
