"""Capacity tests on links that vary, stall and are shared, beside udpst.

The recordings are Mahimahi traces of at least 11 s, one to a file. A file whose name ends in
"-up" is replayed upstream. Those in HARD stall and then deliver in a rush, and have their own
direction and scale.
"""

import shutil
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import MISSING, error_percent, heading, main, options, row
from tests.rigs.emulator import EmulatedLink, one_way
from tests.rigs.lab import DIRECTIONS, SERVER, Lab
from tests.rigs.links import figure_error, read_recording, share_used, varying_link
from tests.rigs.processes import KEY
from tests.rigs.simulation import TRACKING, Simulation
from tests.rigs.udpst import serve_udpst

SIMULATED_LINKS = 200
FAST_MBPS = 200  # the best second of a recording that is scaled up, as on 5G
ONE_PACKET_MBPS = 0.01
HARD = {"hard-evdo": ("down", 1), "hard-lte-1": ("up", 1), "hard-lte-2": ("up", 5)}
STEADY = {
    "Cable": ("down", "rate=300,delay=8,queue=100"),
    "Cable, up": ("up", "rate=20,delay=8,queue=250,slot=4"),
    "ADSL, up": ("up", "rate=0.9,delay=15,queue=600"),
    "Throttled": ("down", "rate=0.256,delay=30,queue=600"),
    "fq_codel": ("down", "rate=80,delay=10,queue=200,fq=1,codel=5"),
    "Shallow buffer": ("down", "rate=200,delay=10,queue=3"),
    "Wi-Fi": ("down", "rate=120,delay=3,queue=150,slot=12,jitter=0.9"),
    "Satellite": ("down", "rate=25,delay=300,queue=400"),
    "Satellite, up": ("up", "rate=3,delay=300,queue=400"),
    "Bonded": ("down", "rate=60,delay=10,queue=100,skew=4"),
    "3 % loss": ("down", "rate=200,delay=15,queue=100,loss=3"),
    "Outage": ("down", "rate=50,delay=20,queue=200,outage=4,for=1.4"),
}


class Outcome(NamedTuple):
    mbps: float
    rates_mbps: list[float]
    lost: float
    verdict: list[str]
    seconds: float = 0


def outcome(mbps, rows, verdict=(), seconds=0):
    """`rows` has each sub-interval's rate and loss ratio."""
    sent = sum(rate / (1 - min(loss or 0, 0.999)) for rate, loss in rows)
    rates = [rate for rate, _ in rows]
    return Outcome(mbps, rates, 1 - sum(rates) / sent, list(verdict), seconds)


def of_result(result, seconds=0):
    by_number = {each["number"]: each for each in result["sub_intervals"]}
    # The second that a restart gives up was not used.
    found = (by_number.get(at + 1, {"mbps": 0, "loss_ratio": 0}) for at in range(max(by_number)))
    rows = [(each["mbps"], each["loss_ratio"]) for each in found]
    verdict = [result["limited_by"], *(each["code"] for each in result["warnings"])]
    return outcome(result["capacity_mbps"], rows, verdict, seconds)


def ours(direction, spec, *flags):
    with EmulatedLink(*one_way(direction, spec)) as link:
        link.server.serve()
        began_s = time.monotonic()
        client = link.client.start_test(SERVER, f"--{direction}", "--json", *flags).wait()
        return of_result(client.document["results"][0], time.monotonic() - began_s)


def theirs(direction, spec, server="udpst"):
    """udpst's client, against its own server or against ours with the tracking search."""
    if not shutil.which("udpst"):
        return None
    with EmulatedLink(*one_way(direction, spec)) as link:
        if server == "udpst":
            serve_udpst(link.server, "-j", "-a", KEY)
        else:
            link.server.serve("--algorithm", "tracking")
        flags = ("-j", "-a", KEY, f"-{direction[0]}", "-f", "json", SERVER)
        document = link.client.run("udpst", *flags).document
    rows = [(e["IPLayerCapacity"], e["LossRatio"]) for e in document["Output"]["IncrementalResult"]]
    return outcome(max(rate for rate, _ in rows), rows)


def recordings_of(folder, best_mbps=None):
    """Each behind a 300 ms buffer with a round trip of 40 ms: name, direction, spec and rates."""
    for path in sorted(Path(folder).resolve().iterdir()) if folder else []:
        by_ms = read_recording(path)
        offered = [statistics.fmean(by_ms[at : at + 1000]) for at in range(0, 10_000, 1000)]
        direction, scale = HARD.get(path.stem, ("up" if path.stem.endswith("-up") else "down", 1))
        scale = round(best_mbps / max(offered), 1) if best_mbps else scale
        offered = [scale * mbps for mbps in offered]
        spec = f"trace={path},scale={scale},rate={statistics.fmean(offered):.2f},delay=20,queue=300"
        yield path.stem, direction, spec, offered


