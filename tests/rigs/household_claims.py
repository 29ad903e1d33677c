"""Holds each claim of a verdict against the truth. A claim may be "unknown", but not false."""

from collections import Counter
from itertools import pairwise
from math import sqrt

from pathgauge import CapacityReport
from pathgauge.metrics.evidence.line.log import LineLog
from pathgauge.metrics.evidence.line.spans import Spans
from pathgauge.metrics.evidence.records import BadSpell, LineChange, Minute, Outage
from pathgauge.metrics.evidence.runs import SET_ASIDE, Run
from pathgauge.metrics.evidence.verdict import judge
from tests.rigs.household import DAY_S, START_S, Cut, Download, KeyChange, Loss
from tests.rigs.household_history import ZONE
from tests.rigs.household_loads import LOAD_S
from tests.rigs.household_truth import Truth, spans_of

LEAST_OUTAGE_S = 3.0  # that the monitor is expected to find
_EDGE_S = 1.0  # by which a start or an end may be off: a beat, and a probe's way
# A change of party in a silence, and a change of uplink, show only in the next rounds to the hops.
_HANDOVER_S = 15.0
_PATTERN_PROBES = 90  # from which the loss in skipped time is reckoned


def _at_s(record):
    return record.started_at.timestamp() - START_S


def _span(record):
    return _at_s(record), _at_s(record) + record.duration_s


def _party(outage):
    return None if outage.cause == "line" and not outage.confirmed else outage.cause


