"""The three load tools behind one call each. All send 1250-byte IP packets, downstream."""

import shutil
import signal

from pathgauge.metrics.capacity.rates import row_at_most
from tests.rigs.lab import SERVER
from tests.rigs.udpst import serve_udpst


class Pathgauge:
    name = "pathgauge"
    present = True

    def __init__(self, engine="native"):
        self._engine = ("--engine", engine)

    def serve(self, host):
        return host.serve("--allow-fixed-rate", *self._engine)

    def arguments(self, seconds, connections, mbps, fixed):
        rate = ["--rate", mbps] if fixed else ["--algorithm", "c", "--start-rate", mbps]
        return [SERVER, "--down", "--duration", seconds, "--connections", connections, *rate]

    def start(self, host, *shape):
        return host.start_test("--json", *self._engine, *self.arguments(*shape))

    def seconds_mbps(self, document):
        return [each["mbps"] for each in document["results"][0]["sub_intervals"]]


class Udpst:
    name = "udpst"
    present = bool(shutil.which("udpst"))

    def serve(self, host):
        return serve_udpst(host, "-j")

    def start(self, host, seconds, connections, mbps, fixed):
        row = row_at_most(min(mbps / connections, 10_000))  # its table is ours, to 10 Gbit/s
        rate = ["-I", row] if fixed else ["-A", "C", "-I", f"@{row}"]
        flags = ["-d", "-j", "-f", "json", "-t", seconds, "-C", connections, *rate]
        return host.spawn("udpst", *flags, SERVER)

    def seconds_mbps(self, document):
        return [each["IPLayerCapacity"] for each in document["Output"].get("IncrementalResult", [])]


class Iperf3:
    name = "iperf3"
    present = bool(shutil.which("iperf3"))

    def serve(self, host):
        return host.spawn("iperf3", "--server", "--forceflush").wait_for_text("listening")

    def start(self, host, seconds, connections, mbps, fixed):
        """It has no search: there the rate is unlimited. It counts UDP payload."""
        bits = round(mbps * 1e6 * 1222 / 1250 / connections) if fixed else 0
        flags = ["-u", "-R", "-J", "-l", 1222, "-w", "4M", "-t", seconds, "-P", connections]
        return host.spawn("iperf3", "-c", SERVER, *flags, "-b", bits)

    def seconds_mbps(self, document):
        whole = [each["sum"] for each in document["intervals"] if each["sum"]["seconds"] > 0.9]
        return [each["bits_per_second"] * 1250 / 1222 / 1e6 for each in whole]


TOOLS = (Pathgauge(), Udpst(), Iperf3())


def run(tool, lab, seconds, connections, mbps, fixed):
    """Each second's delivered Mbit/s, and the CPU seconds of both ends from start to exit."""
    server = tool.serve(lab.server)
    client = tool.start(lab.client, seconds, connections, mbps, fixed)
    cpu_s = client.wait_for_cpu_s()
    server.signal(signal.SIGTERM)
    cpu_s += server.wait_for_cpu_s()
    return tool.seconds_mbps(client.document), cpu_s


def in_turn(rounds, measure):
    """One list of figures per tool, taken in alternation. A missing tool's is empty."""
    figures = [[] for _ in TOOLS]
    for _ in range(rounds):
        for tool, column in zip(TOOLS, figures, strict=True):
            if tool.present:
                column.append(measure(tool))
    return figures
