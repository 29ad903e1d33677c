"""The advised command asks for the same test as the request that it came from."""

import shlex

import click
import pytest

from pathgauge.cli.commands.measure import test as test_command
from pathgauge.cli.presenting import Presenter
from pathgauge.net.capacity.command import command_for
from pathgauge.net.capacity.request import CapacityRequest

# These choose the views of a result, or are what the advice itself sets.
NOT_REPEATED = {"verbose", "as_json", "as_jsonl", "as_csv", "output", "connections", "down", "up"}
EVERY_FLAG = [
    "--key-file 'my keys' --key-id 7 --auth-mode 2 -6 --interface eth1 --source 2001:db8::1 "
    "--duration 4 --quick --verify --min-connections 1 --max-bandwidth 2.5G --preamble 2 --no-wait "
    "--min-capacity 500k --max-loss 0.07% --max-delay 12.5ms --algorithm c --start-rate 30 "
    "--sub-interval 500ms --feedback-interval 20ms --low-delay 10ms --upper-delay 0.2 "
    "--round-trip-delay --sequence-errors 10 --count-reordering --bad-reports 2 --fast-step 5 "
    "--dscp 46 --random-payload --no-jumbo --traditional-mtu --packet-size 1400 --timeout 2.5 "
    "--hop-limit 9 --checksums --setup-timeout 5 --engine portable --note '--a; b' --mask",
    "--no-auth -4 --rate 1.5 --wire 11 --locate --home-hops 2 --ecn ect0",
]


@pytest.fixture
def request_of(monkeypatch):
    def run(self, measure, host, on_wait, **options):
        return CapacityRequest(host, **options)

    monkeypatch.setattr(Presenter, "run", run)
    monkeypatch.setenv("PATHGAUGE_KEY", "a-secret")
    return lambda words: test_command.command.main(words, standalone_mode=False)


@pytest.mark.parametrize("flags", ["", *EVERY_FLAG])
def test_the_command_keeps_each_option_and_no_secret(request_of, flags):
    asked = request_of(["a.test", "[::1]:9", "--up", *shlex.split(flags)])
    command = command_for(asked, "up")
    assert request_of(shlex.split(command)[2:]) == asked
    assert "a-secret" not in command


def test_the_cases_above_use_every_flag():
    used = set(" ".join(EVERY_FLAG).split())
    options = [each for each in test_command.command.params if isinstance(each, click.Option)]
    unused = {each.name for each in options if not used & {*each.opts, *each.secondary_opts}}
    assert unused == NOT_REPEATED