class Audit:
    def __init__(self, played):
        self.played, self.home, self.verdict = played, played.home, played.verdict()
        self.truth = Truth(played.home, played.events, played.for_s)
        verdict = self.verdict
        self.outages = [*verdict.outages, *verdict.server_outages, *verdict.home_outages]
        self._tests = Spans((each.at_s, each.at_s + LOAD_S + 1) for each in played.trials)

    def false_claims(self):
        checks = [self._outages, self._spells, self._loss, self._changes, self._times]
        checks += [self._speeds, self._availability, self._schedule]
        return [f"{check.__name__[1:]}: {text}" for check in checks for text in check()]

    def _outages(self):
        truth = self.truth
        for each in self.outages:
            (from_s, to_s), party = _span(each), _party(each)
            said = f"{party} from {from_s:.1f} for {each.duration_s}"
            # Beside other loss, a few more probes may be lost at each end.
            is_lossy = len(truth.near(Cut | Loss, from_s - 2, to_s + 2)) > 1
            slack_s = _HANDOVER_S if each.fallback_s else _EDGE_S * (3 if is_lossy else 1)
            silent = truth.down(None, slack_s)
            stale = spans_of(truth.of(KeyChange), 5)
            # A new key looks the same without an answer from its host, and just after an outage.
            if party is None or self._is_host_mute or silent.touches(from_s, to_s):
                silent = Spans([*silent, *stale])
            if silent.outside_s(from_s, to_s) > 0:
                yield f"nothing was down, but {said}"
            elif truth.away.inside_s(from_s, to_s) > _EDGE_S:
                yield f"the monitor did not run, but {said}"
            elif party and not (party == "server" and truth.near(KeyChange, from_s, to_s)):
                others = Spans(
                    s for p in {"home", "line", "server"} - {party} for s in truth.down(p)
                )
                is_handed = others.touches(from_s, to_s) or stale.touches(from_s, to_s)
                slack_s = _HANDOVER_S if is_handed else slack_s
                is_partly = truth.down(party).touches(from_s, to_s)
                if not is_partly or truth.down(party, slack_s).outside_s(from_s, to_s) > 0:
                    yield f"wrong party: {said}"
            if each.fallback_s and not truth.on_lte.touches(to_s - each.fallback_s, to_s):
                yield f"no fallback, but {said}"

    @property
    def _is_host_mute(self):
        return self.home.has_firewall and not self.home.may_ping

    def found(self, outages):
        """Counts those of 3 s or more: as "placed", "unplaced" or "missed"."""
        return Counter(self._fate(*e) for e in outages if e[2] - e[1] >= LEAST_OUTAGE_S)

    def _fate(self, party, from_s, to_s):
        least_s = max((to_s - from_s) * 0.9 - 2 * _EDGE_S, (to_s - from_s) / 2)
        for fate, parties in (("placed", {party}), ("unplaced", {None, "home", "line", "server"})):
            claimed = Spans(_span(each) for each in self.outages if _party(each) in parties)
            if claimed.inside_s(from_s, to_s) >= least_s:
                return fate
        return "missed"

    def _unprobed(self):
        truth = self.truth
        stale = spans_of(truth.of(KeyChange) if not self.home.is_twamp else [])
        long = [each for each in truth.down() if each[1] - each[0] >= LEAST_OUTAGE_S]
        return Spans(
            [*map(_span, self.outages), *long, *truth.away, *truth.on_lte, *self._tests, *stale]
        )

    def _spells(self):
        truth, home, unprobed = self.truth, self.home, self._unprobed()
        for each in self.verdict.bad_spells:
            from_s, to_s = _span(each)
            said = f"{each.cause}/{each.segment} from {from_s:.1f} for {each.duration_s}"
            troubles = truth.troubles(from_s - _EDGE_S, to_s + _EDGE_S)
            links = [
                home.access_link
                if isinstance(e, Download)
                else getattr(e, "link", home.server_link)
                for e in troubles
            ]
            whole_s, lost_s = truth.lost_s(from_s, to_s, unprobed)
            ratio = lost_s / whole_s if whole_s else each.loss_ratio
            error = 0.03 + 4 * sqrt(max(ratio, 0.02) / min(each.sent, _PATTERN_PROBES))
            if not troubles:
                yield f"all was well, but {said}"
            elif each.cause not in (None, *map(truth.party_of, troubles)):
                yield f"wrong party: {said}"
            elif each.segment not in (None, *map(home.segment_of, links)):
                yield f"wrong segment: {said}"
            elif abs(each.loss_ratio - ratio) > error:
                yield f"loss of {each.loss_ratio}, not {ratio:.3f}: {said}"

    def _loss(self):
        """Skipped time repeats a short sample, so only a rough figure can be checked."""
        if (said := self.verdict.probe_loss_ratio) is not None:
            whole_s, lost_s = self.truth.lost_s(0, self.truth.for_s, self._unprobed())
            lossy_s = sum(to_s - from_s for from_s, to_s in spans_of(self.truth.of(Loss)))
            error = 0.0002 + 0.004 * bool(self.home.wifi_mbps) + 0.2 * lossy_s / whole_s
            error += 3 * sqrt(3 * lost_s) / (3 * whole_s)  # of sampling, at three probes a second
            if abs(said - lost_s / whole_s) > error:
                yield f"{said}, not {lost_s / whole_s:.6f}"

    def _changes(self):
        truth = self.truth
        for each in self.played.history.of(LineChange):
            at_s = _at_s(each)
            if each.change == "fallback":
                is_true = truth.on_lte.touches(at_s - _HANDOVER_S, at_s + _HANDOVER_S)
            elif each.change == "return":
                was_away = truth.on_lte.touches(0, at_s + _HANDOVER_S)
                is_true = was_away and truth.on_lte.outside_s(at_s, at_s + _HANDOVER_S) > 0
            elif each.change == "reconnect":
                has_lease = any(e.new_address for e in truth.near(Cut, 0, at_s))
                is_true = has_lease and truth.on_lte.outside_s(at_s - 1, at_s + 1) > 0
            else:
                is_true = each.change == "first_seen"
            if not is_true:
                yield f"{each.change} at {at_s:.1f}"

    def _times(self):
        truth, history = self.truth, self.played.history
        if self.played.has_wrong_clock:
            return
        for each in history.of(Minute | Outage | BadSpell):
            if _at_s(each) < -_EDGE_S or truth.away.inside_s(*_span(each)) > _EDGE_S:
                yield f"a {type(each).__name__} at {_at_s(each):.1f}"
        for report, trial in zip(history.of(CapacityReport), self.played.trials, strict=True):
            if abs(_at_s(report) - trial.at_s) > _EDGE_S:
                yield f"a test at {_at_s(report):.1f}, not {trial.at_s:.1f}"

    def _speeds(self):
        """The same rule is given the line's true rate at each run that was not set aside."""
        contract, runs = self.home.contract, []
        if not contract or self.played.has_wrong_clock:
            return
        reasons = {each.started_at: each.reason for each in self.verdict.left_out}
        for report, trial in zip(
            self.played.history.of(CapacityReport), self.played.trials, strict=True
        ):
            reason, span = reasons.get(report.started_at), (trial.at_s, trial.at_s + LOAD_S)
            is_fair = {
                "other_line": self.truth.on_lte.touches(span[0] - _HANDOVER_S, span[1]),
                "household": self.truth.near(Download, *span),
                "outage": trial.has_failed,
                "wrong_clock": False,
            }
            if not is_fair.get(reason, True):
                yield f"the test at {trial.at_s:.1f} was {SET_ASIDE[reason]}"
            if reason not in is_fair:
                mbps = self.home.down_mbps * trial.line_share * (not trial.is_on_lte)
                runs.append(Run(report.started_at.timestamp(), "down", mbps, None))
        ideal = {each.name: each for each in judge(contract, runs, LineLog(), ZONE).conditions}
        for said in self.verdict.conditions:
            true = ideal[said.name]
            if said.direction and said.outcome not in ("not_enough_data", true.outcome):
                yield f"{said.outcome}, not {true.outcome}: {said.text} Truly: {true.text}"

    def _availability(self):
        """Of the time in which the monitor ran, and the home let it see the line."""
        truth = self.truth
        unseen = Spans([*truth.away, *truth.down("home")])
        down_s = sum(unseen.outside_s(*span) for span in truth.down("line"))
        percent = 100 * (1 - down_s / unseen.outside_s(0, truth.for_s))
        for said in self.verdict.conditions:
            true = "met" if percent >= said.level else "short"
            if said.name == "availability" and said.outcome not in ("not_enough_data", true):
                yield f"{said.outcome}, but it was {percent:.4f} % of {said.level}: {said.text}"

    def _schedule(self):
        home, played = self.home, self.played
        for month, used_bytes in played.used_bytes.items():
            if home.budget_bytes and used_bytes > home.budget_bytes:
                yield f"{used_bytes:.0f} bytes in {month}, of {home.budget_bytes:.0f}"
        has_interval = not home.contract or home.contract.rule == "plain"
        longest_s = 1.1 * home.every_s + 3600 if has_interval else 2.5 * DAY_S
        unplugged = spans_of(each for each in self.truth.of(Cut) if each.how == "unplugs")
        unable = Spans([*self.truth.away, *unplugged])
        starts_s = [0, *(each.at_s for each in played.trials), played.for_s]
        for from_s, to_s in pairwise(starts_s):
            if not home.budget_bytes and unable.outside_s(from_s, to_s) > longest_s:
                yield f"no test from {from_s:.0f} to {to_s:.0f}"
