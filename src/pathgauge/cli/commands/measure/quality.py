from typing import Any

import click

from pathgauge import measure_quality
from pathgauge.cli import options as flags
from pathgauge.cli.options import PATH, Flag, declare
from pathgauge.cli.presenting import Presenter, say_waiting
from pathgauge.cli.values import SECONDS, WHOLE_RATE
from pathgauge.metrics.quality.scores import GRADES

_TEST = {
    Flag("--duration", SECONDS, "duration_s"): "Finish the whole test within this time.",
    Flag("--min-grade GRADE", click.Choice(list(GRADES), case_sensitive=False)): "Exit with 3 if "
    "the grade is worse than this one: A+, A, B, C or D. A line that is busy, loses packets or "
    "stalls does not pass.",
    Flag("--requirements FILE", PATH): "Score the applications in this TOML file, in place of the "
    "built-in ones.",
    **flags.HOME_HOPS,
}
_LOAD = {
    Flag("--max-bandwidth", WHOLE_RATE, "max_bandwidth_mbps"): "Never send faster than this rate. "
    "It must be above the line's own rate.",
}
_OPTIONS = {
    "What to measure": _TEST,
    "Keys": flags.CLIENT_KEYS | flags.AUTH_MODE,
    "Output": flags.OUTPUT,
    "Route": flags.ROUTE,
    "The load": _LOAD | flags.PACKET_SIZE | flags.TIMEOUT | flags.ENGINE,
}
_COMMON = "--key-file --duration --min-grade --requirements --json --output"


@declare("quality", _OPTIONS, measure_quality, _COMMON)
@click.argument("host", metavar="HOST[:PORT]")
def command(host: str, **options: Any) -> int:
    """Find out why a fast line feels slow: measure the delay that load adds, and grade it.

    The test measures the idle line, and then fills the download, the upload, and both. It scores
    calls, video meetings, games and the web, and says which direction needs a shaper.

    \b
    Example:
      pathgauge quality server.example --key-file pathgauge.key
    """
    presenter = Presenter(options)
    flags.take_ip_version(options)
    flags.take_client_key(options)
    return presenter.run(measure_quality, host, on_wait=say_waiting, **options)
