"""A TCP report on the page."""

from pathgauge.captures.tcp.results import TcpConnection, TcpReport, TcpSide
from pathgauge.output import words
from pathgauge.output.page.figures import counted
from pathgauge.output.page.parts import Observed, Part, Remark, Table, Tile
from pathgauge.output.page.plot import Tone
from pathgauge.output.page.trend import Trend
from pathgauge.output.tcp.text import answer, loss_text, typical_s

TERMS = {
    "The client's side": "of a TCP connection is the path between the capture point and the host "
    "that opened the connection. The server's side is the rest of the path.",
}
_MAX_ROWS = 50


def observe(report: TcpReport) -> Observed:
    """Each file is a subject of its own, since the connections of two have nothing in common."""
    return Observed(f"TCP connections in {words.capture_name(report.file)}", [], report.warnings)


def _side(side: TcpSide) -> str:
    return f"{words.short_delay(typical_s(side))}, {side.lost} lost"


def _row(index: int, connection: TcpConnection) -> list[str]:
    doubt = " (unreliable)" if connection.warnings else ""
    return [
        f"{index}: {connection.source} to {connection.destination}{doubt}",
        words.short_delay(typical_s(connection)),
        loss_text(connection),
        _side(connection.source_side),
        _side(connection.destination_side),
    ]


def describe(report: TcpReport) -> Part:
    part = Part(remarks=[Remark("Warning", each.message, "warning") for each in report.warnings])
    if not report.connections:
        return part
    worst, count = report.connections[0], counted(len(report.connections), "connection")
    part.verdict = [f"The capture has {count}."]
    if len(report.connections) > 1:
        part.verdict.append(f"The worst is {worst.source} to {worst.destination}.")
    part.verdict += answer(worst)
    part.tiles = [
        Tile(
            label, words.short_delay(typical_s(each)), f"on average, with {each.lost:,} lost", tone
        )
        for label, each, tone in _parts(worst)
    ]
    rows = [_row(index, each) for index, each in enumerate(report.connections[:_MAX_ROWS])]
    heading = ["Client to server", "Round trip", "Lost", "Client's side", "Server's side"]
    caption = f"The worst {len(rows)} of {count}, by loss and then by delay. Delays are means."
    part.tables = [Table("Connections", heading, rows, caption)]
    return part


def _parts(connection: TcpConnection) -> list[tuple[str, TcpConnection | TcpSide, Tone]]:
    return [
        ("Round trip", connection, "quiet"),
        ("Client's side", connection.source_side, "first"),
        ("Server's side", connection.destination_side, "second"),
    ]


def describe_trend(part: Part, trend: Trend) -> None:
    part.tables = trend.tables([])
