"""Whatever a command can set, the API and the exporter can too."""

import inspect

import pytest

import pathgauge
from pathgauge.cli.main import load
from pathgauge.services.exporter.modules import MODULES, TARGET_OPTIONS

FORMATS = {"verbose", "as_json", "as_jsonl", "as_csv", "output"}
SPELLED = {"down": "direction", "up": "direction", "ipv4": "ip_version", "ipv6": "ip_version"}
# A scrape has figures and no document, and is its own watch. `host` names the resolver.
NOT_FOR_A_SCRAPE = {"note", "masked", "raw", "watch", "server"}


def options_of(command):
    parameters = load(command).params
    return {SPELLED.get(each.name, each.name) for each in parameters} - FORMATS


@pytest.mark.parametrize(
    ("command", "name", "others"),
    [
        ("test", "measure_capacity", {"no_auth"}),
        ("latency", "measure_latency", {"no_auth"}),
        ("quality", "measure_quality", {"no_auth"}),
        ("dns", "measure_dns", set()),
        ("rtp", "analyze_rtp", {"file"}),
        ("tcp", "analyze_tcp", {"file"}),
        ("reflect", "Reflector", {"no_auth"}),
        (
            "serve",
            "Server",  # with a Reflector beside it; the metrics page is the command's output
            {
                "reflect",
                "reflect_port",
                "reflect_open",
                "reflect_echo",
                "twamp",
                "twamp_ports",
                "metrics_port",
                "metrics_bind",
            },
        ),
    ],
)
def test_the_api_has_every_option(command, name, others):
    assert (
        options_of(command) - set(inspect.signature(getattr(pathgauge, name)).parameters) == others
    )


@pytest.mark.parametrize(
    ("command", "module"), [("test", "capacity"), ("quality",) * 2, ("latency",) * 2, ("dns",) * 2]
)
def test_the_exporter_has_every_option(command, module):
    assert options_of(command) - {*TARGET_OPTIONS, *MODULES[module].options} <= NOT_FOR_A_SCRAPE
