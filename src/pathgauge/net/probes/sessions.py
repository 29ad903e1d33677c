"""Keeps the TWAMP sessions of a run alive."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress

from pathgauge.base.errors import PathgaugeError
from pathgauge.host.addresses import Address, show
from pathgauge.metrics.probes import failures
from pathgauge.net.probes.prober import Prober, is_silent
from pathgauge.net.twamp.client import Sessions, TwampClient

_CHECK_S = 0.5  # between looks at the control connection, and tries to open another


def session_ends(sock: socket.socket) -> tuple[str, str]:
    return show(sock.getsockname()), show(sock.getpeername())


class SessionKeeper:
    def __init__(self, client: TwampClient, sessions: Sessions) -> None:
        self.sessions = sessions
        self._client = client
        self._has_moved = False  # since the sessions were set up

    def note_move(self) -> None:
        self._has_moved = True

    async def keep(
        self, probers: list[Prober], address: Callable[[], Address], endless: bool
    ) -> None:
        """Sets up new sessions after an address change or a long outage, until it is cancelled.

        A run without an end also does so when the server has ended them.
        """
        while True:
            await asyncio.sleep(_CHECK_S)
            was_ended_by_server = self.sessions.failure is not None
            is_lost = self.sessions.has_ended and is_silent(probers)
            if not (self._has_moved or (is_lost and (endless or not was_ended_by_server))):
                continue
            if was_ended_by_server and not self._has_moved:
                for prober in probers:
                    prober.stream.on_change(failures.SESSION_LOST)
            with suppress(PathgaugeError, OSError):
                streams = [(each.stream.probes, each.socket) for each in probers]
                new = await self._client.start(address(), streams)
                self.sessions.stop()
                self.sessions, self._has_moved = new, False
                for prober, codec, (_, sock) in zip(probers, new.codecs, streams, strict=True):
                    prober.stream.move(session_ends(sock), codec)
