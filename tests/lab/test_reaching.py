"""Firewalls, NAT, several addresses, small MTUs and lost control messages."""

import socket
from pathlib import Path

import pytest

from pathgauge.host.clock import read_clocks
from pathgauge.metrics.capacity.settings import Parameters
from pathgauge.protocols.udpstp.channel import Channel, Credentials
from pathgauge.protocols.udpstp.messages import CONTROL_PORT, Activation, Setup
from tests.rigs.lab import CLIENT, SERVER, SERVER6, inside
from tests.rigs.processes import KEY, PATHGAUGE

BRIEF = ("--duration", 1, "--max-bandwidth", 5, "--sub-interval", "500ms")


def assert_carried(results, count=2):
    """Every datagram came. The rate is no concern here: on a busy machine the sender falls behind."""
    assert len(results) == count
    for result in results:
        assert (result["valid"], result["at_maximum"]["lost"]) == (True, 0)
        assert result["at_maximum"]["datagrams"] > 50


def test_with_only_the_announced_ports_open(lab):
    lab.filter('iifname "down" udp dport != { 24601, 30000-30001 } drop')
    server = lab.server.serve("--ports", "30000-30001")
    assert "24601, and for data 30000-30001" in server.events("ports")[0]["detail"]
    assert_carried(lab.client.measure(SERVER, *BRIEF))
    assert lab.client.fail(SERVER, "--connections", 3)["code"] == "server_full"
    assert server.wait_for_event("refused")["cause"] == "no_port"


def test_the_null_request_opens_the_servers_own_firewall(lab):
    lab.server.shell(
        "nft add table ip wall\n"
        "nft 'add chain ip wall in { type filter hook input priority 0; policy drop; }'\n"
        "nft add rule ip wall in ct state established accept\n"
        "nft add rule ip wall in udp dport 24601 accept"
    )
    lab.server.serve()
    assert_carried(lab.client.measure(SERVER, "--down", *BRIEF), 1)


def test_two_clients_behind_one_nat_are_counted_apart(lab):
    lab.masquerade()  # it gives each a new port between Setup and Activation
    server = lab.server.serve()
    clients = [lab.client.start_test(SERVER, "--json", *BRIEF) for _ in range(2)]
    for client in clients:
        assert_carried(client.wait().document["results"])
    server.wait_for_event("test", 4)
    seen = {event["client"] for event in server.events("test")}
    assert (len(seen), {each.split(":")[0] for each in seen}) == (4, {"198.18.2.1"})


@pytest.mark.parametrize(
    ("address", "suffix"), [("198.18.2.77", "/24"), ("2001:db8:2::77", "/64 nodad preferred_lft 0")]
)
def test_replies_leave_from_the_address_that_was_asked_for(lab, address, suffix):
    lab.server.shell(f"ip addr add {address}{suffix} dev eth0")
    lab.filter(f"ip saddr {SERVER} drop")
    lab.filter(f"ip6 saddr {SERVER6} drop")
    lab.server.serve()
    assert_carried(lab.client.measure(address, "--down", *BRIEF), 1)


def test_link_local(lab):
    lab.router.shell("ip addr add fe80::7/64 dev down nodad")
    lab.router.serve()
    assert_carried(lab.client.measure("fe80::7%eth0", "--down", *BRIEF), 1)
    assert_carried(lab.client.measure("fe80::7", "--interface", "eth0", "--up", *BRIEF), 1)
    refused = lab.client.start_test("fe80::7").wait()
    assert (refused.code, "fe80::7%eth0" in refused.stderr) == (2, True)


@pytest.mark.parametrize(("dropped", "works"), [("ipv6", SERVER), ("ipv4", SERVER6)])
def test_a_name_with_both_families_falls_back_to_the_one_that_works(lab, tmp_path, dropped, works):
    hosts = tmp_path / "hosts"
    hosts.write_text(f"{SERVER} both.example\n{SERVER6} both.example\n")
    lab.filter(f"meta nfproto {dropped} drop")
    lab.server.serve()
    # `ip netns exec` gives the command a mount table of its own.
    script = f'mount --bind {hosts} /etc/hosts && exec "$@"'
    command = (*PATHGAUGE, "test", "both.example", "--json", "--down", *BRIEF)
    [result] = lab.client.run("sh", "-c", script, "sh", *command, key=KEY).document["results"]
    assert works in result["flows"][0]["server"]
    assert "both.example" not in Path("/etc/hosts").read_text()


def test_default_packets_pass_the_smallest_ipv6_tunnel_unfragmented(lab):
    lab.router.shell("ip link set dev down mtu 1280; ip link set dev up mtu 1280")
    lab.server.serve()
    results = lab.client.measure(SERVER6, *BRIEF)
    assert_carried(results)
    assert [result["warnings"] for result in results] == [[], []]


