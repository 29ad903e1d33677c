"""Reported capacity against the kernel shaper's rate."""

import shutil
import statistics

from benchmarks.harness import error_percent, heading, main, row, spread
from tests.rigs.lab import DIRECTIONS, SERVER, Lab
from tests.rigs.udpst import run_udpst, serve_udpst, udpst_maximum_mbps

UDPST_PORT = 24602


def shaper(rounds, target):
    """Accuracy through a shaper.

    pathgauge and `udpst -j` run in turn through the kernel's shaper, on default settings.
    """
    heading("Shaper, Mbit/s", "Direction", "pathgauge error, %", "udpst error, %", "Target")
    every_ours, every_theirs = [], []
    with Lab() as lab:
        lab.server.serve()
        peer = shutil.which("udpst") and serve_udpst(lab.server, "-j", port=UDPST_PORT)
        for mbps in (5, 50, 300, 900):
            lab.shape(mbps)
            for direction in DIRECTIONS:
                ours, theirs = [], []
                for _ in range(rounds):
                    [result] = lab.client.measure(SERVER, f"--{direction}")
                    ours.append(error_percent(result["capacity_mbps"], mbps))
                    if peer:
                        document = run_udpst(lab.client, direction, "-j", "-p", UDPST_PORT, SERVER)
                        theirs.append(error_percent(udpst_maximum_mbps(document), mbps))
                row(mbps, direction, spread(ours), spread(theirs), target(max(map(abs, ours)) <= 1))
                every_ours += map(abs, ours)
                every_theirs += map(abs, theirs)
    held = statistics.median(every_ours) <= 0.2
    row(
        "All",
        "size of error",
        spread(every_ours),
        spread(every_theirs),
        f"median 0.2 %: {target(held)}",
    )


if __name__ == "__main__":
    main(__doc__, [shaper], rounds=1)
