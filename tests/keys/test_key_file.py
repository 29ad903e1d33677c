import codecs
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pathgauge import Key, UsageError
from pathgauge.keys.key_file import MAX_FILE_BYTES, read_key_file
from pathgauge.keys.table import key_to_send

PLAIN = "0,first-secret\n7,second-secret  # a comment\n"
TOML = '[[keys]]\nid = 0\nkey = "first-secret"\n\n[[keys]]\nid = 7\nkey = "second-secret"\n'
SAVED = {
    "as it is": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16, big end first": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-le"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "blank lines": lambda text: ("\n\n" + text.replace("\n", "\n \n")).encode(),
    "stray spaces": lambda text: (" " + text.replace("\n", " \t\n ").replace(",", " , ")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("keys") / "keys"

    def write_and_read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_key_file(path)

    return write_and_read


@pytest.mark.parametrize("text", [PLAIN, TOML], ids=["plain", "toml"])
@pytest.mark.parametrize("way", SAVED)
def test_however_it_was_saved_it_reads_the_same(read, text, way):
    assert read(SAVED[way](text)) == [Key("first-secret", 0), Key("second-secret", 7)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,hidden-a\n\n1,hidden-b\n", "line 3: id 1 is already on line 1"),
        ("1,hidden-a\nhidden-b\n", "line 2: expected an id and a key"),
        ("hidden-a,1\n", "line 1: the id is not a number"),
        ("256,hidden-a\n", "line 1: the id is not from 0 to 255"),
        ("1,hidden\x07\n", "line 1: a key must be"),
        ('[[keys]]\nid = 1\nkey = "hidden"\n[[keys]]\nid = 1\nkey = "hidden"\n', "line 5: id 1"),
        ("[[keys]]\nid = 1\nkey = hidden\n", "line 3: this is not valid TOML"),
        ('[[keys]]\nid = 1\nkey = "a"\nhidden = 1\n', "line 4: unknown setting"),
        ('[[keys]]\nid = "hidden"\nkey = "a"\n', "line 2: id must be a whole number"),
        ('[[keys]]\nid = 1\nkey = "a"\nsend_until = 2027-01-01T00:00:00\n', "line 4: send_until"),
        ("# hidden\n", "holds no key"),
        ("1,hidden\n" + "#" * MAX_FILE_BYTES, "larger than the limit of 256 KiB"),
    ],
    ids=range(12),
)
def test_a_fault_is_named_by_line_and_the_key_is_not_shown(read, text, words):
    with pytest.raises(UsageError) as caught:
        read(text)
    assert words in caught.value.message
    assert "hidden" not in str(caught.value)


def test_all_256_ids(read):
    assert len(read("".join(f"{number},secret-{number}\n" for number in range(256)))) == 256


def test_every_column(read):
    [key] = read(
        '[[keys]]\nid = 3\nkey = "s"\nname = "lab"\nmax_bandwidth_mbps = 50\n'
        "allow_fixed_rate = true\nsend_from = 2027-01-01\naccept_until = 2027-02-01T01:00:00+01:00\n"
    )
    times = {
        "send_from": datetime(2027, 1, 1, tzinfo=UTC),
        "accept_until": datetime(2027, 2, 1, tzinfo=UTC),
    }
    assert key == Key("s", 3, "lab", max_bandwidth_mbps=50, allow_fixed_rate=True, **times)
    assert "'s'" not in repr(key)


def test_a_client_takes_the_newest_key_within_its_send_lifetime():
    def at(unix_s):
        return datetime.fromtimestamp(unix_s, UTC)

    keys = [Key("a", 1, send_until=at(300)), Key("b", 2, send_from=at(200), send_until=at(400))]
    assert [key_to_send(keys, None, unix_s).id for unix_s in (100, 250, 399)] == [1, 2, 2]
    for key_id, unix_s in ((None, 400), (1, 300), (9, 100)):
        with pytest.raises(UsageError):
            key_to_send(keys, key_id, unix_s)


PIECES = ["[[keys]]\n", "keys = ", "id = ", "key = ", "send_from = ", "max_bandwidth_mbps = "]
PIECES += ["1", "0x1f", "-1", '"k"', "2027-01-01", "0001-01-01", *"\n,#[]{} "]


@given(st.binary(max_size=60) | st.lists(st.sampled_from(PIECES), max_size=25).map("".join))
def test_any_content_gives_keys_or_our_own_error(read, content):
    try:
        keys = read(content)
    except UsageError as error:
        assert error.code == "bad_key_file"
    else:
        assert 0 < len(keys) == len({key.id for key in keys})
