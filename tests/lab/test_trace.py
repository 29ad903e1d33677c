"""`pathgauge trace` through a row of real routers, as a user without privileges."""

import sys
from pathlib import Path

import pytest

from tests.rigs import forged_answers, resolver
from tests.rigs.lab import DIRECTIONS
from tests.rigs.matrices import exhaustive
from tests.rigs.processes import wait_for
from tests.rigs.router_row import address_of
from tests.rigs.tracers import mtr_hops, scamper_addresses, start_mtr

CLIENT = address_of(1, end=1)
DEAD_RESOLVER = """
import socket, time
sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
sock.bind(("127.0.0.1", 53))
print("ready", flush=True)
sock.recv(512)
print("asked", flush=True)
time.sleep(60)
"""


def start(row, *flags, family=4):
    return row.nobody.start("trace", address_of(row.links, family), "--json", *flags)


def finish(process):
    assert process.wait(90).code == 0, process.stdout + process.stderr
    return process.document


def trace(row, *flags, family=4):
    return finish(start(row, *flags, family=family))


def column(report, name):
    return [each.get(name) for each in report["hops"]]


def spans(report):
    return [(each["what"], each["after_hop"], each["by_hop"]) for each in report["findings"]]


def warnings(report):
    return [each["code"] for each in report["warnings"]]


def assert_clean(report):
    assert (report["findings"], warnings(report), report["reached"]) == ([], [], True)
    assert not any(column(report, "loss_ratio"))


@pytest.mark.parametrize("family", [4, 6])
@pytest.mark.parametrize("way", ["udp", "ping socket", "raw socket"])
def test_a_clean_path(row, way, family):
    if way == "ping socket":
        row.permit_ping()
    user = row.client if way == "raw socket" else row.nobody
    # A raw socket would count the ICMP errors of failed look-ups as foreign.
    flags = "--udp" if way == "udp" else "--icmp", "--no-names"
    report = user.report("trace", address_of(6, family), *flags)
    assert column(report, "address") == row.addresses(family)
    assert column(report, "answered") == column(report, "sent")
    assert column(report, "segment") == ["home", "access", *["beyond"] * 4]
    # It also hears the refusals of the questions for the public address.
    ignored = report["ignored"] | ({"foreign": 0} if way == "raw socket" else {})
    assert not any(ignored.values())
    assert_clean(report)


def test_icmp_without_permission_says_what_to_do(row):
    error = row.nobody.report("trace", row.target, "--icmp", code=1)["error"]
    assert error["code"] == "icmp_not_permitted" and "--icmp" in error["hint"]


@pytest.mark.parametrize("family", [4, *exhaustive(6)])
def test_the_hops_equal_those_of_mtr_and_scamper(new_row, need, family):
    need("mtr"), need("scamper")
    ours, for_mtr, for_scamper = rows = [new_row() for _ in range(3)]  # each with its own limits
    for row in rows:
        row.silence(3)
    mtr = start_mtr(for_mtr.client, address_of(6, family), "-c", 2, "--gracetime", 1)
    found = column(trace(ours, family=family), "address")
    assert found == [None if hop == 3 else address_of(hop, family) for hop in range(1, 7)]
    assert found == scamper_addresses(for_scamper.client, address_of(6, family))
    assert found == [address for address, _ in mtr_hops(mtr)]


def test_mtr_using_up_the_routers_answers_causes_no_finding(new_row, need):
    need("mtr")
    beside, after = new_row(), new_row()
    flags = ("--udp", "-i", 0.25, "--gracetime", 1)
    start_mtr(beside.client, beside.target, *flags, "-c", 60)
    traces = [start(beside, "--duration", 10)]
    shown = mtr_hops(start_mtr(after.client, after.target, *flags, "-c", 20))
    traces.append(start(after))
    assert max(loss for _, loss in shown) > 25
    for report in map(finish, traces):
        assert report["findings"] == [] and not any(column(report, "loss_ratio"))


