"""`/metrics` of a capacity server. It has a thread of its own, which sleeps between scrapes."""

import asyncio
from collections import Counter
from http import HTTPStatus

from pathgauge import Server, ServerEvent
from pathgauge.output.prometheus.service_metrics import server_page
from pathgauge.services.http import HttpServer, Request, Response, plain

_COUNTS_TIMEOUT_S = 3.0  # well within Prometheus's default scrape timeout of 10 s


class ServerPage(HttpServer):
    def __init__(self, server: Server, host: str, port: int) -> None:
        super().__init__(host, port, self._page)
        self._server = server
        self._reflector_drops: Counter[str] = Counter()

    def on_reflector_event(self, event: ServerEvent) -> None:
        """The reflector reports drops as periodic counts, so the totals are exact but late."""
        if event.event == "dropped" and event.cause:
            self._reflector_drops[event.cause] += event.count

    async def _page(self, request: Request) -> Response:
        if request.path != "/metrics":
            return plain(HTTPStatus.NOT_FOUND, "Ask for /metrics.")
        try:
            async with asyncio.timeout(_COUNTS_TIMEOUT_S):
                counts = await asyncio.wrap_future(self._server._ask_for_counts())
        except TimeoutError:
            text = "The server is starting, stopping or overloaded."
            return plain(HTTPStatus.SERVICE_UNAVAILABLE, text)
        return Response(server_page(counts, dict(self._reflector_drops)))
