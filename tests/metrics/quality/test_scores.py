"""The figures of a phase, the grade, the scores and the advice."""

from pathlib import Path

import pytest
from msgspec.structs import replace

from pathgauge import UsageError
from pathgauge.metrics.quality import scores
from pathgauge.metrics.quality.advice import Findings, Way, advise
from pathgauge.metrics.quality.phases import DelaySample, summarize_phase
from pathgauge.metrics.quality.requirements import BUILT_IN, read_requirements

EXAMPLE = (
    "[draft]\nmin_mbps = 4\np99_ms = [200, 500]\np99_9_ms = [300, 600]\nloss_percent = [1, 5]\n"
)


def samples(down_ms, up_ms, offset_ms=0):
    return [DelaySample(n, up_ms + offset_ms, down_ms - offset_ms, 2, 0, 0) for n in range(100)]


def phase(name, down_ms=0, up_ms=0, offset_ms=0):
    loaded, idle = samples(10 + down_ms, 10 + up_ms, offset_ms), samples(10, 10, offset_ms)
    found = summarize_phase(name, loaded, idle, {}, {"down": 0, "up": 0}, 0)
    rates = {"down_mbps": 100.0} if name == "down" else {"up_mbps": 12.34} if name == "up" else {}
    return replace(found, **rates)


def run(down_ms, up_ms):
    return [
        phase("idle"),
        phase("down", down_ms),
        phase("up", 0, up_ms),
        phase("both", down_ms, up_ms),
    ]


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, encoding="utf-8"):
        (tmp_path / "needs.toml").write_bytes(text.encode(encoding))
        return read_requirements(tmp_path / "needs.toml")

    return write_and_read


def test_the_worked_example_of_the_qoo_draft(read):
    """draft-ietf-ippm-qoo-11 §3.4."""
    measured = phase("down")
    delays = replace(measured.round_trip_ms, p99=350, p99_9=375)
    measured = replace(measured, round_trip_ms=delays, loss_ratio=0.02, down_mbps=28)
    needs = read(EXAMPLE)["draft"]
    assert [value for value, _ in scores.parts(needs, measured)] == [50, 75, 75, 100]
    found = scores.score("draft", needs, [measured])
    assert (found.qoo, found.limited_by) == (50, "latency")


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, (100, None)),
        ({"loss_ratio": 0.0275}, (50, "loss")),
        ({"up_mbps": 0.4}, (0, "throughput")),
    ],
)
def test_a_score_names_what_limited_it(changes, expected):
    found = scores.score("game", BUILT_IN["game"], [phase("idle"), replace(phase("up"), **changes)])
    assert (found.qoo, found.limited_by) == expected


@pytest.mark.parametrize("offset_ms", [0, 4000, -4000])
def test_the_split_needs_no_synchronised_clocks(offset_ms):
    found = phase("both", 40, 300, offset_ms)
    assert (found.added_ms, found.added_down_ms, found.added_up_ms) == (340, 40, 300)
    assert found.round_trip_ms.p50 == 360


def test_loss_is_there_and_back():
    lossy = [DelaySample(n, 10, 10, 9, 1, n % 4 == 0) for n in range(100)]
    assert summarize_phase("up", lossy, lossy, {}, {"down": 0, "up": 0}, 0).loss_ratio == 0.28


@pytest.mark.parametrize(
    ("step_ms", "under", "at"),
    [(5, "A+", "A"), (30, "A", "B"), (60, "B", "C"), (200, "C", "D"), (400, "D", "F")],
)
def test_each_step_of_the_grade(step_ms, under, at):
    assert [scores.grade_of(run(0, ms)) for ms in (step_ms - 0.1, step_ms)] == [under, at]


ON_THE_LINE = Way(12.34, segment="access")


def advice(phases, up=ON_THE_LINE, **found):
    return advise(phases, Findings({"down": Way(100, segment="access"), "up": up}, **found))


@pytest.mark.parametrize(
    ("down_ms", "up_ms", "ending"),
    [
        (
            2,
            350,
            "the upload adds 350 ms. Set a shaper with fq_codel or CAKE on your router to 11.1 Mbit/s up.",
        ),
        (80, 12, "to 90 Mbit/s down."),
        (20, 20, "to 90 Mbit/s down and 11.1 Mbit/s up."),
        (10, 10, "needs no shaper."),
    ],
)
def test_the_advice_follows_from_the_figures(down_ms, up_ms, ending):
    assert advice(run(down_ms, up_ms)).endswith(ending)


@pytest.mark.parametrize(
    ("up", "found", "words"),
    [
        (Way(20, segment="home"), {}, "is in your own network"),
        (Way(20, (5, 20), "home"), {}, "is in your own network"),
        (Way(20, segment="beyond"), {}, "another server"),
        (Way(20), {"is_lossy": True}, "loses packets even without load"),
        (Way(20), {"is_home_suspect": True}, "over a cable"),
        (Way(20, segment="access"), {"is_busy": True}, "Stop that traffic"),
        (Way(None, segment="access"), {}, "did not fill the upload"),
    ],
)
def test_no_rate_is_given_where_a_shaper_could_do_harm(up, found, words):
    text = advice(run(0, 300), up, **found)
    assert words in text and "Mbit/s" not in text


def test_a_rate_for_a_queue_that_was_not_located_says_so():
    assert "18 Mbit/s up. The test could not tell" in advice(run(0, 300), Way(20))


def test_delay_that_varies_without_load_gets_no_shaper():
    phases = run(50, 50)
    assert "will not cure" in advice([replace(phases[0], added_ms=70), *phases[1:]])


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ("min_mbps = 4", "min_mbps = 4,5", 2),
        ("min_mbps = 4", 'min_mbps = "4 Mbit/s"', 2),
        ("min_mbps = 4", "min_mbps = nan", 2),
        ("p99_ms", "p98_ms", 3),
        ("[300, 600]", "[300, 300]", 4),
        ("[300, 600]", "300", 4),
        ("[1, 5]", "[0,5, 5]", 5),
        ("[1, 5]", "[1, 500]", 5),
        ("[1, 5]", "[1, 5]\n[other]\np99_ms = [-1, 5]", 7),
        ("[1, 5]", "[1, 5]\n[draft]", 6),
        ("[draft]", "# no table", 2),
        ("[draft]", "version = 2\n[draft]", 1),
    ],
)
def test_a_bad_requirements_file_names_its_line(read, old, new, line):
    with pytest.raises(UsageError, match=f"needs.toml, line {line}: "):
        read(EXAMPLE.replace(old, new))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_another_way_means_the_same(read, encoding):
    assert read(EXAMPLE.upper().replace("\n", "\r\n"), encoding) == read(EXAMPLE)


def test_the_first_format_opens():
    needs = read_requirements(Path(__file__).parents[2] / "data/stored/requirements-1.toml")
    assert needs == {"meeting": ({"p99": (200, 500), "p99_9": (300, 600)}, (1, 5), 4, 2)}
