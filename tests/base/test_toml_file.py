import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pathgauge import Key, UsageError
from pathgauge.base.toml_file import parse_toml
from pathgauge.keys.key_file import read_key_file
from pathgauge.services.exporter.config_file import read_config

PIECES = st.sampled_from([*"\"'\\#\n a\u201c\u201d\u2018\u2019\u00a0", '"""', "'''", "\nb = "])
QUOTES = st.sampled_from(['"', "'", '"""', "'''"])


@given(st.lists(st.tuples(QUOTES, st.lists(PIECES, max_size=6)), max_size=30))
def test_valid_toml_keeps_its_meaning(values):
    for quote, pieces in values:
        text = f"a = {quote}{''.join(pieces)}{quote} # \u201c'\nc = '\u201cx\u00a0\u201d'"
        try:
            wanted = tomllib.loads(text)
        except ValueError:
            continue
        assert parse_toml(text) == wanted


def test_a_key_file_from_a_word_processor_keeps_its_keys(tmp_path):
    (tmp_path / "k").write_text(
        "[[keys]]\nID\u00a0= 1\nKey = \u201cAb#c\u201d\n"
        '[[keys]]\nid = 2\nkey = "\u201cAb\u2019"\nname = "A\u00a0b"\n',
        "utf-8",
    )
    assert read_key_file(tmp_path / "k") == [Key("Ab#c", 1), Key("\u201cAb\u2019", 2, "A\u00a0b")]


def test_a_setting_in_two_letter_cases_is_refused(tmp_path):
    (tmp_path / "k").write_text('[[keys]]\nid = 1\nkey = "hidden"\nKEY = "hidden too"\n')
    with pytest.raises(UsageError, match="unknown setting") as caught:
        read_key_file(tmp_path / "k")
    assert "hidden" not in str(caught.value)


def test_the_exporters_targets_keep_their_letter_case(tmp_path):
    table = "\nHost = \u201cH\u201d\nModules = [\u2018latency\u2019]\nLatency.Port\u00a0= 9\n"
    (tmp_path / "c").write_text(f"[Targets.Lab]{table}[Targets.lab]{table}", "utf-8")
    jobs = read_config(tmp_path / "c", None)
    assert [(job.target, job.arguments["host"]) for job in jobs] == [("Lab", "H:9"), ("lab", "H:9")]