def is_named_varying(verdict):
    return [each for each in verdict if each not in ("restarted", "underfilled")] == [
        "path",
        "varying",
    ]


def are_bounds_fair(errors, verdicts):
    """Each figure is within 8 %, or is one of at most two that are shown as "at least"."""
    bounds = ["underfilled" in each for each in verdicts]
    pairs = zip(errors, bounds, strict=True)
    return sum(bounds) <= 2 and all(is_bound or abs(error) <= 0.08 for error, is_bound in pairs)


def summary(errors, shares):
    """The cell, and whether the errors and the shares meet the tracking search's targets."""
    if not errors:
        return MISSING, None
    sizes = sorted(map(abs, errors))
    median, within = statistics.median(sizes), sum(size <= 0.05 for size in sizes) / len(sizes)
    used = statistics.median(shares)
    cell = (
        f"median {100 * median:.1f}, worst {100 * sizes[-1]:.1f}, "
        f"{100 * within:.0f} % within 5, used {used:.2f}"
    )
    return cell, median <= 0.01 and within >= 0.9 and used >= 0.95


def compare(title, links, tools, target):
    """The first tool is the default test. Returns each tool's errors."""
    heading(f"{title}: error in %, and share used", *tools, "Verdict", "Target")
    errors, shares, verdicts = {name: [] for name in tools}, {name: [] for name in tools}, []
    for name, direction, spec, offered in links:
        cells, results = [], [measure(direction, spec) for measure in tools.values()]
        for tool, result in zip(tools, results, strict=True):
            if result:
                errors[tool].append(figure_error(result.mbps, offered))
                shares[tool].append(share_used(result.rates_mbps, offered))
            cells.append(
                f"{100 * errors[tool][-1]:+.1f}, {shares[tool][-1]:.2f}" if result else "-"
            )
        verdicts.append(results[0].verdict)
        row(name, *cells, ", ".join(verdicts[-1]), "-")
    cells = [summary(errors[tool], shares[tool])[0] for tool in tools]
    if not verdicts:
        row("Name a folder with --recordings", *cells, "-", "-")
    else:
        own = next(iter(errors.values()))
        is_close = statistics.median(map(abs, own)) <= 0.005 and are_bounds_fair(own, verdicts)
        row("All", *cells, "-", target(is_close and all(map(is_named_varying, verdicts))))
    return errors


def recorded(_, target):
    """Recordings of real links.

    Each tool runs once through an emulated link that replays a
    [recording](search.md#measured-on-real-links) of a mobile or satellite link. The error is
    against the best second that the link offered. "Used" is the share of the offered bytes that the
    test took after its first second.
    """
    tools = {
        "pathgauge": ours,
        "udpst": theirs,
        "udpst, our tracking server": lambda *link: theirs(*link, server="pathgauge"),
        "pathgauge, algorithm B": lambda *link: ours(*link, "--algorithm", "b"),
    }
    errors = compare("Recordings", recordings_of(options.recordings), tools, target)
    sizes = list(map(abs, errors["udpst, our tracking server"]))
    held = statistics.median(sizes) <= 0.03 if sizes else None
    print(f"\nudpst's client against our tracking server, median within 3 %: {target(held)}")


def recorded_fast(_, target):
    """Recordings of real links, made faster.

    The same recordings are scaled up, so that the best second of each offers 200 Mbit/s.
    """
    links = recordings_of(options.recordings, FAST_MBPS)
    compare(f"Scaled to {FAST_MBPS} Mbit/s", links, {"pathgauge": ours, "udpst": theirs}, target)


def simulate(seed, settings):
    link = varying_link(seed)
    result = Simulation(DIRECTIONS[seed % 2], link, **settings).run().result()
    offered, rates = link.offered_mbps(), [each.mbps for each in result.sub_intervals]
    verdict = [result.limited_by, *(each.code for each in result.warnings)]
    return figure_error(result.capacity_mbps, offered), share_used(rates, offered), verdict


def simulated(_, target):
    """Simulated links that vary.

    Whole tests run in the simulator, on seeded links. The last column counts the right verdicts.
    """
    heading(f"{SIMULATED_LINKS} simulated links", "Error, %", "`path`, `varying`", "Target")
    for name, settings in (("Tracking", TRACKING), ("Algorithm B", {})):
        with ProcessPoolExecutor() as pool:
            runs = pool.map(simulate, range(SIMULATED_LINKS), [settings] * SIMULATED_LINKS)
            errors, shares, verdicts = zip(*runs, strict=True)
        (cell, held), right = summary(errors, shares), sum(map(is_named_varying, verdicts))
        row(name, cell, right, target(held and right == len(verdicts)) if settings else "-")


