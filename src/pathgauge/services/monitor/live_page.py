"""Serves the history's page. It only reads, and takes nothing from the request."""

import asyncio
import sys
import time
from contextlib import suppress
from http import HTTPStatus
from ipaddress import ip_address
from math import inf

from pathgauge.services.http import HttpServer, Request, Response, plain

_FRESH_S = 10.0  # so that reloading the page cannot keep a core busy
_PAGE_TIMEOUT_S = 120.0


def _is_own_name(header: str, listen_host: str) -> bool:
    """Another web site can point its own name at this address, and must not read the page by it."""
    name = header.rpartition(":")[0] if header.rfind(":") > header.rfind("]") else header
    with suppress(ValueError):
        return bool(ip_address(name.strip("[]")))
    return name.lower() in ("", "localhost", listen_host.lower())


class LivePage(HttpServer):
    def __init__(self, host: str, port: int, report_arguments: list[str]) -> None:
        super().__init__(host, port, self._page)
        self._command = [
            sys.executable,
            "-Pm",
            "pathgauge",
            "report",
            "--html=-",
            *report_arguments,
        ]
        self._making = asyncio.Lock()
        self._latest, self._made_s = Response(b""), -inf

    async def _page(self, request: Request) -> Response:
        if not _is_own_name(request.headers.get("host", ""), self._host):
            return plain(HTTPStatus.FORBIDDEN, "Open this page by its IP address, or as localhost.")
        if request.path != "/":
            return plain(HTTPStatus.NOT_FOUND, "Ask for /.")
        async with self._making:
            if time.monotonic() - self._made_s > _FRESH_S:
                self._latest = await asyncio.to_thread(self._make)
                self._made_s = time.monotonic()
        return self._latest

    def _make(self) -> Response:
        """In another process, so that it neither delays a test nor grows the monitor's memory."""
        import subprocess

        with suppress(OSError, subprocess.TimeoutExpired):
            done = subprocess.run(self._command, capture_output=True, timeout=_PAGE_TIMEOUT_S)
            if done.stdout:
                return Response(done.stdout, content_type="text/html; charset=utf-8")
            return plain(HTTPStatus.SERVICE_UNAVAILABLE, done.stderr.decode(errors="replace"))
        return plain(HTTPStatus.SERVICE_UNAVAILABLE, "The page could not be made. Try again.")
