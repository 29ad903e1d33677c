"""The HTTP server of the exporter, of the monitor's page and of a server's metrics.

It answers one GET on each connection, and has a limit on every resource.
"""

import asyncio
import errno
import os
import re
import socket
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import parse_qsl

from pathgauge.base.errors import PathgaugeError
from pathgauge.host.addresses import look_up, show
from pathgauge.net.background import Hosted

MAX_REQUEST_BYTES = 8192  # a usual limit in web servers; our requests need far less
# These two limits together stay under the usual limit of 1024 open files. When too many clients are
# slow to send or read, the oldest connection is closed.
MAX_SLOW_CLIENTS = 256
MAX_WAITING_REQUESTS = 512  # requests that wait for a measurement
CLIENT_TIMEOUT_S = 5.0  # to send the whole request, and again to take the whole answer
_REQUEST_LINE = re.compile(r"([A-Z]+) (/[^\s?]*)(?:\?(\S*))? HTTP/1\.[01]")
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Request(NamedTuple):
    path: str
    query: list[tuple[str, str]]
    headers: dict[str, str]  # by their names in lower case


class Response(NamedTuple):
    body: bytes
    status: HTTPStatus = HTTPStatus.OK
    content_type: str = _METRICS_TYPE

    def to_bytes(self) -> bytes:
        lines = [
            f"HTTP/1.1 {self.status.value} {self.status.phrase}",
            f"Content-Type: {self.content_type}",
            f"Content-Length: {len(self.body)}",
            "X-Content-Type-Options: nosniff",
            "Cache-Control: no-store",
            "Allow: GET",
            "Connection: close",
        ]
        return "\r\n".join([*lines, "", ""]).encode() + self.body


def plain(status: HTTPStatus, text: str) -> Response:
    return Response(f"{text}\n".encode(), status, "text/plain; charset=utf-8")


async def _read_request(reader: asyncio.StreamReader) -> Request | Response:
    head = b""
    while not (end := re.search(rb"\r?\n\r?\n", head)):
        if len(head) >= MAX_REQUEST_BYTES:
            text = f"A request may have {MAX_REQUEST_BYTES} bytes at most."
            return plain(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, text)
        if not (more := await reader.read(MAX_REQUEST_BYTES - len(head))):
            raise ConnectionResetError
        head += more
    first, *lines = re.split(r"\r?\n", head[: end.start()].decode(errors="replace"))
    if not (match := _REQUEST_LINE.fullmatch(first)):
        return plain(HTTPStatus.BAD_REQUEST, "This is not an HTTP/1 request for a path.")
    if match[1] != "GET":
        return plain(HTTPStatus.METHOD_NOT_ALLOWED, "Use GET.")
    fields = (line.partition(":") for line in lines)
    headers = {name.lower(): value.strip() for name, _, value in fields}
    return Request(match[2], parse_qsl(match[3] or "", keep_blank_values=True), headers)


async def _until_closed(reader: asyncio.StreamReader) -> None:
    """Read until the client closes, or has sent far more than any request needs."""
    left_bytes = 8 * MAX_REQUEST_BYTES
    with suppress(OSError):
        while left_bytes and (more := await reader.read(left_bytes)):
            left_bytes -= len(more)


def _listen(host: str, port: int) -> socket.socket:
    address = look_up(host.strip("[]"), port, None)[0]
    try:
        # [::] takes IPv4 too, as people expect of it.
        both = address.sockaddr[0] == "::" and socket.has_dualstack_ipv6()
        return socket.create_server(address.sockaddr, family=address.family, dualstack_ipv6=both)
    except OSError as error:
        hint = {
            errno.EADDRINUSE: "Stop the program that holds the port, or choose another port.",
            errno.EACCES: "Choose a port above 1023.",
        }.get(error.errno or 0, "Give one of this host's own addresses.")
        message = f"Cannot listen for HTTP on {address}: {os.strerror(error.errno or 0)}."
        raise PathgaugeError("cannot_listen", message, hint) from None


class HttpServer(Hosted):
    """Once entered, `address` is the one in use."""

    def __init__(
        self, host: str, port: int, respond: Callable[[Request], Awaitable[Response]]
    ) -> None:
        self._host = host
        self._port = port
        self._respond = respond
        self._tasks: set[asyncio.Task[None]] = set()
        self._slow: dict[asyncio.StreamWriter, None] = {}  # oldest first
        self._waiting_requests = 0
        self.address = ""

    def _start(self, stack: AsyncExitStack) -> None:
        sock = stack.enter_context(_listen(self._host, self._port))
        self.address = show(sock.getsockname())
        stack.push_async_callback(self._close, asyncio.create_task(self._accept(sock)))

    async def _accept(self, sock: socket.socket) -> None:
        server = await asyncio.start_server(self._on_connection, sock=sock, limit=MAX_REQUEST_BYTES)
        try:
            await asyncio.Event().wait()
        finally:
            server.close()

    async def _close(self, accepting: asyncio.Task[None]) -> None:
        tasks = [accepting]
        while tasks:  # a connection may be on its way in
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            tasks = [task for task in self._tasks if not task.done()]

    def _on_connection(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        def forget(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            self._slow.pop(writer, None)
            writer.transport.abort()

        self._wait_for_client(writer)
        task = asyncio.create_task(self._serve_connection(reader, writer))
        self._tasks.add(task)
        task.add_done_callback(forget)

    def _wait_for_client(self, writer: asyncio.StreamWriter) -> None:
        """Refusing new connections instead would let idle ones lock real clients out."""
        self._slow[writer] = None
        if len(self._slow) > MAX_SLOW_CLIENTS:
            oldest = next(iter(self._slow))
            del self._slow[oldest]
            oldest.transport.abort()

    async def _serve_connection(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        with suppress(OSError):  # timeouts too
            async with asyncio.timeout(CLIENT_TIMEOUT_S):
                request = await _read_request(reader)
            self._slow.pop(writer, None)
            if isinstance(request, Response):  # a refusal
                response = request
            else:
                response = await self._answer(request, reader)
            self._wait_for_client(writer)
            async with asyncio.timeout(CLIENT_TIMEOUT_S):
                writer.transport.set_write_buffer_limits(0)  # so that drain() waits for it all
                writer.write(response.to_bytes())
                await writer.drain()
                writer.write_eof()
                await _until_closed(reader)  # closing on unread bytes would reset the answer

    async def _answer(self, request: Request, reader: asyncio.StreamReader) -> Response:
        """If the client disconnects, its request stops waiting at once."""
        if self._waiting_requests >= MAX_WAITING_REQUESTS:
            return plain(HTTPStatus.SERVICE_UNAVAILABLE, "Too many scrapes wait. Try again later.")
        self._waiting_requests += 1
        work = asyncio.ensure_future(self._respond(request))
        both = [work, asyncio.create_task(_until_closed(reader))]
        try:
            await asyncio.wait(both, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._waiting_requests -= 1
            for task in both:
                task.cancel()
            await asyncio.wait(both)
        if work.cancelled():
            raise ConnectionResetError
        return work.result()
