"""What a router may say, and what is refused."""

import pytest

from pathgauge.protocols.upnp import messages
from pathgauge.protocols.upnp.messages import Url

GATEWAY = "192.0.2.1"
OK = b"HTTP/1.1 200 OK\r\n"


def located(url, gateway=GATEWAY):
    kind = "urn:schemas-upnp-org:device:InternetGatewayDevice:2"
    return messages.location(OK + f"st: {kind}\r\nLocation: {url}\r\n\r\n".encode(), gateway)


def described(control, start="<root>"):
    kind = "urn:schemas-upnp-org:service:WANCommonInterfaceConfig:1"
    service = f"<serviceType>{kind}</serviceType><controlURL>{control}</controlURL>"
    body = f"{start}<service>{service}</service></root>".encode()
    return messages.description(body, Url(5000, "/igd/root.xml"), GATEWAY).links[0].control


def test_urls_on_the_gateway_are_followed():
    assert located("http://192.0.2.1:5000/a?b") == Url(5000, "/a?b")
    assert located("http://[fe80::1%25br0]/a", "fe80::1") == Url(80, "/a")
    assert described("control") == Url(5000, "/igd/control")
    assert described("/c", "<root><URLBase>http://192.0.2.1:81</URLBase>") == Url(81, "/c")


@pytest.mark.parametrize(
    "url",
    [
        "http://192.0.2.2/",
        "//192.0.2.2/",
        "http://router.test/",
        "http://192.0.2.1@192.0.2.2/",
        "https://192.0.2.1/",
        "http://192.0.2.1:99999/",
        "http://192.0.2.1/a b",
    ],
)
@pytest.mark.parametrize("parse", [located, described])
def test_other_urls_are_refused(parse, url):
    with pytest.raises(ValueError, match="URL"):
        parse(url)


def test_entities_are_never_expanded():
    with pytest.raises(ValueError, match="not plain XML"):
        described("&a;", '<!DOCTYPE root [<!ENTITY a "/c">]><root>')


@pytest.mark.parametrize(
    "rest",
    [b"Content-Length: 2\r\n\r\nab", b"Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n"],
)
def test_an_answer_may_come_in_pieces(rest):
    answer = OK + rest
    bodies = [messages.http_body(answer[:end], False) for end in range(len(answer) + 1)]
    assert (set(bodies), bodies[-1]) == ({None, b"ab"}, b"ab")


@pytest.mark.parametrize(
    ("answer", "problem"),
    [
        (b"HTTP/1.1 302 Found\r\nLocation: /a\r\n\r\n", "status 302"),
        (OK + b"Content-Length: 99999999999999999999999\r\n\r\na", "cut short"),
        (OK + bytes(messages.MAX_ANSWER_BYTES), "limit"),
        (b"", "not HTTP"),
    ],
    ids=range(4),
)
def test_a_bad_answer_has_a_cause(answer, problem):
    with pytest.raises(ValueError, match=problem):
        messages.http_body(answer, True)


def test_numbers():
    assert list(map(messages.number, ["7", "-1", "", "1e3", None])) == [7, 2**32 - 1, *[None] * 3]
