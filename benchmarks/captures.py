"""How fast `pathgauge rtp` reads a capture, beside tshark on the same file."""

import heapq
import json
import random
import re
import shutil
import statistics
import subprocess
import tempfile
from itertools import islice
from pathlib import Path

from benchmarks.harness import heading, main, row, spread
from tests.captures.rtp.captures import MS, START_NS, pcap, rtp
from tests.captures.rtp.wrappings import ethernet
from tests.rigs.processes import PATHGAUGE

MAX_MEMORY_MB = 150
LEAST_RATIO = 3
CASES = [(300_000, 100), (3_000_000, 100), (3_000_000, 2000)]  # packets, streams


def stream(number):
    """G.711 with 1 % loss, 0.5 % reordering, and up to 15 ms of jitter."""
    chance, held = random.Random(number), []
    ports = (5004, 10_000 + 2 * number)
    for at in range(10**9):
        sent_ns = START_NS + 20 * MS * at
        late_ns = chance.randrange(15 * MS) + 70 * MS * (at > 9 and chance.random() < 0.005)
        if at < 9 or chance.random() >= 0.01:
            packet = ethernet(rtp(number + at, 160 * at, ssrc=number + 1, ports=ports))
            heapq.heappush(held, (sent_ns + late_ns, packet))
        while held and held[0][0] <= sent_ns:
            yield heapq.heappop(held)


def write(path, packets, streams):
    timeline = islice(heapq.merge(*map(stream, range(streams))), packets)
    with path.open("wb") as file:
        file.write(pcap([], 1))
        while part := list(islice(timeline, 10_000)):
            file.write(pcap(part)[24:])


def timed(*command):
    """The output, the seconds from start to exit, and the peak memory in MB."""
    done = subprocess.run(
        ["time", "-f", "%e %M", *command], capture_output=True, text=True, check=True
    )
    elapsed_s, peak_kb = done.stderr.split()[-2:]
    return done.stdout, float(elapsed_s), int(peak_kb) / 1000


def median_s(runs):
    return statistics.median(seconds for seconds, _ in runs)


def reading(rounds, targets):
    """Reading a capture.

    The capture has G.711 calls with 1 % loss, 0.5 % reordering and 15 ms of jitter.
    `pathgauge rtp --json` and `tshark -q -z rtp,streams` are timed from start to exit. The ratio is
    that of the two median times.
    """
    heading(
        "Packets", "Streams", "pathgauge, s", "tshark, s", "Ratio", "MB", "tshark's MB", "Target"
    )
    with tempfile.TemporaryDirectory() as folder:
        for packets, streams in CASES:
            write(path := Path(folder, "calls.pcap"), packets, streams)
            ours, theirs = [], []
            for _ in range(rounds):
                output, *figures = timed(*PATHGAUGE, "rtp", path, "--json")
                assert sum(each["packets"] for each in json.loads(output)["streams"]) == packets
                ours.append(figures)
                if shutil.which("tshark"):
                    flags = ("-d", "udp.port==5004,rtp", "-q", "-z", "rtp,streams")
                    output, *figures = timed("tshark", "-nr", path, *flags)
                    assert sum(map(int, re.findall(r"(\d+) +-?\d+ \(", output))) == packets
                    theirs.append(figures)
            ratio = median_s(theirs) / median_s(ours) if theirs else None
            times = (spread([each[0] for each in runs]) for runs in (ours, theirs))
            peak_mb, their_mb = (max((e[1] for e in runs), default=0) for runs in (ours, theirs))
            held = ratio >= LEAST_RATIO and peak_mb < MAX_MEMORY_MB if ratio else None
            row(
                f"{packets:,}",
                streams,
                *times,
                f"{ratio:.1f}" if ratio else "-",
                round(peak_mb),
                round(their_mb),
                targets(held),
            )


if __name__ == "__main__":
    main(__doc__, [reading], rounds=3, needs_lab=False)
