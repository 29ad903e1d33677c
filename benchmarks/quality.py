"""Delay under load on emulated links, beside ping under four TCP flows of iperf3."""

import re
import shutil
import statistics
import time

from benchmarks.harness import MISSING, error_percent, heading, main, row
from tests.rigs.emulator import EmulatedLink
from tests.rigs.lab import SERVER
from tests.rigs.processes import KEY

RATES_MBPS = {"down": 20, "up": 10}
FQ_CODEL = "queue=500,fq=1,codel=5"


def ping_ms(link, seconds):
    text = link.client.run("ping", "-n", "-i", 0.02, "-w", seconds, SERVER).stdout
    return sorted(map(float, re.findall(r"time=([\d.]+)", text)))


def added_by_tcp_ms(link, direction):
    if not (shutil.which("iperf3") and shutil.which("ping")):
        return MISSING
    idle_ms = statistics.median(ping_ms(link, 1))
    link.server.spawn("iperf3", "-s", "-1", "--forceflush").wait_for_text("listening")
    flows = ("-c", SERVER, "-P", 4, "-t", 9, "-C", "cubic", *["-R"] * (direction == "down"))
    link.client.spawn("iperf3", *flows)
    time.sleep(3)
    loaded_ms = ping_ms(link, 5)
    return f"{loaded_ms[int(0.95 * len(loaded_ms))] - idle_ms:.0f}"


def measure(direction, queue):
    """The other direction has fq_codel."""
    specs = [
        f"rate={mbps},delay=10,{queue if way == direction else FQ_CODEL}"
        for way, mbps in RATES_MBPS.items()
    ]
    with EmulatedLink(*specs) as link:
        link.server.serve()
        began_s = time.monotonic()
        report = link.client.report("quality", SERVER, key=KEY)
        return report, time.monotonic() - began_s, added_by_tcp_ms(link, direction)


def buffers(rounds, target):
    """Delay under load.

    `pathgauge quality` runs through an emulated link of 20 Mbit/s down and 10 up, with a round trip
    of 20 ms. The other direction has fq_codel. `ping` then runs beside four CUBIC flows of `iperf3`
    on the same link.
    """
    figures = ("Added, ms", "Ping beside TCP, ms", "The other direction, ms", "Worst rate error, %")
    heading("Buffer", "Direction", *figures, "Grade", "game", "Seconds", "Target")
    cases = [(way, ms) for ms in (30, 100, 500) for way in RATES_MBPS] + [("down", None)]
    for direction, buffer_ms in cases * rounds:
        report, seconds, by_tcp = measure(
            direction, f"queue={buffer_ms}" if buffer_ms else FQ_CODEL
        )
        phases = {each["name"]: each for each in report["phases"]}
        added_ms = phases[direction]["added_ms"]
        other_ms = phases["up" if direction == "down" else "down"]["added_ms"]
        errors = (error_percent(phases[way][f"{way}_mbps"], v) for way, v in RATES_MBPS.items())
        error, grade = max(errors, key=abs), report["grade"]
        [game] = (each["qoo"] for each in report["scores"] if each["application"] == "game")
        held = abs(added_ms / buffer_ms - 1) <= 0.2 if buffer_ms else "A" in grade and game >= 80
        held &= other_ms < 15 and abs(error) <= 5 and seconds <= 30
        held &= buffer_ms != 500 or (grade == "F" and f"{direction}load" in report["advice"])
        name = f"{buffer_ms} ms" if buffer_ms else "fq_codel"
        cells = added_ms, by_tcp, other_ms, f"{error:+.1f}", grade, game, f"{seconds:.1f}"
        row(name, direction, *cells, target(held))


if __name__ == "__main__":
    main(__doc__, [buffers], rounds=1)
