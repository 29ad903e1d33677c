"""From a capture file to its report."""

from collections import OrderedDict
from collections.abc import Iterator

from pathgauge.base.caveats import Caveat, WarningCode
from pathgauge.base.errors import check_range
from pathgauge.base.report import MeasurementError, check_note
from pathgauge.captures.reader.reading import Capture, Source, Stop, name_some, read_capture
from pathgauge.captures.reader.rows import TCP_ROW, Batch, Segment, endpoints_of
from pathgauge.captures.tcp.connection import Connection, MeasuredConnection
from pathgauge.captures.tcp.results import TcpConnection, TcpReport
from pathgauge.captures.tcp.segments import SYN
from pathgauge.metrics.probes.entries import TCP_ENTRIES
from pathgauge.metrics.probes.metrics import new_metric
from pathgauge.metrics.probes.results import Metric

MAX_CONNECTIONS = 20_000
_MAX_BUSY = 256  # connections that keep their recent segments, which take most of the memory
_LEAST_RANKED_PACKETS = 100  # so that one loss in three packets does not head the list
_STAND_IN = "the handshake gave the half on the sender's side"
# Each with the entries that it makes unreliable.
_DOUBTS: dict[WarningCode, tuple[set[int], str]] = {
    "one_direction": (
        {26},
        "the capture has only one direction, so there is no round trip, and loss cannot be told "
        "from packets that the capture missed.",
    ),
    "capture_gaps": (
        {26},
        "the capture missed over 1 % of the packets, and so some of the losses. Give tcpdump a "
        "larger buffer (-B) and a snap length (-s 128).",
    ),
    "handshake_repeated": (
        {25},
        "a SYN or its answer was sent again, so the handshake may include the wait for a timer.",
    ),
}
_TOO_MANY = Caveat(
    "too_many_connections",
    f"Only the first {MAX_CONNECTIONS} connections are measured. Narrow it with --port.",
)


class _Survey:
    def __init__(self, port: int | None) -> None:
        self._port = port
        self._latest: dict[bytes, Connection] = {}
        self._busy: OrderedDict[Connection, None] = OrderedDict()
        self.connections: list[Connection] = []
        self.has_too_many = False

    def add(self, batch: Batch) -> None:
        for key, rows in batch.rows.items():
            if self._port and all(end.port != self._port for end in endpoints_of(key)):
                continue
            connection = self._latest.get(key)
            for segment in map(Segment._make, TCP_ROW.iter_unpack(rows)):
                if connection is None or (
                    segment.traits & SYN and connection.is_replaced_by(segment)
                ):
                    self._rest(connection)
                    if (connection := self._open(key, segment)) is None:
                        break
                connection.add(segment)
            self._rest(connection)

    def _rest(self, connection: Connection | None) -> None:
        if connection:
            self._busy[connection] = None
            self._busy.move_to_end(connection)
        if len(self._busy) > _MAX_BUSY:
            self._busy.popitem(last=False)[0].forget_recent()

    def _open(self, key: bytes, first: Segment) -> Connection | None:
        if len(self.connections) == MAX_CONNECTIONS:
            self.has_too_many = True
            self._latest.pop(key, None)
            return None
        self._latest[key] = Connection(key, first)
        self.connections.append(self._latest[key])
        return self._latest[key]

    def finish(self, capture_doubts: list[WarningCode]) -> list[MeasuredConnection]:
        self._latest.clear()
        self.connections.reverse()  # so that each is freed as its result is made
        return [self.connections.pop().finish(capture_doubts) for _ in range(len(self.connections))]


def _badness(connection: TcpConnection) -> tuple[float, float]:
    delay_s = connection.round_trip.mean_s if connection.round_trip else connection.handshake_s
    return connection.lost / max(connection.packets, _LEAST_RANKED_PACKETS), delay_s or 0


def _metrics(index: int, outcome: MeasuredConnection) -> Iterator[Metric]:
    connection, delay = outcome.connection, outcome.connection.round_trip
    delays_s = (delay.mean_s, delay.min_s, delay.max_s) if delay else (None, None, None)
    figures = [(each, delay.samples if delay else 0, outcome.uses_handshake) for each in delays_s]
    figures.append((connection.handshake_s, int(connection.handshake_s is not None), False))
    figures.append((connection.lost, connection.packets, False))
    for entry, (value, samples, uses_handshake) in zip(TCP_ENTRIES, figures, strict=True):
        doubts = (
            code not in _DOUBTS or entry.id in _DOUBTS[code][0] for code in connection.warnings
        )
        yield new_metric(
            entry,
            [*outcome.deviations, _STAND_IN] if uses_handshake else outcome.deviations,
            value=value,
            samples=samples,
            reliable=not (
                any(doubts) or (uses_handshake and "handshake_repeated" in connection.warnings)
            ),
            stream=index,
        )


def _warnings(
    capture: Capture, connections: list[TcpConnection], port: int | None, has_too_many: bool
) -> Iterator[Caveat]:
    yield from capture.warnings
    for code, (_, message) in _DOUBTS.items():
        if found := [at for at, each in enumerate(connections) if code in each.warnings]:
            yield Caveat(code, f"{name_some('connection', found)}, {message}")
    if not connections:
        only = f" Only port {port} was read." if port else ""
        yield Caveat("no_connections", capture.contents() + only)
    if has_too_many:
        yield _TOO_MANY


def analyze_tcp(
    path: Source,
    *,
    port: int | None = None,
    note: str | None = None,
    masked: bool = False,
    stop: Stop | None = None,
) -> TcpReport:
    """The round trip and the loss of each TCP connection in a capture, the worst first.

    `path` may also be an open binary file. Raises UsageError for wrong arguments or a file that is
    no capture, and MeasurementError, whose `report` holds what was read, once `stop` is set.
    """
    check_range("port", port, 1, 65535)
    check_note(note)
    survey = _Survey(port)
    capture = read_capture(path, True, survey.add, stop)
    outcomes = survey.finish(capture.spoiling)
    outcomes.sort(key=lambda each: _badness(each.connection), reverse=True)
    connections = [each.connection for each in outcomes]
    report = TcpReport(
        ok=capture.error is None,
        error=capture.error,
        started_at=capture.started_at,
        file=capture.name,
        frames=capture.counts.total(),
        note=note,
        masked=masked,
        metrics=[metric for at, each in enumerate(outcomes) for metric in _metrics(at, each)],
        warnings=list(_warnings(capture, connections, port, survey.has_too_many)),
        connections=connections,
    )
    if capture.error:
        raise MeasurementError(report)
    return report