def test_routers_that_stint_their_answers_are_not_lossy(row):
    row.limit_answers(2)
    row.silence(3)
    row.withhold_answers(4, 0.5)
    report = trace(row, "--duration", 10)
    assert_clean(report)
    assert column(report, "remarks")[1:3] == [["limits_answers"], ["silent"]]


@pytest.mark.timed
@pytest.mark.parametrize("hop", [3, *exhaustive(1, 5)])
def test_a_slow_router_is_not_blamed(row, hop):
    row.answer_slowly(hop, 80)
    report = trace(row)
    assert_clean(report)
    assert report["hops"][hop - 1]["remarks"] == ["answers_slowly"]


@pytest.mark.timed
@pytest.mark.parametrize("link", [2, *exhaustive(1, 4, 6)])
def test_delay_is_placed(row, link, direction):
    row.delay(link, 40, [direction])
    report = trace(row)
    assert spans(report) == [("delay", link - 1, link)]
    assert report["findings"][0]["added_ms"] == pytest.approx(40, abs=5)


@pytest.mark.parametrize("links", [(2, 4), *exhaustive((1, 3, 5, 6))], ids=str)
def test_a_quarter_lost_is_placed_within_two_links(new_row, links):
    """The runs share their 40 s."""
    traces = {}
    for link in links:
        for directions in (("up",), ("down",), DIRECTIONS):
            row = new_row()
            row.lose_seeded(link, 0.25, directions)
            traces[link, directions] = start(row, "--duration", 40)
    found = {case: spans(finish(each)) for case, each in traces.items()}
    print(found)
    for (link, _), [(what, after_hop, by_hop)] in found.items():
        assert what == "loss" and after_hop < link <= by_hop <= after_hop + 2, found


@pytest.mark.parametrize("family", [4, 6])
def test_each_run_keeps_to_one_of_two_equal_paths(row, family):
    twin = row.add_twin(3)[family]
    report = trace(row, family=family)
    assert_clean(report)
    assert report["hops"][2]["address"] in (twin, address_of(3, family))
    assert not any(column(report, "other_addresses"))


def test_a_tunnel_is_one_link(row):
    far_end = row.tunnel(2, 4)[4]
    report = trace(row)
    assert column(report, "address") == [*row.addresses()[:2], far_end, *row.addresses()[4:]]
    assert_clean(report)


@pytest.mark.parametrize("hops", [(3,), (2, 3, 4, 5, 6)], ids=str)
def test_routers_that_quote_only_eight_bytes(row, hops):
    for hop in hops:
        row.quote_only(hop)
    report = trace(row)
    assert column(report, "address") == row.addresses()
    assert_clean(report)


@pytest.mark.parametrize("flag", ["--source", "--interface"])
def test_the_line_can_be_chosen(row, flag):
    """The default route leads nowhere, so only the chosen line gets answers."""
    row.client.shell(
        "ip link add name other type veth; ip link set other up\n"
        "ip address add 198.19.0.1/24 dev other; ip route replace default dev other\n"
        f"ip route add default via {address_of(1)} metric 10\n"
        f"ip route add default via {address_of(1)} table 7; ip rule add from {CLIENT} table 7"
    )
    report = trace(row, flag, CLIENT if flag == "--source" else "up")
    assert column(report, "address") == row.addresses()
    assert row.nobody.report("trace", row.target, code=1)["ok"] is False


def test_a_silent_target_is_not_a_loss(row):
    row.silence(6)
    report = trace(row)
    assert column(report, "address") == row.addresses()[:5]
    assert (report["reached"], report["findings"], warnings(report)) == (False, [], ["not_reached"])


@pytest.mark.parametrize("family", [4, 6])
def test_a_router_without_a_route_is_named(row, family):
    row.hops[3].shell(f"ip -{family} route del default")
    report = trace(row, family=family)
    assert column(report, "address") == row.addresses(family)[:3]
    assert (report["reached"], report["findings"], warnings(report)) == (False, [], ["no_route"])
    assert address_of(3, family) in report["warnings"][0]["message"]


