"""The exporter's pages. A request only ever picks one of the configured jobs."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, suppress
from http import HTTPStatus

from pathgauge import Report
from pathgauge.output.prometheus.probe_metrics import failure_of, probe_page
from pathgauge.output.prometheus.service_metrics import exporter_page
from pathgauge.services.exporter.modules import MODULES
from pathgauge.services.http import HttpServer, Request, Response, plain
from pathgauge.services.jobs import Job
from pathgauge.services.measuring import measure
from pathgauge.services.schedule import Scheduler

_MAX_WAIT_S = 300.0  # bounds a scrape that gives no timeout, or a very long one
_MARGIN_S = 0.5  # for the answer to reach Prometheus
_USAGE = f"Ask for /probe?target=NAME&module={'|'.join(MODULES)}, or for /metrics."


def patience_s(request: Request) -> float:
    """How long a scrape can wait for a run."""
    with suppress(KeyError, ValueError):
        timeout_s = float(request.headers["x-prometheus-scrape-timeout-seconds"])
        if timeout_s > 0:
            return min(max(timeout_s - _MARGIN_S, timeout_s / 2), _MAX_WAIT_S)
    return _MAX_WAIT_S


class Exporter(HttpServer):
    def __init__(
        self, jobs: Sequence[Job], host: str, port: int, on_report: Callable[[Job, Report], object]
    ) -> None:
        super().__init__(host, port, self._page)
        self._jobs = {(job.target, job.module): job for job in jobs}
        self._on_report = on_report
        # From 0, so that increase() sees the first of each.
        self._runs = Counter({(*key, ok): 0 for key in self._jobs for ok in (True, False)})
        self._load_bytes = Counter({job.target: 0 for job in jobs if job.kind.fills_path})

    def _start(self, stack: AsyncExitStack) -> None:
        self._scheduler = Scheduler(measure, self._count)
        stack.push_async_callback(self._scheduler.close)
        super()._start(stack)

    def _count(self, job: Job, report: Report) -> None:
        self._runs[job.target, job.module, failure_of(report) is None] += 1
        if job.kind.fills_path:
            self._load_bytes[job.target] += getattr(report, "ip_bytes", 0)
        self._on_report(job, report)

    async def _page(self, request: Request) -> Response:
        if request.path == "/metrics":
            return Response(exporter_page(self._runs, self._load_bytes))
        if request.path != "/probe":
            return plain(HTTPStatus.OK if request.path == "/" else HTTPStatus.NOT_FOUND, _USAGE)
        if sorted(name for name, _ in request.query) != ["module", "target"]:
            return plain(HTTPStatus.BAD_REQUEST, f"Give target and module, once each. {_USAGE}")
        query = dict(request.query)
        if job := self._jobs.get((query["target"], query["module"])):
            return Response(probe_page(*await self._scheduler.answer(job, patience_s(request))))
        if modules := [module for target, module in self._jobs if target == query["target"]]:
            text = f"This target has no such module. It has: {', '.join(modules)}."
        else:
            text = "There is no such target. Give the NAME of a [targets.NAME] table, not a host."
        return plain(HTTPStatus.NOT_FOUND, text)
