"""The gate's short cut for floods drops only what the full check would."""

from pathgauge.keys.table import Key
from pathgauge.protocols.udpstp.server.admission import Ticket
from pathgauge.protocols.udpstp.server.gate import Drop
from tests.protocols.udpstp.server.test_gate import KEY, gate_with, knock, request


def test_forgeries_do_not_shut_out_a_request_with_the_same_claims():
    gate, new_key = gate_with(), Key("the-next-key", KEY.id)
    assert [knock(gate, request(new_key)) for _ in range(2)] == [Drop("bad_digest")] * 2
    assert knock(gate, request(new_key) + b"\0") == Drop("not_a_setup_request")
    assert isinstance(knock(gate, request()), Ticket)
    gate.set_keys([new_key])
    assert isinstance(knock(gate, request(new_key)), Ticket)
    assert knock(gate, request()) == Drop("bad_digest")
