"""A real monitor in a row of routers, run by a user without root or ping permission."""

import json
import signal
import struct
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from tests.rigs.processes import KEY, PATHGAUGE, wait_for
from tests.rigs.router_row import RouterRow

MBPS = 5
HOME_LINK, ACCESS_LINK, PROVIDERS_LINK, SERVERS_LINK = 1, 2, 3, 5
SETTLE_S = 5  # after a fault, until the monitor has seen that all is well again


class Span(NamedTuple):
    start_s: float
    duration_s: float


def span_of(record):
    return Span(datetime.fromisoformat(record["started_at"]).timestamp(), record["duration_s"])


def outages_of(verdict):
    """Each as its party and its record. The party is None if it is not known."""
    found = [("line" if each["confirmed"] else None, each) for each in verdict["outages"]]
    return found + [(who, e) for who in ("home", "server") for e in verdict[f"{who}_outages"]]


def side_by_side(check, cases):
    """Calls `check` with each case at once, since the cases mostly wait."""
    with ThreadPoolExecutor(len(cases)) as pool:
        runs = [(case, pool.submit(check, case)) for case in cases]
    if failed := [(case, run.exception()) for case, run in runs if run.exception()]:
        for case, error in failed:
            failed[0][1].add_note(f"In the case {getattr(case, '__name__', case)}: {error}")
        raise failed[0][1]


class Home(RouterRow):
    command = PATHGAUGE

    def __init__(self, routers=4):
        super().__init__(routers)
        self.monitor, self._environment = None, []

    def __enter__(self):
        super().__enter__()
        self._files = tempfile.TemporaryDirectory()
        self.folder, self.router = Path(self._files.name), self.hops[1]
        self.folder.chmod(0o777)
        self.history = self.folder / "line.db"
        self.shape(ACCESS_LINK, MBPS)
        return self

    def __exit__(self, *_):
        super().__exit__()
        self._files.cleanup()

    @property
    def log(self):
        return self.monitor.stderr if self.monitor else ""

    def start(self, *flags, target=None, key=KEY):
        command = (*self._environment, *self.command, "monitor", target or self.target)
        flags = ("--history", self.history, "--duration", 3, *flags)
        self.monitor = self.nobody.spawn(*command, *flags, key=key)

    def wait_for_log(self, text, seconds=40):
        def is_logged():
            assert self.monitor.popen.poll() is None, self.log
            return text in self.log

        wait_for(is_logged, seconds, repr(text))

    def wait_for_test(self):
        self.wait_for_log("Saved a capacity test")
        time.sleep(3)  # for its queues to drain, and the routers to regain their answers

    def watch(self, *flags, target=None):
        """Starts a server and the monitor, and returns the server once the first test is over."""
        server = self.server.serve("--reflect")
        self.start(*flags, target=target)
        self.wait_for_test()
        return server

    def lasting(self, fault, seconds):
        """`fault` is a context manager. Returns when it was in force."""
        with fault:
            start_s = time.time()
            time.sleep(seconds)
        return Span(start_s, time.time() - start_s)

    @contextmanager
    def dead(self, link):
        self.cut(link, ["up"])
        yield
        self.hops[link].shell("nft flush chain inet row c-cut")

    @contextmanager
    def until_healed(self, fault, *arguments):
        fault(*arguments)
        yield
        self.heal()

    @contextmanager
    def changed(self, hop, script, undo):
        self.hops[hop].shell(script)
        yield
        self.hops[hop].shell(undo)

    def fail_over(self, seconds, after_s):
        """The line is dead, and the router moves to the added uplink. Returns when it began."""
        with self.dead(ACCESS_LINK):
            start_s = time.time()
            time.sleep(after_s)
            self.use_uplink(is_added=True)
            time.sleep(seconds - after_s)
        self.use_uplink(is_added=False)
        return start_s

    def set_clock(self, error_s):
        """Of this monitor and the later ones. The first call must come before `start`."""
        library, error = self.folder / "wrong_clock.so", self.folder / "clock-error"
        if not self._environment:
            source = Path(__file__).with_name("wrong_clock.c")
            self.server.shell(f"cc -shared -fPIC -o {library} {source} -ldl; touch {error}")
            self._environment = ["env", f"LD_PRELOAD={library}", f"CLOCK_ERROR_FILE={error}"]
        with error.open("r+b") as file:
            file.write(struct.pack("q", round(error_s)))

    def stop(self, after_s=SETTLE_S):
        time.sleep(after_s)
        self.monitor.signal(signal.SIGTERM)
        assert self.monitor.wait(10).code == 0, self.log
        assert "Traceback" not in self.log

    def report(self, *flags):
        done = self.server.run(*self.command, "report", self.history, *flags)
        assert done.code in (0, 3) and done.stdout, done.stderr
        return done.stdout

    def verdict(self, contract=None):
        path = self.folder / "contract.toml"
        path.write_text(contract or "")
        return json.loads(self.report("--json", *(["--contract", path] if contract else [])))

    def records(self, kind=None):
        found = map(json.loads, self.report("--jsonl").splitlines())
        return [each for each in found if kind in (None, each.get("kind"))]
