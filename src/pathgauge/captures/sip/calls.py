"""Which call a stream belongs to, and what its SDP says of the payload types."""

from bisect import bisect_right
from collections.abc import Sequence
from ipaddress import ip_address
from typing import NamedTuple

from pathgauge.captures.reader.rows import Endpoint
from pathgauge.captures.sip.messages import Message
from pathgauge.captures.sip.sdp import Format, read_media

# These bound the memory that signalling can take.
MAX_CALLS, _MAX_OFFERS, _MAX_FORMATS = 20_000, 80_000, 400_000
_MAX_REOFFERS = 16  # that change the formats of one end of a call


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
        # Each list is in the order of the capture.
        self._offers: dict[Endpoint, list[_Offer]] = {}
        self._of_calls: dict[tuple[Endpoint, str], list[_Offer]] = {}
        self._private: dict[int, set[Endpoint]] = {}  # by port; two show that it is not unique
        self._offer_count = self._format_count = 0
        self.has_sip = self.has_too_many = False

    def add(self, message: Message) -> None:
        self.has_sip = True
        if b"\nm=" not in message.body or self.has_too_many:
            return
        new = Dialog(message.time_ns, message.from_uri, message.to_uri, {})
        dialog = self.dialogs.setdefault(message.call_id, new)
        for media in read_media(message.body):
            self._format_count += len(media.formats.keys() - dialog.formats.keys())
            dialog.formats.update(media.formats | dialog.formats)
            for endpoint in media.endpoints:
                self._add_offer(endpoint, _Offer(message.time_ns, message.call_id, media.formats))
        used = len(self.dialogs) / MAX_CALLS, self._offer_count / _MAX_OFFERS
        self.has_too_many = max(*used, self._format_count / _MAX_FORMATS) > 1

    def _add_offer(self, endpoint: Endpoint, offer: _Offer) -> None:
        earlier = self._of_calls.setdefault((endpoint, offer.call_id), [])
        if earlier and offer.formats.items() <= earlier[-1].formats.items():
            return
        earlier[_MAX_REOFFERS:] = [offer]
        self._offers.setdefault(endpoint, []).append(offer)
        self._offer_count += 1
        self._format_count += len(offer.formats)
        if (
            len(self._private.get(endpoint.port, ())) < 2
            and not ip_address(endpoint.address).is_global
        ):
            self._private.setdefault(endpoint.port, set()).add(endpoint)

    def announces(self, endpoint: Endpoint) -> bool:
        return endpoint in self._offers

    def find(self, source: Endpoint, destination: Endpoint, started_ns: int) -> Match:
        ends = [end for end in (source, destination) if end in self._offers]
        if not ends:  # a NAT changes an announced address, and mostly keeps its port
            hidden = (self._private.get(end.port, set()) for end in (source, destination))
            ends = [end for each in hidden if len(each) == 1 for end in each]
        if not ends:
            return Match(None, {})

        def rank(offer: _Offer) -> tuple[int, bool, int]:
            """A server may use one port for many calls, so a call that has both ends is best."""
            named = sum((end, offer.call_id) in self._of_calls for end in ends)
            return named, *_recency(offer, started_ns)

        call_id = max((_current(self._offers[end], started_ns) for end in ends), key=rank).call_id
        formats = dict(self.dialogs[call_id].formats)
        for end in ends:  # the receiver's payload types come last, and win (RFC 3264 §5.1)
            offers = self._of_calls.get((end, call_id), [])
            for offer in sorted(offers, key=lambda each: _recency(each, started_ns)):
                formats |= offer.formats
        return Match(call_id, formats)


def _recency(offer: _Offer, started_ns: int) -> tuple[bool, int]:
    """Ports are used again: the last offer before the stream counts, or else the first after it."""
    return offer.time_ns <= started_ns, -abs(offer.time_ns - started_ns)


def _current(offers: Sequence[_Offer], started_ns: int) -> _Offer:
    return offers[max(0, bisect_right(offers, started_ns, key=lambda each: each.time_ns) - 1)]
