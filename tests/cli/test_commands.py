import json
import signal
import stat
import sys

import pytest

from pathgauge.cli.values import MILLISECONDS, RATE, SECONDS
from pathgauge.keys.key_file import read_key_file
from tests.rigs.processes import KEY, PATIENT

SLOW = ("--max-bandwidth", 5, "--sub-interval", "200ms", *PATIENT)


def test_from_keygen_to_a_result(local, tmp_path):
    path = tmp_path / "my.key"
    made = local.pathgauge("keygen", "--key-file", path)
    secret = path.read_text().strip().split(",")[1]
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    server = local.serve("--key-file", path, key=None)
    client = local.start_test(
        server.address, "--key-file", path, "--duration", 1, *SLOW, key=None
    ).wait()
    assert client.code == 0
    assert [line.split()[0] for line in client.stdout.splitlines() if "Mbit/s" in line][:2] == [
        "down",
        "up",
    ]
    server.wait_for_event("test", 2)
    assert all(secret not in each.stdout + each.stderr for each in (made, server, client))


@pytest.mark.load
def test_selftest(local):
    done = local.pathgauge("selftest", "--json", "--duration", 1)
    assert done.code == 0
    assert [(each["direction"], each["valid"]) for each in done.document["results"]] == [
        ("down", True),
        ("up", True),
    ]


def test_without_a_key_the_server_does_not_start(local):
    refused = local.pathgauge("serve", "--bind", "127.0.0.1", "--port", 0)
    assert refused.code == 2
    assert "keygen" in refused.stderr
    assert "--no-auth" in refused.stderr


def test_a_port_in_use_is_named(local):
    port = local.serve().address.split(":")[1]
    second = local.pathgauge("serve", "--bind", "127.0.0.1", "--port", port, key=KEY)
    assert (second.code, "already in use" in second.stderr) == (1, True)


def test_a_wrong_key_is_among_the_causes_named(local):
    error = local.fail(local.serve().address, "--setup-timeout", "400ms", key="wrong")
    assert (error["code"], "wrong key" in error["message"]) == ("no_answer", True)


@pytest.mark.parametrize(("number", "way"), [(signal.SIGINT, "--down"), (signal.SIGTERM, "--up")])
def test_a_signal_tells_the_peer_and_prints_what_there_is(local, number, way, timed):
    server = local.serve()
    client = local.start_test(server.address, way, *SLOW)
    client.wait_for_text("2/50").signal(number)
    assert client.wait(5 if timed else 60).code == 130
    assert "invalid" in client.stdout
    assert "Traceback" not in client.stderr
    assert server.wait_for_event("test")["cause"] is None  # it was told; it did not time out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--duration", "0.5"], "--duration cannot be 0.5 s"),
        (["--duration", "soon"], "'soon' is not like"),
        (["--low-delay", "30"], "--low-delay cannot be 30000 ms"),
        (["--rate", "10MB/s"], "is not like"),
        (["--sub-interval", "3s"], "--sub-interval cannot be"),
        (["-4", "-6"], "exclude each other"),
        (["--key-file", "/no/such/file"], "Cannot read"),
        (["--source", "224.0.0.1"], "--source cannot be"),
        (["--max-loss", "200"], "--max-loss cannot be 200 %"),
        (["--frobnicate"], "No such option"),
        (["127.0.0.1:99999"], "is not a host"),
    ],
)
def test_bad_usage_is_exit_2_with_a_document(local, arguments, words):
    done = local.pathgauge("test", "127.0.0.1:9", "--json", *arguments)
    assert (done.code, done.document["ok"]) == (2, False)
    assert words in done.document["error"]["message"]
    assert "Traceback" not in done.stderr


def test_a_mistyped_command_gets_a_suggestion(local):
    done = local.pathgauge("sevre")
    assert (done.code, "Did you mean 'serve'?" in done.stderr) == (2, True)


def test_a_port_range_is_shown_as_it_is_typed_and_may_not_be_reversed(local):
    assert "18760-19960" in local.pathgauge("reflect", "--help").stdout
    done = local.pathgauge("serve", "--bind", "127.0.0.1", "--ports", "9-3")
    assert (done.code, "ends before it begins" in done.stderr) == (2, True)


def test_units():
    assert [RATE.convert(text, None, None) for text in ("100", "2.5G", "500k", "1 Gbit/s")] == [
        100,
        2500,
        0.5,
        1000,
    ]
    assert [SECONDS.convert(text, None, None) for text in ("10", "500ms", "2m")] == [10, 0.5, 120]
    assert [MILLISECONDS.convert(text, None, None) for text in ("0.07", "30ms")] == [70, 30]


@pytest.mark.load
def test_without_the_extension_it_runs_on_the_portable_engine_and_says_so(local):
    script = "import sys; sys.modules['pathgauge.engine._native'] = None; from pathgauge.__main__ import main; main()"
    done = local.run(sys.executable, "-c", script, "selftest", "--json", "--duration", 1)
    for result in json.loads(done.stdout)["results"]:
        assert result["engine"] == "portable"
        assert "portable_engine" in [warning["code"] for warning in result["warnings"]]
    assert done.code == 0


@pytest.mark.parametrize("form", [[], ["--json"]])
def test_exit_codes_are_the_same_in_every_format(local, form):
    refusing = local.serve("--max-bandwidth", 1).address
    lines = [["127.0.0.1:9"], [refusing], ["--duration", 0, refusing]]
    runs = [local.start_test(*line, *form).wait() for line in lines]
    assert [run.code for run in runs] == [1, 1, 2]
    if form:
        codes = [run.document["error"]["code"] for run in runs]
        assert codes == ["port_closed", "bandwidth_required", "bad_option"]
    else:
        assert [(run.stdout, run.stderr[:6]) for run in runs] == [("", "error:")] * 3


@pytest.mark.parametrize("name", ["my.key", "my.toml"])
def test_keygen_adds_keys_and_never_overwrites_one(local, tmp_path, name):
    path = tmp_path / name
    local.pathgauge("keygen", "--key-file", path)
    first = path.read_text()
    for again in ([], ["--key-id", 0]):
        assert local.pathgauge("keygen", "--key-file", path, *again).code == 2
    assert local.pathgauge("keygen", "--key-file", path, "--key-id", 7).code == 0
    assert path.read_text().startswith(first)
    assert [key.id for key in read_key_file(path)] == [0, 7]
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
