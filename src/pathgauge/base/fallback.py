"""A name with several addresses: which one to try next, and which error to report.

Every command falls back in this one way.
"""

from pathgauge.base.errors import Failure

HEAD_START_S = 1.0  # of the first address: longer than a satellite's round trip
STAGGER_S = 0.2  # between later tries, which run side by side (RFC 8305 §5)

DEAD_ENDS = ("port_closed", "unreachable")  # an ICMP error, or no route: waiting cannot help
# From the least useful. Any other failure is an answer from the peer itself, and outranks these.
_USEFULNESS = ("unreachable", "no_answer", "port_closed", "packet_loss", "data_port_blocked")
_MAX_ADDRESSES_IN_MESSAGE = 3  # keeps the error message short


def _usefulness(failure: Failure) -> int:
    return _USEFULNESS.index(failure.code) if failure.code in _USEFULNESS else len(_USEFULNESS)


class Fallback:
    def __init__(self, address_count: int) -> None:
        self.index = 0
        self.failures: dict[int, Failure] = {}  # by address
        self._count = address_count

    def is_dead_end(self, index: int) -> bool:
        return index in self.failures and self.failures[index].code in DEAD_ENDS

    def advance(self) -> bool:
        """Move to the next address that may still work. Returns whether there is one."""
        turn = ((self.index + step) % self._count for step in range(1, self._count + 1))
        self.index = next((at for at in turn if not self.is_dead_end(at)), self.index)
        return not self.is_dead_end(self.index)

    def advance_to_untried(self) -> bool:
        """Move to the next address that has not failed. Returns whether there is one."""
        turn = ((self.index + step) % self._count for step in range(self._count))
        self.index = next((at for at in turn if at not in self.failures), self.index)
        return self.index not in self.failures

    @property
    def most_useful_index(self) -> int:
        return max(self.failures, key=lambda at: (_usefulness(self.failures[at]), -at))

    @property
    def failure(self) -> Failure:
        """The most useful failure.

        It also names addresses that were silent, since those need a different remedy.
        """
        best = self.failures[self.most_useful_index]
        if best.code not in ("port_closed", "no_answer"):
            return best
        silent = [each for each in self.failures.values() if each.code == "no_answer"]
        reported = list(dict.fromkeys([best, *silent]))[:_MAX_ADDRESSES_IN_MESSAGE]
        return Failure(
            best.code,
            " ".join(each.message for each in reported),
            " ".join(dict.fromkeys(each.hint for each in reported)),
        )
