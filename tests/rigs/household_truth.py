"""What truly happened in a simulated household, worked out from its events alone."""

from itertools import pairwise
from math import prod

from pathgauge.metrics.evidence.line.spans import Spans
from tests.rigs.household import Away, Congestion, Cut, Download, KeyChange, Loss, ProgramDown
from tests.rigs.household_network import WIFI_LOSS


def spans_of(events, slack_s=0.0):
    return Spans((each.at_s - slack_s, each.end_s + slack_s) for each in events)


class Truth:
    def __init__(self, home, events, for_s):
        self.home, self.events, self.for_s = home, events, for_s
        self.away = Spans([*spans_of(self.of(Away)), (for_s, float("inf"))])
        self.on_lte = Spans(
            (each.at_s + each.lte_after_s, each.end_s)
            for each in self.of(Cut)
            if each.lte_after_s is not None
        )
        # Without a reflector, the monitor has nothing that depends on the server's program.
        self.stoppages = self.of(Cut | ProgramDown if home.has_reflector else Cut)

    def of(self, kind):
        return [each for each in self.events if isinstance(each, kind)]

    def near(self, kind, from_s, to_s):
        return [each for each in self.of(kind) if each.at_s <= to_s and each.end_s >= from_s]

    def party_of(self, event):
        if isinstance(event, ProgramDown | KeyChange):
            return "server"
        if isinstance(event, Download) or getattr(event, "is_restart", False):
            return "home"
        return self.home.party_of(event.link)

    def down(self, party=None, slack_s=0.0):
        return spans_of((e for e in self.stoppages if party in (None, self.party_of(e))), slack_s)

    def outages(self):
        """Each party's, as far as the monitor ran."""
        for party in ("home", "line", "server"):
            for span in self.down(party):
                yield from ((party, *part) for part in self.away.outside(*span))

    def visible_outages(self):
        """Without the times that a nearer outage hides, or in which this host's own link is down.

        The time that a restarted router takes to bring up the line is left out too. From
        outside the router, it cannot be told from an outage of the line.
        """
        cuts = self.of(Cut)
        unplugged = (e for e in cuts if e.how == "unplugs" and self.home.home_hops)
        hidden = [*self.away, *spans_of(unplugged)]
        for party in ("home", "line", "server"):
            own = [e for e in self.stoppages if self.party_of(e) == party]
            for span in spans_of(e for e in own if not getattr(e, "is_restart", False)):
                yield from ((party, *part) for part in Spans(hidden).outside(*span))
            hidden += self.down(party)

    def lost_s(self, from_s, to_s, left_out):
        """The time outside `left_out`, and the same weighted by the chance that a probe is lost."""
        events = self.near(Cut | Loss | ProgramDown, from_s, to_s)
        events = [each for each in events if isinstance(each, Loss) or each in self.stoppages]
        edges_s = {min(max(at_s, from_s), to_s) for e in events for at_s in (e.at_s, e.end_s)}
        whole_s = lost_s = 0.0
        for start_s, end_s in pairwise(sorted({from_s, to_s, *edges_s})):
            delivery = prod(
                1 - getattr(each, "ratio", 1)
                for each in events
                if each.at_s <= start_s < each.end_s
            )
            part_s = left_out.outside_s(start_s, end_s)
            whole_s += part_s
            lost_s += part_s * (1 - delivery * (1 - WIFI_LOSS * bool(self.home.wifi_mbps)))
        return whole_s, lost_s

    def troubles(self, from_s, to_s):
        """What can have lost or delayed probes then."""
        found = self.near(
            Cut | Loss | Congestion | Download | ProgramDown | KeyChange, from_s, to_s
        )
        return [each for each in found if getattr(each, "share", 1) >= 1]
