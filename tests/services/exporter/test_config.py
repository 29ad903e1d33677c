import pytest

from pathgauge import UsageError
from pathgauge.services.exporter.config_file import MAX_FILE_BYTES, read_config

TARGET = '[targets.a]\nhost = "192.0.2.1"\n'
SECRET = "5ec2e7" * 8
# Every option of the format. This text must open, with this meaning, in every release.
EVERYTHING = """
[targets."Zürich 1"]
host = "2001:db8::1"
modules = ["capacity", "latency", "dns"]
key_file = "keys/a.key"
key_id = 7
no_auth = false
ip_version = 6
interface = "eth1"

[targets."Zürich 1".capacity]
port = 1000
min_interval_s = 900
direction = "up"
duration_s = 5
quick = true
connections = 2
max_bandwidth_mbps = 100
auth_mode = 2

[targets."Zürich 1".latency]
port = 2000
duration_s = 2.5
metrics = [1, "draft-5"]

[targets."Zürich 1".dns]
port = 3000
name = "example.org"
type = "AAAA"
duration_s = 3
"""


@pytest.fixture
def read(tmp_path):
    (tmp_path / "keys").mkdir()
    (tmp_path / "keys/a.key").write_text(f"7,{SECRET}\n")

    def jobs(text, key=None, encoding="utf-8"):
        (tmp_path / "c.toml").write_bytes(text.encode(encoding))
        return {job.module: job for job in read_config(tmp_path / "c.toml", key)}

    return jobs


@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_every_option_keeps_its_meaning(read, tmp_path, encoding, line_end):
    jobs = read(EVERYTHING.replace("\n", line_end), "unused", encoding)
    route = {"ip_version": 6, "interface": "eth1"}
    keyed = route | {"key": None, "key_file": tmp_path / "keys/a.key", "key_id": 7}
    assert (jobs["capacity"].target, jobs["capacity"].min_interval_s) == ("Zürich 1", 900)
    assert jobs["capacity"].arguments == keyed | {
        "host": "[2001:db8::1]:1000",
        "direction": "up",
        "duration_s": 5,
        "quick": True,
        "algorithm": "tracking",
        "connections": 2,
        "max_bandwidth_mbps": 100,
        "auth_mode": 2,
    }
    latency = {"host": "[2001:db8::1]:2000", "duration_s": 2.5, "metrics": [1, "draft-5"]}
    assert jobs["latency"].arguments == keyed | latency
    dns = {"server": "[2001:db8::1]:3000", "name": "example.org", "type": "AAAA", "duration_s": 3}
    assert jobs["dns"].arguments == route | dns | {"interval_s": 0.1}


def test_a_host_alone_allows_capacity_and_latency_under_the_fallback_key(read):
    jobs = read(TARGET, SECRET)
    assert list(jobs) == ["capacity", "latency"]
    assert (jobs["capacity"].min_interval_s, jobs["capacity"].arguments["key"]) == (3600, SECRET)
    assert SECRET not in repr(jobs)
    assert "key" not in read(TARGET + "no_auth = true", SECRET)["capacity"].arguments


def test_a_modules_port_outranks_the_hosts(read):
    jobs = read('[targets.a]\nhost = "h:1"\nlatency.port = 2')
    assert [job.arguments["host"] for job in jobs.values()] == ["h:1", "h:2"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no [targets.NAME] table"),
        ("[target.a]", "Did you mean targets?"),
        ("[[targets]]", "no [targets.NAME] table"),
        ("[targets.a]", "[targets.a]: host is missing"),
        ("[targets]\na = 1", "only tables belong here"),
        ('[targets.a.example]\nhost = "h"', "Quote a name that has dots"),
        ('[targets."a\\n"]\nhost = "h"', "cannot be a target's name"),
        ('[targets.a]\nhost = "http://h/"', "is not a host"),
        ('[targets.a]\nhost = "224.0.0.1"', "unicast"),
        (TARGET + TARGET, "line 3, column 11: this is defined twice"),
        (TARGET + "keyfile = 'x'", "unknown option keyfile. Did you mean key_file?"),
        (TARGET + "quick = true", "belongs under [targets.NAME.capacity]"),
        (TARGET + "capacity = 5", "must be a table"),
        (TARGET + "capacity.duration_s = '10'", "wrong type. Give a whole number from 1 to 60"),
        (TARGET + "capacity.duration_s = true", "wrong type"),
        (TARGET + "capacity.duration_s = 1.5", "wrong type"),
        (TARGET + "capacity.min_interval_s = nan", "out of range"),
        (TARGET + "capacity.min_interval_s = " + "9" * 400, "out of range"),
        (TARGET + "capacity.direction = 'in'", 'one of "down", "up", "both"'),
        (TARGET + "capacity = {quick = true, duration_s = 40}", "30 s at most"),
        (TARGET + "capacity.auth_mode = 2", "needs a key"),
        (TARGET + "latency.metrics = [4]", "cannot be 4 here"),
        (TARGET + "latency.metrics = []", "at least one item"),
        (TARGET + "modules = ['ping']", "modules lists an unknown one"),
        (TARGET + "modules = ['dns']", "[targets.a.dns]: name is missing"),
        (TARGET + "dns = {name = 'a', type = 'Z'}", "type cannot be 'Z'"),
        (TARGET + "key_file = 'gone'", "Cannot read"),
        (TARGET + 'key_file = "a\\u0000"', "printable text"),
        (TARGET + "key_file = 'keys/a.key'\nkey_id = 1", "no key with id 1"),
        (TARGET + "key_file = 'keys/a.key'\nno_auth = true", "cannot go with a key"),
        (TARGET + f"key = '{SECRET}'", "Keys are not kept in this file"),
        (TARGET + f"key_id = '{SECRET}'", "wrong type"),
        (TARGET + f"{SECRET} = 1", "unknown option."),
        (f"0,{SECRET}", "line 1, column 2: this is not valid TOML"),
        ("a = " + "[" * 5000, "not valid TOML"),
        ("#" * (MAX_FILE_BYTES + 1), "larger than the limit of 256 KiB"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_is_named_and_no_key_is_quoted(read, text, words):
    with pytest.raises(UsageError) as caught:
        read(text)
    mistakes = getattr(caught.value, "mistakes", [caught.value])
    said = " ".join(f"{each.message} {each.hint}" for each in mistakes)
    assert words in said
    assert SECRET[:12] not in said


def test_the_command_names_all_mistakes_at_once_and_exits_with_2(local, tmp_path):
    (tmp_path / "c.toml").write_text("[targets.a]\nhots = 'h'\ncapacity.connections = 0")
    done = local.pathgauge("exporter", "--config", tmp_path / "c.toml", "--listen", "127.0.0.1:0")
    assert (done.code, done.stderr.count("error:")) == (2, 3)


def test_any_option_of_a_command_reaches_the_measurement(tmp_path):
    (path := tmp_path / "exporter.toml").write_text(
        '[targets.a]\nhost = "192.0.2.1:25000"\n'
        'capacity = { packet_bytes = 1000, verify = true, further_hosts = ["192.0.2.2"] }\n'
        "latency = { dscp = 46, interval_s = 0.5 }\n"
    )
    capacity, latency = (job.arguments for job in read_config(path, None))
    assert capacity["host"] == ["192.0.2.1:25000", "192.0.2.2:25000"]
    assert (capacity["packet_bytes"], capacity["verify"]) == (1000, True)
    assert (latency["dscp"], latency["interval_s"]) == (46, 0.5)
