"""Which call a stream belongs to, and what its SDP says of the payload types."""

from collections import defaultdict
from collections.abc import Sequence
from ipaddress import ip_address
from typing import NamedTuple

from pathgauge.capture.rows import Endpoint
from pathgauge.sip.messages import Message
from pathgauge.sip.sdp import Format, read_media

# These bound the memory that signalling can take.
MAX_CALLS, _MAX_OFFERS, _MAX_FORMATS = 20_000, 80_000, 400_000


class Dialog(NamedTuple):
    started_ns: int
    caller: str
    callee: str
    formats: dict[int, Format]  # of all its media


class _Offer(NamedTuple):
    time_ns: int
    call_id: str
    formats: dict[int, Format]


class Match(NamedTuple):
    call_id: str | None
    formats: dict[int, Format]


class Calls:
    def __init__(self) -> None:
        self.dialogs: dict[str, Dialog] = {}  # those with SDP, by Call-ID
        self._offers: defaultdict[Endpoint, dict[str, _Offer]] = defaultdict(dict)
        self._private: defaultdict[int, list[_Offer]] = defaultdict(list)  # by port
        self._offer_count = self._format_count = 0
        self.has_sip = self.has_too_many = False

    def add(self, message: Message) -> None:
        self.has_sip = True
        if b"\nm=" not in message.body or self.has_too_many:
            return
        new = Dialog(message.time_ns, message.from_uri, message.to_uri, {})
        dialog = self.dialogs.setdefault(message.call_id, new)
        for media in read_media(message.body):
            self._learn(dialog.formats, media.formats)
            for endpoint in media.endpoints:
                self._learn(self._offer(endpoint, message).formats, media.formats)
        used = len(self.dialogs) / MAX_CALLS, self._offer_count / _MAX_OFFERS
        self.has_too_many = max(*used, self._format_count / _MAX_FORMATS) > 1

    def _learn(self, known: dict[int, Format], formats: dict[int, Format]) -> None:
        self._format_count += len(formats.keys() - known.keys())
        known.update(formats)

    def _offer(self, endpoint: Endpoint, message: Message) -> _Offer:
        offers = self._offers[endpoint]
        if message.call_id not in offers:
            offers[message.call_id] = _Offer(message.time_ns, message.call_id, {})
            self._offer_count += 1
            if not ip_address(endpoint.address).is_global:
                self._private[endpoint.port].append(offers[message.call_id])
        return offers[message.call_id]

    def announces(self, endpoint: Endpoint) -> bool:
        return endpoint in self._offers

    def find(self, source: Endpoint, destination: Endpoint, started_ns: int) -> Match:
        """The receiver's payload types outrank the sender's (RFC 3264 §5.1), so they come last."""
        ends = source, destination
        offers = [each for end in ends for each in self._offers.get(end, {}).values()]
        if not offers:  # a NAT changes an announced address, and mostly keeps its port
            offers = [each for end in ends for each in self._private.get(end.port, ())]
            if len({each.call_id for each in offers}) != 1:
                return Match(None, {})
        call_id = _current(offers, started_ns).call_id
        formats = dict(self.dialogs[call_id].formats)
        for offer in offers:
            formats |= offer.formats if offer.call_id == call_id else {}
        return Match(call_id, formats)


def _current(offers: Sequence[_Offer], started_ns: int) -> _Offer:
    """Ports are used again: the last offer before the stream counts, or else the first after it."""
    if earlier := [each for each in offers if each.time_ns <= started_ns]:
        return max(earlier, key=lambda each: each.time_ns)
    return min(offers, key=lambda each: each.time_ns)
