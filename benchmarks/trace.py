"""The time of a trace, and the loss that it reports on a path that loses nothing, beside mtr."""

import shutil
import time

from benchmarks.harness import MISSING, heading, main, row, spread
from tests.rigs.router_row import RouterRow
from tests.rigs.tracers import mtr_hops, start_mtr

MOST_S = 3


def by_pathgauge(path, *flags):
    hops = path.nobody.report("trace", path.target, *flags)["hops"]
    return [(each["address"], 100 * (each["loss_ratio"] or 0)) for each in hops]


def by_mtr(path, *flags):
    return mtr_hops(start_mtr(path.client, path.target, *flags))


def measure(tracer, flags):
    """On a new path, whose routers have all their answers left."""
    with RouterRow() as path:
        path.delay(2, 10)
        began_s = time.monotonic()
        addresses, losses = zip(*tracer(path, *flags), strict=True)
        return time.monotonic() - began_s, max(losses), list(addresses) == path.addresses()


def clean_path(rounds, target):
    """Tracing a path that loses nothing.

    The path has six hops, a NAT and a round trip of 20 ms. Its routers run Linux with the default
    ICMP limits. Any loss that a tool shows is therefore false. The time includes the start-up.
    """
    heading("Command", "Seconds", "Highest loss shown at a hop, %", "Finds every hop", "Target")
    cases = {
        "pathgauge trace": (by_pathgauge, ()),
        "mtr -r": (by_mtr, ()),
        "mtr -r -i 0.25 -c 40": (by_mtr, ("-i", 0.25, "-c", 40)),
    }
    for name, (tracer, flags) in cases.items():
        if tracer is by_mtr and not shutil.which("mtr"):
            row(f"`{name}`", *[MISSING] * 3, target(None))
            continue
        seconds, losses, whole = zip(*(measure(tracer, flags) for _ in range(rounds)), strict=True)
        held = max(seconds) <= MOST_S and not any(losses) and all(whole)
        cells = spread(seconds, 1), spread(losses, 0), "yes" if all(whole) else "no"
        row(f"`{name}`", *cells, target(held) if tracer is by_pathgauge else "")


if __name__ == "__main__":
    main(__doc__, [clean_path], rounds=3)
