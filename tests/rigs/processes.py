"""Runs pathgauge and its peers as a user would, on this host or in a namespace."""

import fcntl
import json
import os
import re
import subprocess
import sys
import tempfile
import termios
import time
from pathlib import Path

PATHGAUGE = (sys.executable, "-m", "pathgauge")
KEY = "a-key-for-tests"
# An installed package has its bytecode; without it every start would compile the source.
NOT_INHERITED = ("PATHGAUGE_KEY", "PYTHONDONTWRITEBYTECODE")
# Loopback loses no peer, so a silence there is only a busy machine.
PATIENT = ("--timeout", "10s")


def wait_for(condition, seconds=10, what="a condition"):
    until_s = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < until_s, f"timed out waiting for {what}"
        time.sleep(0.02)
    return value


def unread_bytes(pipe):
    return int.from_bytes(fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)), sys.byteorder)


class Process:
    """A background process whose output can be read while it runs."""

    def __init__(self, command, environment):
        self._folder = tempfile.TemporaryDirectory()
        self._stdout, self._stderr = Path(self._folder.name, "out"), Path(self._folder.name, "err")
        with self._stdout.open("w") as stdout, self._stderr.open("w") as stderr:
            self.popen = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr, env=environment
            )
        self.pid = self.popen.pid

    @property
    def stdout(self):
        return self._stdout.read_text(errors="replace")

    @property
    def stderr(self):
        return self._stderr.read_text(errors="replace")

    @property
    def document(self):
        return json.loads(self.stdout)

    def events(self, name):
        lines = [json.loads(line) for line in self.stdout.split("\n")[:-1]]
        return [line for line in lines if line.get("event") == name]

    def wait_for_text(self, text):
        wait_for(lambda: text in self.stdout + self.stderr or self.popen.poll(), what=repr(text))
        assert text in self.stdout + self.stderr, self.stdout + self.stderr
        return self

    def wait_for_event(self, name, count=1):
        wait_for(lambda: len(self.events(name)) >= count, what=f"a {name} event")
        return self.events(name)[count - 1]

    def signal(self, number):
        self.popen.send_signal(number)

    def wait(self, seconds=60):
        self.code = self.popen.wait(seconds)
        return self

    def wait_for_cpu_s(self):
        """Wait for the exit, and return all the CPU time that it took."""
        _, status, usage = os.wait4(self.pid, 0)
        self.code = self.popen.returncode = os.waitstatus_to_exitcode(status)
        return usage.ru_utime + usage.ru_stime

    def cpu_s(self):
        ticks = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")

    def interpreter_cpu_s(self):
        """Of the threads that are left, which the engine's workers are not once the tests end."""
        tasks = Path(f"/proc/{self.pid}/task").iterdir()
        return sum(int((each / "schedstat").read_text().split()[0]) for each in tasks) / 1e9

    def memory_mb(self, field):
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.search(rf"{field}:\s*(\d+)", status)[1]) * 1024 / 1e6

    def descriptors(self):
        return len(list(Path(f"/proc/{self.pid}/fd").iterdir()))

    def end(self):
        self.popen.kill()
        self.popen.wait()

    def discard(self):
        self.end()
        self._folder.cleanup()


class Host:
    def __init__(self, namespace=None):
        self.namespace = namespace
        self._prefix = ["ip", "netns", "exec", namespace] if namespace else []
        self._processes = []

    def spawn(self, *command, key=None, env=None):
        environment = {name: os.environ[name] for name in os.environ if name not in NOT_INHERITED}
        environment |= ({"PATHGAUGE_KEY": key} if key else {}) | (env or {})
        self._processes.append(Process([*self._prefix, *map(str, command)], environment))
        return self._processes[-1]

    def run(self, *command, **options):
        return self.spawn(*command, **options).wait(150)

    def shell(self, script):
        done = subprocess.run([*self._prefix, "sh", "-ec", script], capture_output=True, text=True)
        assert done.returncode == 0, f"{script}: {done.stderr}"
        return done.stdout

    def start(self, *arguments, **options):
        return self.spawn(*PATHGAUGE, *arguments, **options)

    def pathgauge(self, *arguments, **options):
        return self.run(*PATHGAUGE, *arguments, **options)

    def serve(self, *arguments, key=KEY):
        """Outside a namespace, only ever on loopback."""
        where = [] if self.namespace else ["--bind", "127.0.0.1", "--port", 0, *PATIENT]
        server = self.spawn(*PATHGAUGE, "serve", "--json", *where, *arguments, key=key)
        server.address = server.wait_for_text('"limits"').events("listening")[0]["addresses"][0]
        return server

    def reflect(self, *arguments, key=None):
        where = [] if self.namespace else ["--bind", "127.0.0.1", "--port", 0]
        reflector = self.start("reflect", "--json", *where, *arguments, key=key)
        reflector.address = reflector.wait_for_event("reflecting")["addresses"][0]
        return reflector

    def report(self, *arguments, code=0, **options):
        """The document of a command that must end with that exit code."""
        done = self.pathgauge(*arguments, "--json", **options)
        assert done.code == code, done.stdout[:2000] + done.stderr
        return done.document

    def start_test(self, *arguments, key=KEY):
        return self.spawn(*PATHGAUGE, "test", *arguments, key=key)

    def measure(self, *arguments, key=KEY):
        """The results of a test that must succeed."""
        client = self.start_test("--json", *arguments, key=key).wait(150)
        assert client.code == 0, client.stderr
        return client.document["results"]

    def fail(self, *arguments, key=KEY):
        """The error of a test that must fail with exit 1."""
        client = self.start_test("--json", *arguments, key=key).wait()
        assert client.code == 1, client.stdout + client.stderr
        assert "Traceback" not in client.stderr
        assert client.document["ok"] is False
        return client.document["error"]

    def wait_for_udp_port(self, port):
        wait_for(lambda: self.shell(f"ss -Hlun sport = :{port}"), what=f"UDP port {port}")

    def end_processes(self):
        while self._processes:
            self._processes.pop().discard()

    def wait_for_sockets(self, count):
        wait_for(lambda: len(self.shell("ss -Haun").splitlines()) == count, what=f"{count} sockets")
