import queue
import signal
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pathgauge.base.text import printable
from pathgauge.cli import common
from pathgauge.cli import options as flags
from pathgauge.cli.failing import USAGE, print_failure
from pathgauge.cli.options import PATH, Flag, declare
from pathgauge.cli.streams import on_exit_signals
from pathgauge.cli.values import split_listen
from pathgauge.output import words

if TYPE_CHECKING:
    from pathgauge import Report
    from pathgauge.services.jobs import Job

_LISTEN = "127.0.0.1:9946"
_MAX_MISTAKES = 20
_MAX_UNWRITTEN_LINES = 2000


def _read_jobs(path: Path) -> "list[Job]":
    from pathgauge.services.exporter.config_file import ConfigError, read_config

    try:
        return read_config(path, flags.key_from_environment())
    except ConfigError as error:
        for mistake in error.mistakes[:_MAX_MISTAKES]:
            print_failure(mistake)
        if len(error.mistakes) > _MAX_MISTAKES:
            click.echo(f"and {len(error.mistakes) - _MAX_MISTAKES} more", err=True)
        raise click.exceptions.Exit(USAGE) from None


def _describe(job: "Job") -> str:
    from pathgauge.services.exporter.modules import MODULES

    arguments, module = job.arguments, MODULES[job.module]
    hosts = arguments[module.host_argument]
    key = flags.KEY_VARIABLE if arguments.get("key") else "no key"
    details = module.details.format(
        **arguments | {"key": "a key file" if arguments.get("key_file") else key, "job": job}
    )
    return f"{job.target} {job.module}: {hosts if isinstance(hosts, str) else ' '.join(hosts)}, {details}"


def _log(line: str) -> None:
    click.echo(printable(line), err=True)


def _serve(jobs: "list[Job]", host: str, port: int) -> None:
    from pathgauge.output.prometheus.probe_metrics import failure_of
    from pathgauge.services.exporter.app import Exporter

    # The main thread writes, so a slow reader of the log never holds up a test.
    inbox: queue.SimpleQueue[str | None] = queue.SimpleQueue()
    causes: dict[tuple[str, str], str | None] = {}

    def on_report(job: "Job", report: "Report") -> None:
        """Logs every run that fills the path. Of the frequent runs, it logs only a change."""
        failure, key = failure_of(report), (job.target, job.module)
        before, causes[key] = causes.get(key), failure.code if failure else None
        is_news = job.kind.fills_path or before != causes[key]
        if is_news and inbox.qsize() < _MAX_UNWRITTEN_LINES:
            outcome = f"{failure.code}: {failure.message} {failure.hint}" if failure else "ok"
            inbox.put(f"{words.moment(datetime.now(UTC))} {job.target} {job.module} {outcome}")

    on_exit_signals(lambda: inbox.put(None))
    if hang_up := getattr(signal, "SIGHUP", None):
        notice = "Key files are read for each run. To read the configuration again, restart."
        signal.signal(hang_up, lambda *_: inbox.put(notice))
    with Exporter(jobs, host, port, on_report) as exporter:
        _log(f"Listening on http://{exporter.address} for /probe and /metrics")
        for line in common.items_of(inbox):
            _log(line)
    _log("Stopped")


_OPTIONS = {
    Flag("--config FILE", PATH, required=True): "Read the targets from this TOML file.",
    Flag("--listen ADDR:PORT", str): "Answer HTTP requests on this address.",
    Flag("--check"): "Check the file, list the measurements that it allows, and exit.",
}


@declare("exporter", {"Options": _OPTIONS})
def command(config: str, listen: str = _LISTEN, check: bool = False) -> None:
    """Measure named targets for Prometheus.

    It answers /probe?target=NAME&module=capacity|quality|latency|dns|trace, and /metrics. A target
    without a key_file uses PATHGAUGE_KEY.

    \b
    Example, with [targets.office] and host = "192.0.2.1" in the file:
      pathgauge exporter --config exporter.toml
      curl 'http://127.0.0.1:9946/probe?target=office&module=capacity'
    """
    common.need_extra("exporter", "prometheus_client")
    host, port = split_listen(listen)
    jobs = _read_jobs(Path(config))
    if check:
        click.echo("\n".join(printable(_describe(job)) for job in jobs))
        return
    common.allow_many_sockets()
    _serve(jobs, host, port)
