"""Results from different lines never share a trend."""

import copy
import json
import re
from pathlib import Path

import pytest

from tests.rigs.lab import SERVER

STORED = Path(__file__).parents[1] / "data/stored/schema-1.jsonl"


def titles(host, path):
    page = host.pathgauge("report", path, "--html", "-").stdout
    return sorted(re.findall(r"<h2[^>]*>\s*((?:Capacity|Delay and loss) to .*?)\s*</h2>", page))


@pytest.mark.parametrize(
    "command",
    [
        ("test", SERVER, "--down", "--duration", 1, "--max-bandwidth", 2, "--no-auth"),
        ("latency", SERVER, "--metric", 21, "--count", 2, "--interval", 0, "--timeout", 0.2),
    ],
    ids=["test", "latency"],
)
def test_each_interface_has_its_own_trend_with_its_own_failures(lab, tmp_path, command):
    lab.server.serve("--no-auth", key=None)
    lab.client.shell("ip link add wan2 type veth peer name other; ip link set wan2 up")
    saved = tmp_path / "saved.jsonl"
    options = ("--output", saved, *["--setup-timeout", 0.3] * (command[0] == "test"))
    assert lab.client.pathgauge(*command, "--interface", "eth0", *options).code == 0
    assert lab.client.pathgauge(*command, "--interface", "wan2", *options).code == 1
    assert [title.partition(", ")[2] for title in titles(lab.client, saved)] == [
        "on eth0",
        "on wan2",
    ]
    assert "line: on eth0" in lab.client.pathgauge("report", saved).stdout


@pytest.mark.parametrize(
    ("runs", "names"),
    [
        (["wan1", "wan1", "wan2"], ["on wan1", "on wan2"]),
        (["192.0.2.1", "192.0.2.7"] * 2, ["from 192.0.2.1", "from 192.0.2.7"]),
        (["192.0.2.1", "192.0.2.7", "192.0.2.7", "192.0.2.9"], [""]),
        (["[2001:db8::1]", "[2001:db8::2]"] * 2, [""]),
        (["192.0.2.1", "[2001:db8::2]"], ["over IPv4", "over IPv6"]),
    ],
    ids=["interfaces", "two hosts", "new addresses", "temporary addresses", "families"],
)
def test_results_of_the_first_release_are_told_apart_too(local, tmp_path, runs, names):
    first = json.loads(STORED.read_text().splitlines()[0])
    lines = []
    for hour, line in enumerate(runs):
        document = copy.deepcopy(first) | {"started_at": f"2026-03-01T{hour:02}:00:00Z"}
        for result in document["results"]:
            if line.startswith("wan"):
                result["asked"]["interface"] = line
            else:
                result["flows"][0]["client"] = f"{line}:{5000 + hour}"
        lines.append(json.dumps(document))
    (saved := tmp_path / "saved.jsonl").write_text("\n".join(lines))
    assert [title.partition(", ")[2] for title in titles(local, saved)] == names
