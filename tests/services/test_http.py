import asyncio
import socket
import threading
from contextlib import ExitStack

import pytest

from pathgauge import PathgaugeError
from pathgauge.services import http
from tests.rigs.processes import wait_for


@pytest.fixture
def server():
    async def respond(request):
        if request.path == "/wait":
            served.waiting.set()
            try:
                await asyncio.Event().wait()
            finally:
                served.waiting.clear()
        return http.Response(b"page")

    def connect(request=b""):
        port = int(served.address.rpartition(":")[2])
        sock = stack.enter_context(socket.create_connection(("127.0.0.1", port), timeout=10))
        sock.sendall(request)
        return sock

    with ExitStack() as stack, http.HttpServer("127.0.0.1", 0, respond) as served:
        served.connect, served.waiting = connect, threading.Event()
        yield served


@pytest.mark.parametrize(
    ("request_bytes", "status"),
    [
        (b"GET /?a=%ff&&= HTTP/1.0\n\n", b"200"),
        (b"POST / HTTP/1.1\r\nContent-Length: 1\r\n\r\nx", b"405"),
        (b"\xff\x00 junk\r\n\r\n", b"400"),
        (b"GET /" + b"a" * 20_000, b"431"),
    ],
    ids=["odd", "post", "junk", "long"],
)
def test_each_request_gets_its_status(server, request_bytes, status):
    assert server.connect(request_bytes).recv(100).split()[1] == status


def test_idle_connections_give_way_to_a_scrape(server, get, monkeypatch):
    monkeypatch.setattr(http, "MAX_SLOW_CLIENTS", 4)
    monkeypatch.setattr(http, "CLIENT_TIMEOUT_S", 60)
    idle = [server.connect() for _ in range(10)]
    assert get(server.address, "/").text == "page"
    assert [sock.recv(1) for sock in idle[:6]] == [b""] * 6


def test_a_request_that_trickles_in_is_cut_off(server, monkeypatch):
    monkeypatch.setattr(http, "CLIENT_TIMEOUT_S", 0.2)
    sock = server.connect(b"GET /")
    with pytest.raises(ConnectionError):
        wait_for(lambda: sock.sendall(b"a"))


def test_waiting_scrapes_are_bounded_and_one_that_hangs_up_frees_its_place(
    server, get, monkeypatch
):
    monkeypatch.setattr(http, "MAX_WAITING_REQUESTS", 1)
    waiting = server.connect(b"GET /wait HTTP/1.1\r\n\r\n")
    assert server.waiting.wait(10)
    assert get(server.address, "/").status == 503
    waiting.close()
    wait_for(lambda: not server.waiting.is_set())
    assert get(server.address, "/").status == 200


def test_a_port_in_use_is_named(server):
    second = http.HttpServer("127.0.0.1", int(server.address.rpartition(":")[2]), None)
    with pytest.raises(PathgaugeError, match="already in use"), second:
        pass


@pytest.mark.parametrize(
    ("header", "seconds"),
    [("30", 29.5), ("0.5", 0.25), ("inf", 300), ("nan", 300), ("-1", 300), ("soon", 300)],
)
def test_a_scrape_waits_a_little_less_than_its_timeout(header, seconds):
    from pathgauge.services.exporter.app import patience_s

    headers = {"x-prometheus-scrape-timeout-seconds": header}
    assert patience_s(http.Request("/probe", [], headers)) == seconds
