"""A TCP report for a person."""

from collections.abc import Iterator

from pathgauge.captures.tcp.results import TcpConnection, TcpDelay, TcpDirection, TcpReport, TcpSide
from pathgauge.output import words

MOST_CONNECTIONS = 10  # without --verbose
_METRICS_EACH = 5
_MOST_SHARE = 2 / 3  # of the delay or the loss, for one side to be named


def _delays(delay: TcpDelay | None) -> list[str]:
    values_s = (delay.min_s, delay.mean_s, delay.max_s) if delay else (None, None, None)
    return [words.short_delay(each) for each in values_s]


def typical_s(part: TcpConnection | TcpSide) -> float | None:
    return part.round_trip.mean_s if part.round_trip else part.handshake_s


def loss_text(connection: TcpConnection) -> str:
    if not connection.packets:
        return "no data"
    share = words.percent(connection.lost / connection.packets)
    return f"{connection.lost} of {connection.packets} ({share})"


def _where(noun: str, near: float | None, far: float | None) -> Iterator[str]:
    if near is None or far is None or not near + far:
        return
    if max(near, far) < _MOST_SHARE * (near + far):
        yield f"The {noun} is on both sides of the capture point."
    else:
        host, extent = "client" if near > far else "server", "All" if not min(near, far) else "Most"
        yield f"{extent} of the {noun} is between the capture point and the {host}."


def answer(connection: TcpConnection) -> list[str]:
    """Is it my network or theirs?"""
    near, far = connection.source_side, connection.destination_side
    sentences = [*_where("delay", typical_s(near), typical_s(far))]
    if "one_direction" not in connection.warnings:
        sentences += _where("loss", near.lost, far.lost)
    return sentences


def _direction(name: str, direction: TcpDirection) -> str:
    counts = {
        "reordered": direction.reordered,
        "sent again needlessly": direction.needless_retransmissions,
        "missed by the capture": direction.uncaptured,
    }
    facts = [f"{count} {text}" for text, count in counts.items() if count]
    noun = "packet" if direction.packets == 1 else "packets"
    sent = f"{name}: {direction.payload_bytes:,} bytes in {direction.packets} {noun}"
    return ", ".join([sent, *facts])


def _connection_lines(index: int, report: TcpReport, verbose: bool) -> list[str]:
    connection = report.connections[index]
    lines = words.paragraph(f"{connection.source} to {connection.destination}", f"{index}: ")
    if not connection.packets and connection.handshake_s is None:
        return [*lines, "   It has no data and no whole handshake.", ""]
    parts: dict[str, TcpConnection | TcpSide] = {
        "Round trip": connection,
        "Client's side": connection.source_side,
        "Server's side": connection.destination_side,
    }
    rows = [["", "Least", "Mean", "Greatest", "Handshake", "Lost"]]
    rows += [
        [name, *_delays(part.round_trip), words.short_delay(part.handshake_s), str(part.lost)]
        for name, part in parts.items()
    ]
    lines += [f"   {line}" for line in words.table(rows)]
    facts = [" ".join([f"Packets lost: {loss_text(connection)}.", *answer(connection)])]
    if verbose:
        facts += [_direction("To the server", connection.forward)]
        facts += [_direction("To the client", connection.reverse)]
        facts += [f"{words.moment(connection.started_at)} to {words.moment(connection.ended_at)}"]
        first = report.metrics[_METRICS_EACH * index]
        if first.custom:
            facts.append(f"custom: {'; '.join(first.deviations)}")
    if connection.warnings:
        facts.append(f"unreliable: {', '.join(connection.warnings)}")
    return [*lines, *(line for fact in facts for line in words.paragraph(fact, "   ")), ""]


def summary_lines(report: TcpReport, verbose: bool = False) -> list[str]:
    count = len(report.connections)
    shown = count if verbose else min(count, MOST_CONNECTIONS)
    lines = [] if count else ["No TCP connection was found.", ""]
    if count > 1:
        which = f"The worst {shown} of {count}" if shown < count else f"All {count}"
        more = "; -v lists all" if shown < count else ""
        lines += [f"{which} connections, by loss and then by delay{more}:", ""]
    for index in range(shown):
        lines += _connection_lines(index, report, verbose)
    for warning in report.warnings:
        lines += words.paragraph(warning.message, "warning: ")
    if custom := len({metric.stream for metric in report.metrics if metric.custom}):
        text = f"{custom} of {count} connections are not as the entries 22 to 26 fix them."
        if not verbose:
            text += " -v says why."
        lines += words.paragraph(text, "custom: ")
    elif count:
        lines.append("entries 22 to 26: RFC 8912 §10")
    return lines + words.capture_lines(report)
