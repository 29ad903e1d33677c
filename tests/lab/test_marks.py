"""`trace --marks` through routers that rewrite, drop and limit."""

import pytest

from tests.rigs.processes import KEY
from tests.rigs.router_row import address_of


def found(report):
    keys = ("what", "direction", "after_hop", "by_hop")
    return [tuple(e[key] for key in keys) for e in report["findings"] if e["what"] != "loss"]


def faults(report):
    return {
        (each["mark"], each["direction"]): each["changed_to"] or each["outcome"]
        for each in report["marks"]["checks"]
        if each["outcome"] != "survived"
    }


def ecn_rule(ip, old, new):
    """IPv6's field is set by its bytes, since `ip6 ecn set` does not change it in every nft."""
    if ip == "ip":
        return f"ip ecn {old} ip ecn set {new}"
    return f"meta nfproto ipv6 @nh,0,16 {0x6000 | old << 4} @nh,0,16 set {0x6000 | new << 4}"


def mtus(report):
    return [(e["mtu_bytes"], e["at_least"], e["black_hole"]) for e in report["marks"]["mtus"]]


@pytest.mark.parametrize(("ip", "key", "way"), [("ip", None, "up"), ("ip6", KEY, "down")])
def test_a_user_finds_each_rewrite_with_its_direction(new_row, engine, ip, key, way):
    row, other = new_row(routers=2), {"up": "down", "down": "up"}[way]
    row.server.reflect("--engine", engine, key=key)
    row.filter(2, f"{ip} dscp 46 {ip} dscp set 8", [way])
    row.filter(2, ecn_rule(ip, 2, 0), [other])
    row.filter(2, ecn_rule(ip, 1, 2), [way])
    row.filter(2, f"{ip} dscp 45 drop", [other])
    row.filter(2, ecn_rule(ip, 1, 3), [other])
    target = row.target if ip == "ip" else row.target6
    report = row.nobody.report("trace", target, "-n", "--marks", key=key)
    assert faults(report) == {
        ("DSCP 46", way): "DSCP 8",
        ("ECT(0)", other): "Not-ECT",
        ("ECT(1)", way): "ECT(0)",
        ("DSCP 45", other): "dropped",
    }
    assert [e[:2] for e in found(report)] == [
        ("dscp", way),
        ("dscp", other),
        ("ecn", other),
        ("ecn", way),
    ]
    assert mtus(report) == [(1500, True, False)] * 2
    assert report["public_address"] == (address_of(2, 4, 1) if ip == "ip" else address_of(1, 6, 1))


@pytest.mark.parametrize("has_reflector", [True, False])
def test_root_finds_the_span_that_rewrites(new_row, has_reflector):
    row = new_row(routers=3)
    if has_reflector:
        row.server.reflect()
    row.filter(3, "ip dscp 46 ip dscp set 0", ["up"])
    report = row.client.report("trace", row.target, "-n", "--dscp", 46)
    assert found(report) == [("dscp", "up", 2, 3)]
    assert mtus(report)[0] == (1500, True, False)


def test_a_refused_dscp_is_not_checked(new_row):
    row = new_row(routers=1)
    row.server.serve("--reflect", "--max-dscp", 45).wait_for_event("reflecting")
    report = row.nobody.report("trace", row.target, "-n", "--marks", key=KEY)
    assert (faults(report), found(report)) == ({("DSCP 46", "down"): "not_checked"}, [])


@pytest.mark.parametrize("family", [4, 6])
def test_a_narrow_link_is_found_in_each_direction(new_row, family):
    row = new_row(routers=2)
    row.server.reflect()
    row.hops[1].shell("ip link set dev up mtu 1420")
    row.hops[2].shell(
        f"ip route change {address_of(1, family, 0)}/{24 if family == 4 else 64} via {address_of(2, family, 1)} mtu lock 1333"
    )
    if family == 4:  # the replies go to the NAT
        row.hops[2].shell(f"ip route add {address_of(2, 4, 1)} dev down mtu lock 1333")
    for _ in range(2):  # the second time, both ends remember an MTU
        report = row.nobody.report("trace", row.addresses(family)[-1], "-n", "--marks")
        assert mtus(report) == [(1420, False, False), (1333, False, False)]
        assert found(report) == [("mtu", "up", 1, 2), ("mtu", "down", None, None)]


@pytest.mark.parametrize("has_reflector", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_a_black_hole_is_found(new_row, has_reflector):
    row = new_row(routers=2)
    if has_reflector:
        row.server.reflect()
    row.filter(2, "meta length gt 1411 drop", ["up"])
    row.filter(2, "meta length gt 1300 drop", ["down"])
    report = row.nobody.report("trace", row.target, "-n", "--marks")
    down = (1300, False, True) if has_reflector else (None, False, False)
    assert mtus(report) == [(1411, False, True), down]
