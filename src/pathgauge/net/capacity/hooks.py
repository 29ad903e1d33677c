"""A view of single connections, for `pathgauge udpst`. It is no part of the public API."""

import socket
from typing import Protocol

from pathgauge.engine.rows import Rows
from pathgauge.metrics.capacity.counts import RowChoice
from pathgauge.protocols.udpstp.connection import Connection


class Hooks(Protocol):
    """Called on the event loop, so none may block."""

    rows: RowChoice

    def on_socket(self, sock: socket.socket) -> None:
        """Called before any load is sent."""

    def on_change(self, machine: Connection) -> None:
        """Called after every event. The last call comes after the connection has closed."""

    def on_rows(self, machine: Connection, rows: Rows) -> None: ...
