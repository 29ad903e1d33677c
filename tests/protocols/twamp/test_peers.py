"""Our client against a server that misbehaves, and our server under a crowd, on loopback."""

import socket
import threading
from contextlib import ExitStack, suppress

import pytest

from pathgauge import MeasurementError, Reflector, measure_latency
from pathgauge.net.twamp import server as limits
from pathgauge.protocols.twamp import messages
from tests.rigs.processes import wait_for

BRIEF = {"twamp": True, "metrics": [1], "duration_s": 0.1, "timeout_s": 0.3}
ANSWERS = [
    (0, messages.GREETING.pack(1, b"", b"", 1024)),
    (164, bytes(48)),
    (112, messages.ACCEPT_SESSION.pack(0, 9, b"") + bytes(16)),
    (32, bytes(32)),
]


def misbehave(listener, step, fault, heard):
    with listener.accept()[0] as sock, suppress(OSError):
        for at, (count, answer) in enumerate(ANSWERS[: step + 1]):
            sock.recv(count, socket.MSG_WAITALL) if count else None
            faults = {"junk": b"\xa5" * len(answer), "half": answer[:9]}
            sock.sendall(answer if at < step else faults.get(fault, b""))
        while fault != "close" and (data := sock.recv(200)):
            heard += data


@pytest.mark.parametrize("fault", ["stall", "half", "close", "junk"])
@pytest.mark.parametrize("step", range(4))
def test_a_server_that_stalls_closes_or_sends_junk(step, fault, timed):
    heard, must_time_out = bytearray(), fault in ("stall", "half")
    options = BRIEF if timed or must_time_out else BRIEF | {"timeout_s": 10}
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=misbehave, args=(listener, step, fault, heard))
        thread.start()
        with pytest.raises(MeasurementError) as error:
            measure_latency(f"127.0.0.1:{listener.getsockname()[1]}", **options)
        thread.join()
    junk = "refused" if step else "bad_reply"
    assert error.value.code == {"close": "peer_lost", "junk": junk}.get(fault, "no_answer")
    assert error.value.report.warnings == []
    # On a busy machine, the short timeout may already end an earlier step.
    if step == 3 and (fault == "junk" or (must_time_out and timed)):
        assert heard == messages.STOP.pack(3, 0, 1) + bytes(16)


def connect(stack, server, source):
    address = ("127.0.0.1", server.port)
    sock = stack.enter_context(socket.create_connection(address, 5, (source, 0)))
    return sock, messages.GREETING.unpack(sock.recv(64, socket.MSG_WAITALL))[0]


@pytest.fixture
def server():
    with Reflector(bind="127.0.0.1", port=0, twamp=True) as reflector:
        yield reflector


@pytest.mark.parametrize("sources", [1, 100])
@pytest.mark.lab  # it needs 1000 descriptors, and must be done before any of them times out
def test_1000_idle_connections_keep_no_other_client_out(local, sources):
    server = local.reflect("--twamp")
    server.port, before = int(server.address.rpartition(":")[2]), server.descriptors()
    with ExitStack() as stack:
        for at in range(1000):
            connect(stack, server, f"127.0.1.{1 + at % sources}")
        assert measure_latency(server.address, **BRIEF).streams[0].received == 5
        most = min(limits.MAX_CONNECTIONS, sources * limits.MAX_CONNECTIONS_PER_SOURCE)
        assert most - 1 <= server.descriptors() - before <= most + 2  # and the last client's two
    wait_for(lambda: server.descriptors() == before)


def test_a_silent_connection_is_closed(server, monkeypatch):
    monkeypatch.setattr(limits, "MESSAGE_WAIT_S", 0.05)
    with ExitStack() as stack:
        assert connect(stack, server, "127.0.0.1")[0].recv(1) == b""


def test_a_session_answers_only_its_client_and_only_in_its_time(server):
    def is_answered(source, size_bytes=41, wait_s=0.3):
        with socket.socket(type=socket.SOCK_DGRAM) as sock, suppress(OSError):
            sock.bind((source, 0))
            sock.settimeout(wait_s)
            sock.sendto(bytes(size_bytes), ("127.0.0.1", port))
            return len(sock.recv(99)) == size_bytes
        return False

    with ExitStack() as stack:
        control, _ = connect(stack, server, "127.0.0.2")
        request = messages.Request(sender_address=bytes([127, 0, 0, 3]), padding_bytes=27)
        control.sendall(
            messages.SETUP_RESPONSE.pack(1, b"", b"", b"")
            + messages.REQUEST.pack(*request)
            + bytes(16)
        )
        port = int.from_bytes(stack.enter_context(control.makefile("rb")).read(96)[50:52])
        assert not is_answered("127.0.0.2")
        control.sendall(b"\2" + bytes(31))
        assert control.recv(32) == bytes(32)
        assert is_answered("127.0.0.2", wait_s=10)
        assert not is_answered("127.0.0.3")
        assert not is_answered("127.0.0.2", size_bytes=14)
        control.sendall(messages.STOP.pack(3, 0, 1) + bytes(16))
        wait_for(lambda: not is_answered("127.0.0.2"))
