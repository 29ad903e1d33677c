"""Quality tests on bad lines, with real sockets. Each follows the advice, and tests again."""

import re
import sys
import time

import pytest

from tests.rigs.emulator import EmulatedLink
from tests.rigs.lab import SERVER
from tests.rigs.links import varying_link, write_recording
from tests.rigs.processes import KEY

pytestmark = pytest.mark.timed

CLEAN = "rate=10,delay=8,queue=10"
START_THE_LINK = f"import socket; socket.socket(type=2).sendto(bytes(900), ('{SERVER}', 9))"


def quality(client, target, *flags, code=0):
    return client.report("quality", target, "--duration", 20, *flags, key=KEY, code=code)


def over(down, up, *flags, code=0, after_s=0, shell="true"):
    with EmulatedLink(down, up) as link:
        link.server.serve()
        link.client.shell(shell)
        link.client.run(sys.executable, "-c", START_THE_LINK)
        time.sleep(after_s)  # for other traffic to fill the buffer, which no end can see
        return quality(link.client, SERVER, *flags, code=code)


def codes(report):
    return {each["code"] for each in report["warnings"]}


def added_up_ms(report):
    return report["phases"][2]["added_up_ms"]


def advised_up_mbps(report):
    return float(re.search(r"([\d.]+) Mbit/s up", report["advice"])[1])


@pytest.mark.parametrize(
    "flags", [(), pytest.param(("--timeout", 3), marks=pytest.mark.exhaustive)]
)
def test_a_stall_is_named_and_the_run_goes_on(lab, flags):
    report = over(*[f"{CLEAN},outage=6,for=1.1"] * 2, *flags)
    assert "stalled" in codes(report) and report["at_best"]
    assert report["phases"][1]["down_mbps"] == pytest.approx(10, rel=0.1)
    assert max(each["added_ms"] for each in report["phases"]) < 100


@pytest.mark.exhaustive
def test_a_full_buffer_passes_only_once_the_other_traffic_has_stopped(lab):
    line = "rate=50,delay=8,queue=200"
    busy = over(f"{line},cross=52", CLEAN, "--min-grade", "D", code=3, after_s=6)
    assert "already_queued" in codes(busy) and busy["at_best"]
    assert "Stop that traffic" in busy["advice"]
    alone = over(line, CLEAN, "--min-grade", "D")
    assert alone["phases"][1]["added_ms"] == pytest.approx(200, rel=0.2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("cross_mbps", [5, 10.2])
def test_another_hosts_upload_is_noticed(lab, cross_mbps):
    report = over(CLEAN, f"rate=10,delay=8,queue=450,cross={cross_mbps}", after_s=6)
    assert codes(report) & {"already_queued", "shared"} and "Mbit/s" not in report["advice"]


@pytest.mark.exhaustive
def test_a_lossy_line_does_not_pass(lab):
    report = over(*[f"{CLEAN},fq=1,codel=5,loss=4"] * 2, "--min-grade", "C", code=3)
    assert codes(report) - {"not_filled"} == {"lossy"}
    assert report["base_loss_ratio"] == pytest.approx(0.078, abs=0.04)


@pytest.mark.exhaustive
def test_a_lossy_slotted_link_gets_no_shaper(lab):
    report = over(*["rate=20,slot=25,jitter=0.9,loss=2,run=3"] * 2)
    assert "over a cable" in report["advice"] and "Mbit/s" not in report["advice"]


@pytest.mark.exhaustive
def test_the_advised_shaper_cures_a_deep_buffer(row):
    row.shape(2, 8, queue_ms=5)
    row.shape(2, 8, ["up"], queue_ms=400)
    row.server.serve()
    before = quality(row.nobody, row.target)
    row.shape(1, advised_up_mbps(before), ["up"], queue_ms=5)
    after = quality(row.nobody, row.target)
    assert added_up_ms(before) > 300 and added_up_ms(after) < 30
    assert after["phases"][2]["up_mbps"] > 0.85 * 8


@pytest.mark.exhaustive
def test_a_cable_cures_a_slow_and_lossy_link_in_the_home(row):
    row.shape(1, 8, queue_ms=200)
    row.lose(1, 0.02)
    row.shape(2, 20, queue_ms=12)
    row.server.serve()
    before = quality(row.nobody, row.target)
    assert "lossy" in codes(before)
    assert "cable" in before["advice"] and "Mbit/s" not in before["advice"]
    row.heal()
    row.shape(1, 1000, queue_ms=5)
    row.shape(2, 20, queue_ms=12)
    after = quality(row.nobody, row.target)
    assert "lossy" not in codes(after) and added_up_ms(after) < 30


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", [1, 2])
def test_the_advised_rate_helps_on_a_varying_link(lab, tmp_path, seed):
    rates_mbps = varying_link(seed).mbps * 3
    write_recording(tmp_path / "trace", rates_mbps)
    up = f"rate={sum(rates_mbps) / len(rates_mbps)},delay=8,queue=500,trace={tmp_path / 'trace'}"
    before = over(CLEAN, up)
    assert "varying" in codes(before) and "follows the rate" in before["advice"]
    shaper = f"tbf rate {int(1000 * advised_up_mbps(before))}kbit burst 3000 latency 5ms"
    after = over(CLEAN, up, shell=f"tc qdisc replace dev up root {shaper}")
    assert added_up_ms(after) < added_up_ms(before) / 2
