"""-Z on the wire: the load is ECT, and a router's CE marks hold the search down."""

import re

import pytest

from tests.rigs.lab import SERVER
from tests.rigs.udpst import OURS, THEIRS, serve

SHAPER_MBPS, MARKING_MBPS = 40, 10
PAIRS = {"ours": (OURS, OURS), "our_client": (OURS, THEIRS), "our_server": (THEIRS, OURS)}


@pytest.mark.parametrize(
    ("pair", "way"),
    [
        pytest.param(
            pair, way, marks=() if (pair, way) == ("ours", "u") else pytest.mark.exhaustive
        )
        for pair in PAIRS
        for way in "du"
    ],
)
@pytest.mark.timed
def test_ce_marks_hold_the_search_down(lab, need, pair, way):
    client_program, server_program = PAIRS[pair]
    if pair != "ours":
        need("udpst")
    lab.shape(SHAPER_MBPS)
    load = "meta length gt 400"
    lab.filter(f"{load} ip ecn ect1 counter")
    lab.filter(f"{load} ip ecn != ect1 counter")
    # Both programs pass this many packets a second just above that rate, whatever their sizes.
    over = f"limit rate over {MARKING_MBPS * 110}/second burst 10 packets"
    lab.filter(f'oifname "{"up" if way == "u" else "down"}" {over} ip ecn set ce')
    serve(lab.server, server_program)
    flags = f"-{way}", "-t", 5, "-h", 2, "-m", 1, "-Z", 1, "-f", "json", SERVER
    client = lab.client.run(*client_program, *flags)
    assert client.code == 0, client.stdout[-400:]
    ect, other = map(
        int, re.findall(r"counter packets (\d+)", lab.router.shell("nft list ruleset"))
    )
    assert (ect > 2000, other) == (True, 0)
    output = client.document["Output"]
    assert output["Summary"]["CECountOfDelivered"] > 0
    assert output["Summary"]["LossCount"] == 0  # so nothing but the marks held it
    assert 0.7 * MARKING_MBPS < output["AtMax"]["MaxIPLayerCapacity"] < 1.5 * MARKING_MBPS


@pytest.mark.exhaustive
@pytest.mark.timed
def test_without_a_threshold_the_same_marks_hold_nothing(lab):
    lab.shape(SHAPER_MBPS)
    lab.filter("meta length gt 400 ip ecn set ce")
    serve(lab.server, OURS)
    client = lab.client.run(*OURS, "-d", "-t", 5, "-m", 1, "-f", "json", SERVER)
    maximum = client.document["Output"]["AtMax"]
    assert maximum["MaxIPLayerCapacity"] == pytest.approx(SHAPER_MBPS, rel=0.02)
