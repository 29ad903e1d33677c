"""DNS queries as probes (RFC 8912 §6.2.2). Imported late: dnspython is slow to load."""

from collections import deque
from random import Random

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.opcode
import dns.rdatatype

from pathgauge.base.errors import OptionError
from pathgauge.base.text import to_ascii
from pathgauge.metrics.probes.probing import Reply

_MAX_NAME_CHARACTERS = 1024  # bounds the input; a valid name is far shorter
_HELD_IDS = 32_768  # half of all ids are kept out of use, since replies to them may still come


def question(name: str, record_type: str) -> dns.message.Message:
    """Only RD set, and no EDNS."""
    try:
        kind = dns.rdatatype.from_text(record_type[:20])
    except (dns.exception.DNSException, ValueError):
        hint = "Give a record type, such as A, AAAA or MX."
        raise OptionError("type", f"cannot be {record_type[:20]!r}", hint) from None
    try:
        if not name.strip() or len(name) > _MAX_NAME_CHARACTERS or set(name.strip()) & set(" /:"):
            raise ValueError
        domain = dns.name.from_text(to_ascii(name.strip()))
        return dns.message.make_query(domain, kind, use_edns=False)
    except (dns.exception.DNSException, ValueError):
        hint = "Give a domain name, with labels of up to 63 bytes and 255 in all."
        raise OptionError("name", f"cannot be {name[:80]!r}", hint) from None


class DnsCodec:
    def __init__(self, query: dns.message.Message, rng: Random) -> None:
        self._question = query.question
        self._after_id = query.to_wire()[2:]
        self._rng = rng
        self._order: deque[int] = deque()
        self._held: set[int] = set()

    def request(self, sequence: int, wall_ns: int) -> tuple[int, bytes]:
        while (query_id := self._rng.getrandbits(16)) in self._held:
            pass
        self._held.add(query_id)
        self._order.append(query_id)
        if len(self._order) > _HELD_IDS:
            self._held.remove(self._order.popleft())
        return query_id, query_id.to_bytes(2) + self._after_id

    def reply(self, datagram: bytes, wall_ns: int) -> Reply | None:
        """A truncated answer is still an answer, and so is an error that omits the question."""
        try:
            message = dns.message.from_wire(datagram, question_only=True)
        except (dns.exception.DNSException, ValueError):
            return None
        if not message.flags & dns.flags.QR or message.opcode() != dns.opcode.QUERY:
            return None
        is_ours = not message.question or message.question == self._question
        truncated = bool(message.flags & dns.flags.TC)
        return Reply(message.id, message.flags & 0x0F, truncated=truncated) if is_ours else None
