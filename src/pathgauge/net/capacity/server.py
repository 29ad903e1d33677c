"""`Server`: the public API of a UDPSTP server."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from os import PathLike

from pathgauge.base.errors import OptionError, UsageError, check_range
from pathgauge.engine.choice import EngineChoice, choose_engine
from pathgauge.host.addresses import show
from pathgauge.host.system import WINDOWS
from pathgauge.keys.key_file import load_keys
from pathgauge.keys.table import MAX_KEY_ID, Key
from pathgauge.metrics.capacity.server_events import ServerCounts, ServerEvent
from pathgauge.net.background import Hosted
from pathgauge.net.capacity.hooks import Hooks
from pathgauge.net.capacity.service import Service
from pathgauge.net.journal import Journal
from pathgauge.net.listener import Listener, bind_port
from pathgauge.protocols.udpstp.messages import CONTROL_PORT
from pathgauge.protocols.udpstp.server.gate import Gate
from pathgauge.protocols.udpstp.server.policy import Policy
from pathgauge.protocols.udpstp.wires import CHANNELS


@dataclass(kw_only=True)
class Server(Policy, Hosted):
    """Serves capacity tests inside a `with` block (on a thread) or an `async with` block.

    Leaving the block stops running tests cleanly. Once entered, `port` is the port in use,
    `addresses` lists the sockets, and `engine` is "native" or "portable".
    """

    bind: str | None = None  # every address
    port: int = CONTROL_PORT  # 0 picks a free one
    ports: tuple[int, int] | None = None  # the first and last data port
    interface: str | None = None
    key: str | Key | None = field(default=None, repr=False)  # as text, it serves every key id
    key_file: str | PathLike[str] | None = None
    no_auth: bool = False
    engine: EngineChoice = "auto"
    on_event: Callable[[ServerEvent], object] | None = None
    addresses: list[str] = field(init=False, default_factory=list)
    _hooks: Hooks | None = field(init=False, default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("port", self.port, 0, 65_535)
        if self.ports:
            check_range("ports", self.ports[0], 1, 65_535)
            check_range("ports", self.ports[1], self.ports[0], 65_535)
        has_key = self.key is not None or self.key_file is not None
        if self.no_auth and (has_key or self.min_auth_mode > 1):
            raise OptionError("no_auth", "cannot go with a key or a mode", "Give only one of them.")
        if not has_key and not self.no_auth:
            raise UsageError(
                "no_key",
                "The server has no key, and without one anybody could make it send gigabits.",
                "Make one with `pathgauge keygen` and pass --key-file, or pass --no-auth in a lab.",
            )
        if WINDOWS:  # it cannot mark packets, and a client must learn that from the grant
            self.max_dscp, self.allow_ecn = 0, False
        for wire in self.wires:
            CHANNELS[wire].prepare()
        self._gate = Gate(self, [])
        self._running: tuple[asyncio.AbstractEventLoop, Service] | None = None
        self.reload_keys()

    def reload_keys(self) -> int:
        """Read the key file again, and return the number of keys. Running tests go on.

        If the file is broken it raises UsageError, and the old table stays.
        """
        keys = load_keys(self.key, self.key_file, range(MAX_KEY_ID + 1))
        self._gate.set_keys(keys)
        return len({key.secret for key in keys})

    def _ask_for_counts(self) -> Future[ServerCounts]:
        """Callable from any thread. The server's thread reads the counts, so they are consistent.

        The answer never comes unless the server runs, so wait for it with a timeout.
        """
        answer: Future[ServerCounts] = Future()
        answer.set_running_or_notify_cancel()
        if self._running:
            loop, service = self._running
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(lambda: answer.set_result(service.counts()))
        return answer

    def _start(self, stack: AsyncExitStack) -> None:
        engine = choose_engine(self.engine)
        journal = Journal(self._on_callers_loop(self.on_event))
        service = Service(
            self, self._gate, engine, journal, self.ports, self.interface, self._hooks
        )
        stack.push_async_callback(asyncio.sleep, 0)  # delivers the last events
        stack.callback(journal.flush)
        stack.push_async_callback(service.close)
        bound = bind_port(self.bind, self.port, self.hop_limit, self.interface)
        for sock in bound:
            stack.callback(Listener(sock, service.on_arrival).close)
        self._running = asyncio.get_running_loop(), service
        self.engine, self.port = engine.name, bound[0].getsockname()[1]
        self.addresses = [show(sock.getsockname()) for sock in bound]
