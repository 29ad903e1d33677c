"""The place of a bottleneck, through a row of real routers, as a user without privileges."""

from statistics import fmean

import pytest

from tests.rigs.matrices import exhaustive
from tests.rigs.processes import KEY
from tests.rigs.router_row import address_of
from tests.rigs.udpst import serve_udpst

pytestmark = pytest.mark.timed

MBPS = 10
SEGMENTS = {1: "home", 2: "access"}
LARGE_PACKETS = ["match u16 0x0400 0xfc00 at 2"]  # of 1024 to 2047 bytes


def on_link(link):
    return {"after_hop": link - 1, "by_hop": link, "segment": SEGMENTS.get(link, "beyond")}


def covers(place, link):
    return place["after_hop"] < link <= place["by_hop"]


def start(row, direction, *flags, family=4):
    target = address_of(row.links, family)
    return row.nobody.start_test(target, f"--{direction}", "--json", "--duration", 5, *flags)


def finish(process):
    assert process.wait().code == 0, process.stdout + process.stderr
    [result] = process.document["results"]
    return result


def loss_ratio(result):
    return fmean(each["loss_ratio"] for each in result["sub_intervals"])


def locate(row, direction, *flags, family=4):
    row.server.serve()
    return finish(start(row, direction, "--locate", *flags, family=family))["bottleneck"]


@pytest.mark.parametrize("link", [1, 6, *exhaustive(2, 3, 4, 5)])
def test_a_shaper_is_placed_on_its_link(row, link, direction):
    row.shape(link, MBPS, [direction])
    assert locate(row, direction) == on_link(link)


@pytest.mark.parametrize(
    "flags",
    [
        pytest.param("--quick", marks=pytest.mark.load),  # it has two rounds, and none to spare
        "--engine=portable",
        *exhaustive("--connections=3", "--algorithm=b"),
    ],
)
def test_other_kinds_of_test_place_it_too(row, direction, flags):
    row.shape(2, MBPS)
    assert locate(row, direction, flags) == on_link(2)


def test_ipv6(row, direction):
    row.shape(3, MBPS)
    assert locate(row, direction, family=6) == on_link(3)


def test_each_direction_has_its_own_place(row):
    row.shape(2, MBPS, ["up"])
    row.shape(4, MBPS, ["down"])
    row.delay(3, 10)
    row.server.serve()
    results = row.nobody.measure(row.target, "--locate", "--duration", 5)
    found = {each["direction"]: each["bottleneck"] for each in results}
    assert found == {"up": on_link(2), "down": on_link(4)}


@pytest.mark.parametrize("silent", [3, *exhaustive(2)])
def test_the_span_covers_a_silent_hop(row, direction, silent):
    row.shape(3, MBPS)
    row.silence(silent)
    place = locate(row, direction)
    assert (place["after_hop"], place["by_hop"]) == (silent - 1, silent + 1)


@pytest.mark.parametrize("links", [(4, 2), *exhaustive((2, 4))], ids=str)
def test_the_narrower_of_two_bottlenecks_is_named(row, direction, links):
    narrow, wide = links
    row.shape(narrow, MBPS)
    row.shape(wide, 1.5 * MBPS)
    assert covers(locate(row, direction), narrow)


def test_a_policer_is_not_misplaced(row, direction):
    row.police(3, MBPS, [direction])
    row.answer_slowly(2, 30)
    place = locate(row, direction)
    assert place is None or covers(place, 3)


@pytest.mark.parametrize("fault", ["answer_slowly", *exhaustive("quote_only", "limit_answers")])
def test_an_odd_router_does_not_move_the_place(row, direction, fault):
    row.shape(4, MBPS)
    getattr(row, fault)(2, *[50] * (fault == "answer_slowly"))
    assert locate(row, direction) == on_link(4)


def test_flow_queueing_does_not_hide_an_upstream_queue(row):
    """Only the load's own flow waits. Probes to the port of a trace pass it by."""
    row.shape_two_queues(2, MBPS, "up", ["match ip protocol 17 0xff"])
    row.sender(2, "up").shell(
        "tc filter add dev up parent 1: protocol ip prio 1 u32 match ip dport 33434 0xffff "
        "flowid 1:2"
    )
    assert locate(row, "up") == on_link(2)


def test_priority_for_small_packets_does_not_misplace_it(row, direction):
    row.shape_two_queues(3, MBPS, direction, LARGE_PACKETS)
    place = locate(row, direction)
    assert place == on_link(3) or (place, direction) == (None, "down")


def test_quality_places_both_directions(row):
    row.shape(2, MBPS, ["up"])
    row.shape(5, MBPS, ["down"])
    row.server.serve()
    report = row.nobody.report("quality", row.target, "--duration", 18, key=KEY)
    found = {each["name"]: each["bottleneck"] for each in report["phases"]}
    assert found == {"idle": None, "down": on_link(5), "up": on_link(2), "both": None}


def test_against_udpst(row, need, direction):
    row.shape(2, MBPS)
    serve_udpst(row.server, "-a", KEY, program=need("udpst"))
    assert finish(start(row, direction, "--locate"))["bottleneck"] == on_link(2)


@pytest.mark.load  # a sender that waits for a core sends less, and so loses less
@pytest.mark.parametrize("case", [(1, "up"), *exhaustive((3, "up"), (3, "down"))], ids=str)
@pytest.mark.parametrize("queue_ms", [50, *exhaustive(10)])
def test_locating_changes_neither_rate_nor_loss(new_row, case, queue_ms):
    """At a fixed rate above the shaper's, the true loss is known. Link 1 is the client's own."""
    (link, direction), tests = case, []
    for flags in ([], ["--locate"]):
        row = new_row()
        row.shape(link, MBPS, [direction], queue_ms)
        row.server.serve("--allow-fixed-rate")
        tests.append(start(row, direction, "--rate", 1.2 * MBPS, *flags))
    plain, located = map(finish, tests)
    assert (plain["bottleneck"], located["bottleneck"]) == (None, on_link(link))
    assert located["capacity_mbps"] == pytest.approx(plain["capacity_mbps"], rel=0.01)
    assert loss_ratio(located) == pytest.approx(loss_ratio(plain), abs=0.01)
    assert [e["code"] for e in located["warnings"]] == [e["code"] for e in plain["warnings"]]
