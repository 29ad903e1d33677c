from typing import Any

from pathgauge import Reflector
from pathgauge.cli import options as flags
from pathgauge.cli.options import Flag, declare
from pathgauge.cli.serving import Log, announce_reflector, serve_until_signalled

_LISTENING = {**flags.BIND, Flag("--port N", int): "Listen on this UDP port.", **flags.INTERFACE}
_ANSWERING = {
    Flag("--allow-open"): "Answer probes without a key, even though there is a key.",
    Flag("--echo"): "Return 16-byte probes unchanged, as the entry draft-4 needs.",
    Flag("--max-rate N", int, "max_probes_per_s"): "Answer at most this many probes a second "
    "from one source.",
    Flag("--max-dscp 0-63", int): "Refuse a probe's request for a higher DSCP on its reply.",
}
_OPTIONS = {
    "Listening": _LISTENING,
    "Which probes to answer": flags.KEY_FILE | flags.NO_AUTH | _ANSWERING,
    "TWAMP": flags.TWAMP_SERVER,
    "Other options": flags.JSON_LOG | flags.ENGINE,
}


@declare("reflect", _OPTIONS, Reflector, "--port --bind --key-file --twamp --json")
def command(as_json: bool = False, **options: Any) -> None:
    """Answer STAMP and TWAMP-Light probes, for `pathgauge latency` and others.

    With a key it answers only authenticated probes. SIGHUP reloads the key file.

    \b
    Example:
      pathgauge reflect --port 8620
    """
    flags.take_client_key(options)
    log = Log(as_json)
    reflector = Reflector(**options, on_event=log.post)
    serve_until_signalled([reflector], log, lambda: announce_reflector(reflector, log))
