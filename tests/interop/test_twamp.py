"""Against perfSONAR's twampd and twping, in every mode, on a path of 20 ms."""

import os
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.rigs.lab import SERVER, SERVER6
from tests.rigs.processes import KEY, wait_for

LETTERS = {"open": "O", "authenticated": "A", "encrypted": "E", "mixed": "M"}
USER = "branch"
NO_DNS = {"RES_OPTIONS": "attempts:0"}  # both look up each address, and would wait for seconds


@pytest.fixture
def secrets(tmp_path):
    (path := tmp_path / "twamp-server.pfs").write_text(f"{USER} {KEY.encode().hex()}\n")
    (tmp_path / "keys.toml").write_text(f'[[keys]]\nid = 0\nname = "{USER}"\nkey = "{KEY}"\n')
    return path


def serve_twampd(lab, need, secrets, port):
    (secrets.parent / "twamp-server.conf").touch()
    flags = ("-f", "-Z", "-c", secrets.parent, "-R", secrets.parent, "-S", f":{port}")
    lab.server.spawn(need("twampd"), *flags, env=NO_DNS)
    wait_for(lambda: lab.server.shell(f"ss -Hltn sport = :{port}"), what="twampd")


def ours_ms(lab, target, mode):
    flags = ("--twamp", "--twamp-mode", mode, "--twamp-user", USER, "--duration", 1.6)
    streams = lab.client.report("latency", target, *flags, key=KEY)["streams"]
    assert [(each["received"], each["twamp_mode"]) for each in streams] == [(80, mode)] * 2
    return 1000 * streams[0]["round_trip"]["min_s"]


def twping_ms(lab, need, secrets, target, mode):
    # Not every 20 ms: each probe would then leave as a reply comes, or in step with our own probes.
    flags = ("-A", LETTERS[mode], "-u", USER, "-k", secrets, "-c", 80, "-i", "0.017f", "-L", 0.3)
    done = lab.client.run(need("twping"), *flags, "-R", target, env=NO_DNS)
    # Its summary has three digits. A raw row has the times of the probe, and then of the reply.
    rows = [[int(word) for word in re.findall(r"\b\d{20}\b", e)] for e in done.stdout.splitlines()]
    trips = [(t4 - t1) - (t3 - t2) for t1, t2, t3, t4 in filter(None, rows)]
    assert len(trips) == 80 and min(trips) > 0, done.stdout + done.stderr
    return min(trips) * 1000 / 2**32


def keep_the_cores_awake(lab):
    """A sleeping virtual core wakes up to 0.3 ms late, which the delay line would add."""
    for core in os.sched_getaffinity(0):
        spin = ("bash", "-c", "while ((SECONDS < 30)); do :; done")
        lab.client.spawn("taskset", "-c", core, "chrt", "--idle", 0, *spin)


@pytest.mark.load
@pytest.mark.timed
@pytest.mark.parametrize("mode", LETTERS)
@pytest.mark.parametrize("host", [SERVER, f"[{SERVER6}]"])
def test_each_client_measures_to_the_others_server(lab, need, secrets, host, mode):
    keep_the_cores_awake(lab)
    lab.delay("up", 10)
    lab.delay("down", 10)
    need("twping")
    serve_twampd(lab, need, secrets, 8620)
    lab.server.reflect("--twamp", "--allow-open", "--key-file", secrets.parent / "keys.toml")
    with ThreadPoolExecutor() as pool:
        runs = [
            pool.submit(twping_ms, lab, need, secrets, f"{host}:{e}", mode) for e in (8620, 862)
        ]
        runs.append(pool.submit(ours_ms, lab, f"{host}:8620", mode))
    theirs_ms, *mixed_ms = (each.result() for each in runs)
    print(theirs_ms, *mixed_ms)
    assert mixed_ms == pytest.approx([theirs_ms] * 2, abs=0.2)


def test_twampd_from_behind_a_nat_that_keeps_the_port(lab, need, secrets):
    lab.masquerade(keeps_ports=True)
    serve_twampd(lab, need, secrets, 862)
    assert ours_ms(lab, SERVER, "encrypted") > 0
