"""Discovery, description and the reading actions of an Internet Gateway Device.

The formats are those of the UPnP Device Architecture 2.0, §1 to §3. A parser raises ValueError
with a phrase that says what is wrong. The phrase never quotes the router.
"""

import io
import re
from http.client import HTTPException, HTTPResponse, IncompleteRead
from ipaddress import ip_address
from typing import Any, NamedTuple, cast
from urllib.parse import urljoin, urlsplit
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

SSDP_PORT = 1900
MAX_DATAGRAM_BYTES = 2048  # an answer to a search fits one packet
MAX_ANSWER_BYTES = 128 * 1024  # descriptions have up to about 20 KiB
_MAX_SERVICES = 8  # of one kind: a router has one for each of its uplinks
_DEVICE = "urn:schemas-upnp-org:device:InternetGatewayDevice"
_SERVICE = re.compile(r"urn:schemas-upnp-org:service:(\w{1,40}):[12]", re.ASCII)


class Url(NamedTuple):
    """A place on the gateway. It has no host, so that it cannot lead to another one."""

    port: int
    path: str


class Service(NamedTuple):
    kind: str
    control: Url


class Description(NamedTuple):
    links: list[Service]  # these have the counters and the sync rates
    connections: list[Service]  # these have the uptime


def _bracketed(host: str) -> str:
    return f"[{host}]" if ":" in host else host


def searches(host: str) -> list[bytes]:
    """One for each version: not every router of version 2 answers for version 1."""
    start = f"M-SEARCH * HTTP/1.1\r\nHOST: {_bracketed(host)}:{SSDP_PORT}\r\n"
    return [
        f'{start}MAN: "ssdp:discover"\r\nMX: 1\r\nST: {_DEVICE}:{version}\r\n\r\n'.encode()
        for version in (1, 2)
    ]


def is_same_host(one: str, other: str) -> bool:
    """Names are never looked up, and so match nothing."""
    try:
        return ip_address(one.partition("%")[0]) == ip_address(other.partition("%")[0])
    except ValueError:
        return False


def _on_gateway(url: str, gateway: str) -> Url:
    try:
        parts = urlsplit(url)
        port = parts.port or 80
    except ValueError:
        raise ValueError("it gave a malformed URL") from None
    if parts.scheme != "http" or not is_same_host(parts.hostname or "", gateway):
        raise ValueError("it gave a URL that is not plain HTTP at its own address")
    path = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    if not re.fullmatch(r"[!-~]{1,1024}", path):
        raise ValueError("it gave a malformed URL")
    return Url(port, path)


def location(datagram: bytes, gateway: str) -> Url | None:
    """Where the description is, or None if this is no answer to our search."""
    status, *lines = datagram.decode("latin-1").split("\n")
    pairs = (line.partition(":") for line in lines)
    headers = {name.strip().upper(): value.strip() for name, _, value in pairs}
    if status.split()[1:2] != ["200"] or not headers.get("ST", "").startswith(_DEVICE):
        return None
    return _on_gateway(headers.get("LOCATION", ""), gateway)


def _request(method: str, url: Url, gateway: str, rest: str) -> bytes:
    host = f"{_bracketed(gateway)}:{url.port}"
    return f"{method} {url.path} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n{rest}".encode()


def description_request(url: Url, gateway: str) -> bytes:
    return _request("GET", url, gateway, "\r\n")


def action_request(service: Service, action: str, gateway: str) -> bytes:
    body = (
        '<?xml version="1.0"?><s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/" '
        's:encodingStyle="http://schemas.xmlsoap.org/soap/encoding/"><s:Body>'
        f'<u:{action} xmlns:u="{service.kind}"></u:{action}></s:Body></s:Envelope>'
    )
    headers = (
        f'Content-Type: text/xml; charset="utf-8"\r\nContent-Length: {len(body)}\r\n'
        f'SOAPAction: "{service.kind}#{action}"\r\n'
    )
    return _request("POST", service.control, gateway, f"{headers}\r\n{body}")


class _Received(io.BytesIO):
    """Lets the standard library's HTTP parser read bytes in place of a socket."""

    def makefile(self, _mode: str) -> "_Received":
        return self

    def read(self, size: int | None = -1) -> bytes:
        return super().read(size and min(size, MAX_ANSWER_BYTES))  # the router states the size


def http_body(received: bytes, is_closed: bool) -> bytes | None:
    """None means that more must come. A redirect is an error like any other status."""
    if len(received) > MAX_ANSWER_BYTES:
        raise ValueError(f"its answer is larger than the limit of {MAX_ANSWER_BYTES // 1024} KiB")
    if not is_closed and b"\r\n\r\n" not in received:
        return None
    response = HTTPResponse(cast(Any, _Received(received)))
    try:
        response.begin()
        if response.status != 200:
            raise ValueError(f"it answered with the HTTP status {response.status}")
        has_end = is_closed or response.chunked or response.length is not None
        return response.read() if has_end else None
    except IncompleteRead:
        if is_closed:
            raise ValueError("its answer was cut short") from None
        return None
    except (HTTPException, OverflowError):
        raise ValueError("its answer is not HTTP") from None


def _xml(body: bytes) -> Element:
    """Tags lose their prefixes. Only a document type can declare entities, so none is allowed."""

    def refuse(*_: object) -> None:
        raise ValueError

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler = lambda tag, _: builder.start(tag.rpartition(":")[2], {})
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(body.strip(b"\0 \r\n"), True)
    except (expat.ExpatError, LookupError, ValueError):
        raise ValueError("its answer is not plain XML") from None
    return builder.close()


def description(body: bytes, url: Url, gateway: str) -> Description:
    root = _xml(body)
    own_url = f"http://{_bracketed(gateway)}:{url.port}{url.path}"
    base = root.findtext("URLBase", "").strip() or own_url

    def services(*names: str) -> list[Service]:
        found = []
        for each in root.iter("service"):
            kind = _SERVICE.fullmatch(each.findtext("serviceType", "").strip())
            if kind and kind[1] in names:
                control = urljoin(base, each.findtext("controlURL", "").strip())
                found.append(Service(kind[0], _on_gateway(control, gateway)))
        return found[:_MAX_SERVICES]

    if not (links := services("WANCommonInterfaceConfig")):
        raise ValueError("it offers no traffic counters")
    return Description(links, services("WANIPConnection", "WANPPPConnection"))


def arguments(body: bytes) -> dict[str, str]:
    """The values that an action returned, by their names."""
    return {each.tag: (each.text or "").strip() for each in _xml(body).iter()}


def number(text: str | None) -> int | None:
    """Some routers print their unsigned 32-bit values with a sign."""
    if not re.fullmatch(r"[0-9]{1,20}|-[0-9]{1,10}", text := text or ""):
        return None
    return int(text) % 2**32 if text[0] == "-" else int(text)