def test_a_small_mtu_that_the_path_announces_is_kept_to(lab):
    lab.router.shell("ip route replace 198.18.2.0/24 dev up mtu 900")
    lab.server.serve()
    [result] = lab.client.measure(SERVER, "--up", *BRIEF)
    # The first sub-interval loses the packet to which the router announces the MTU.
    last = result["sub_intervals"][-1]
    assert (result["valid"], last["lost"]) == (True, 0) and last["datagrams"] > 50
    assert "cut to 900 bytes" in result["warnings"][0]["message"]


def test_where_an_uploads_large_packets_vanish_the_message_names_the_option(lab):
    lab.filter("meta length gt 1000 drop")
    lab.server.serve()
    error = lab.client.fail(SERVER, "--up", "--timeout", "300ms")
    assert (error["code"], "--packet-size" in error["hint"]) == ("load_blocked", True)
    assert_carried(lab.client.measure(SERVER, "--up", "--packet-size", 1000, *BRIEF), 1)


@pytest.mark.load
def test_a_server_set_for_jumbo_frames_keeps_to_what_its_link_carries(lab):
    lab.offload(True)
    server = lab.server.serve("--jumbo", "--allow-fixed-rate")
    [result] = lab.client.measure(SERVER, "--down", "--rate", 1100, "--duration", 1)
    peak = result["at_maximum"]
    assert round(peak["mbps"] * peak["duration_s"] * 125_000 / peak["datagrams"]) == 1500
    warnings = server.wait_for_event("test")["result"]["warnings"]
    assert "small_mtu" in [warning["code"] for warning in warnings]


@pytest.mark.load
@pytest.mark.timed
def test_where_packets_outgrow_the_path_the_test_ends_naming_their_size(lab):
    for host, device in ((lab.server, "eth0"), (lab.router, "up")):
        host.shell(f"ip link set dev {device} mtu 9000")
    lab.server.shell("nft add table ip deaf")
    lab.server.shell(
        "nft 'add chain ip deaf in { type filter hook input priority 0; }'\n"
        "nft add rule ip deaf in ip protocol icmp drop"
    )
    lab.server.serve("--jumbo", "--allow-fixed-rate")
    shape = (SERVER, "--down", "--start-rate", 990)
    error = lab.client.fail(*shape, "--algorithm", "b", "--timeout", "400ms")
    assert ("over 1500 bytes" in error["message"], "--no-jumbo" in error["hint"]) == (True, True)
    # The tracking search backs off in time, and so the test goes on.
    [result] = lab.client.measure(*shape, "--duration", 3)
    assert (result["limited_by"], "--no-jumbo" in result["advice"]) == ("loss", True)


@pytest.mark.parametrize(
    ("interface", "udp_bytes"),
    [("down", 64), ("up", 64), ("down", 112), ("up", 112)],
    ids=["setup request", "setup response", "activation request", "activation response"],
)
def test_a_lost_control_message_costs_one_attempt(lab, interface, udp_bytes):
    lab.filter(f'iifname "{interface}" udp length {udp_bytes} numgen inc mod 1000 0 counter drop')
    lab.server.serve("--max-tests", 1, "--timeout", "250ms")
    assert_carried(lab.client.measure(SERVER, "--down", "--setup-timeout", "2s", *BRIEF), 1)
    assert "packets 1 " in lab.router.shell("nft list ruleset")
    lab.server.wait_for_sockets(2)  # the half-open test is freed too


def setup_request(version=20):
    unix_s = read_clocks().unix_s
    channel = Channel("client", Credentials(1, 0, unix_s), KEY.encode())
    return channel, channel.seal(Setup(version=version, test_id=1), unix_s), unix_s


def test_a_setup_to_a_broadcast_or_multicast_address_is_not_answered(lab):
    server = lab.server.serve()
    with inside(lab.router), socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"up")
        for address in ("198.18.2.255", "255.255.255.255", "224.0.0.1"):
            sock.sendto(setup_request()[1], (address, CONTROL_PORT))
        sock.settimeout(0.3)
        with pytest.raises(TimeoutError):
            sock.recv(100)
    assert server.wait_for_event("dropped")["cause"] == "bad_destination"


def test_load_goes_only_to_the_address_that_made_the_setup(lab):
    lab.client.shell("ip addr add 198.18.1.99/24 dev eth0")
    lab.server.serve()
    with (
        inside(lab.client),
        socket.socket(type=socket.SOCK_DGRAM) as own,
        socket.socket(type=own.type) as other,
    ):
        for sock, address in ((own, CLIENT), (other, "198.18.1.99")):
            sock.bind((address, 0))
            sock.settimeout(0.5)
        channel, datagram, unix_s = setup_request()
        own.sendto(datagram, (SERVER, CONTROL_PORT))
        data_port = SERVER, channel.open(own.recv(100), Setup, unix_s).test_port
        activation = channel.seal(Activation(direction="down", parameters=Parameters()), unix_s)
        other.sendto(activation, data_port)
        with pytest.raises(TimeoutError):
            other.recv(2000)
        own.sendto(activation, data_port)
        assert [len(own.recv(2000)) for _ in range(3)] == [48, 104, 1222]