@pytest.mark.parametrize("family", [4, 6])
def test_a_firewall_that_claims_a_closed_port_is_not_the_target(row, family):
    row.reject(3)
    report = row.client.report("trace", address_of(6, family), "-n", "--marks")
    assert column(report, "address") == row.addresses(family)[:3]
    assert (report["reached"], warnings(report)) == (False, ["no_route"])
    assert {each["outcome"] for each in report["marks"]["checks"]} == {"not_checked"}


def test_a_summary_that_lies_wholly_in_a_cut_places_it(row):
    watching = row.client.start("trace", row.target, "-n", "--watch", "--duration", 4, "--jsonl")
    watching.wait_for_text("trace_round")
    row.cut(2)
    wait_for(lambda: "cut for the whole time between hop 1 and hop 2" in watching.stdout, 40)


def test_icmp_without_a_route_says_so(row):
    row.client.shell("ip route del default")
    report = row.client.report("trace", row.target, "--icmp", code=1)
    assert report["error"]["code"] == "unreachable"


def test_a_dead_first_link_is_an_error(row):
    row.cut(1)
    assert row.nobody.report("trace", row.target, code=1)["error"]["code"] == "no_answer"
    row.mend(1)
    assert_clean(trace(row))


def test_cut_short_and_foreign_messages_are_counted_and_not_used(row):
    row.silence(1)
    row.hops[1].shell("nft insert rule inet row c-answers meta skuid 0 meta length lt 59 accept")
    row.hops[1].shell("nft insert rule inet row c-answers meta length 72 accept")
    row.hops[1].spawn(sys.executable, forged_answers.__file__, CLIENT).wait_for_text("ready")
    report = trace(row)
    first = report["hops"][0]
    assert (first["answered"], first["remarks"]) == (0, ["silent"])
    assert report["ignored"] == {"cut_short": first["sent"], "foreign": first["sent"], "late": 0}
    assert_clean(report)


def test_late_messages_are_counted_and_not_used(row):
    row.answer_slowly(3, 3200)
    report = trace(row, "--duration", 6)
    assert report["hops"][2]["answered"] == 0 and report["ignored"]["late"] >= 1
    assert_clean(report)


@pytest.mark.timed
def test_a_dead_resolver_does_not_delay_the_run(row):
    dead = row.client.spawn(sys.executable, "-c", DEAD_RESOLVER).wait_for_text("ready")
    tracing = start(row)
    dead.wait_for_text("asked")
    report = finish(tracing.wait(5))  # a look-up takes 10 s
    assert report["duration_s"] < 3 and not any(column(report, "name"))
    assert_clean(report)


def test_no_name_is_looked_up_if_none_is_wanted(row):
    listening = row.client.spawn(sys.executable, resolver.__file__).wait_for_text("ready")
    trace(row, "--no-names")
    assert listening.stdout == "ready\n"
    trace(row)
    assert "in-addr" in listening.stdout


def test_names_stay_text(row, tmp_path):
    names = {1: "<script>alert(1)</script>", 2: "\x1b[2Jwiped", 3: "=1+1", 4: "[bold]core[/bold]"}
    row.name_hops(names)
    saved, page = tmp_path / "trace.jsonl", tmp_path / "trace.html"
    text = row.client.pathgauge("trace", row.target, "--output", saved).stdout
    assert names[1] in text and names[4] in text and "wiped" in text and "\x1b" not in text
    assert row.client.pathgauge("report", saved, "--html", page).code == 0
    html = Path(page).read_text()
    assert "&lt;script&gt;alert(1)" in html and names[1] not in html
    table = row.client.pathgauge("trace", row.target, "--csv", "--duration", 4).stdout
    assert "=1+1" in table and ",=1+1" not in table and "\x1b" not in table