def steady(_, target):
    """Steady access links.

    Each tool runs once through an emulated link. A cell has the error, and then the share of the
    load that was lost. The cable's uplink has slots of 4 ms, and Wi-Fi has slots of 12 ms. The
    shallow buffer holds 3 ms. The satellite's round trip is 600 ms, the bonded link has 4 ms of
    skew, and the outage lasts 1.4 s.
    """
    heading("Steady: error and loss in %", "Mbit/s", "pathgauge", "udpst", "Verdict", "Target")
    for name, (direction, spec) in STEADY.items():
        mbps = float(spec.split(",")[0].removeprefix("rate="))
        results = ours(direction, spec), theirs(direction, spec)
        cells = [
            f"{error_percent(e.mbps, mbps):+.1f}, {100 * e.lost:.1f}" if e else MISSING
            for e in results
        ]
        found, allowed = results[0], 0.1 if "loss" in spec else 0.01
        held = abs(found.mbps - mbps) <= max(allowed * mbps, ONE_PACKET_MBPS) and found.lost <= 0.05
        held &= found.verdict == (["path", "incomplete"] if "outage" in spec else ["path"])
        row(name, f"{mbps:g}", *cells, ", ".join(found.verdict), target(held))


def slow_uplink(_, target):
    """A slow uplink with a deep buffer.

    Two tests run one after the other, so the second may meet the queue of the first.
    """
    heading("512 kbit/s behind 6 s of buffer", "Error, %", "Verdict", "Target")
    with Lab() as lab:
        lab.shape(0.512, 1540, "limit 384k", directions=["up"])
        lab.server.serve()
        for label in ("First test", "Straight after"):
            found = of_result(lab.client.measure(SERVER, "--up")[0])
            error = error_percent(found.mbps, 0.512)
            row(label, f"{error:+.1f}", ", ".join(found.verdict), target(abs(error) <= 5))


def quick(rounds, target):
    """Quick tests on emulated links.

    `--quick` runs in each direction on steady links, and once on each recording.
    """
    heading(
        "`--quick`, 20 ms round trip", "Worst error, %", "Most load, s", "Most lost, %", "Target"
    )
    for mbps in (10, 30, 100, 300):
        runs = []
        for direction in DIRECTIONS * rounds:
            with EmulatedLink(*one_way(direction, f"rate={mbps},delay=10")) as link:
                server = link.server.serve()
                [result] = link.client.measure(SERVER, f"--{direction}", "--quick")
                sender = result if direction == "up" else server.wait_for_event("test")["result"]
            # The sender's own record, in slots, of how long it sent more than its stop messages.
            load_s = sum(rate > 0.1 for rate in sender["sender_mbps"]) * sender["sender_interval_s"]
            runs.append(of_result(result, load_s))
        error = max((error_percent(each.mbps, mbps) for each in runs), key=abs)
        load_s, lost = max(each.seconds for each in runs), max(each.lost for each in runs)
        held = abs(error) <= 2 and load_s <= 1.2 + 1e-9 and lost <= 0.05
        row(f"{mbps} Mbit/s", f"{error:+.2f}", f"{load_s:.2f}", f"{100 * lost:.1f}", target(held))
    heading("`--quick` on a recording", "Seconds, start to exit", "Verdict", "Target")
    for name, direction, spec, _ in recordings_of(options.recordings):
        found = ours(direction, spec, "--quick")
        held = found.seconds <= 4 and "varying" in found.verdict
        row(name, f"{found.seconds:.1f}", ", ".join(found.verdict), target(held))


def shared(_, target):
    """Shared links.

    Another host's traffic, or a second test, uses the same emulated link.
    """

    def show(label, mbps, found):
        held = abs(error_percent(found.mbps, mbps)) <= 2 or "shared" in found.verdict
        row(label, f"{found.mbps:.2f} of {mbps}", ", ".join(found.verdict), target(held))

    heading("Shared link", "Mbit/s", "Verdict", "Target")
    for direction in DIRECTIONS:
        for cross_mbps in (20, 5):
            found = ours(direction, f"rate=50,delay=10,cross={cross_mbps}")
            show(f"Another host sends {cross_mbps} Mbit/s, {direction}", 50, found)
        for flags in ([], ["--no-wait"]):
            with EmulatedLink(*one_way(direction, "rate=20,delay=10")) as link:
                link.server.serve()
                shape = (SERVER, f"--{direction}", "--json", *flags)
                for client in [link.client.start_test(*shape) for _ in range(2)]:
                    found = of_result(client.wait().document["results"][0])
                    show(" ".join(["One of two tests,", direction, *flags]), 20, found)


if __name__ == "__main__":
    sections = [recorded, recorded_fast, simulated, steady, slow_uplink, quick, shared]
    main(__doc__, sections, rounds=3, recordings="the folder that holds the recordings")
