"""What a path does to DSCP and ECN: from the marks with which probes arrived, to findings."""

from collections import Counter
from collections.abc import Iterable
from math import comb
from typing import Literal, NamedTuple

from msgspec import Struct, field

from pathgauge.metrics.trace.places import Place, in_words, place
from pathgauge.metrics.trace.results import Finding, MarkCheck

Direction = Literal["up", "down"]
DEFAULT_DSCPS = (46, 45)  # Expedited Forwarding, and Non-Queue-Building
WAYS = {"up": "on the way to the target", "down": "on the way back"}
PROBES_PER_CONTROL = 3  # so that six rounds can show a drop, even at one ICMP answer a second
_CHANCE = 1e-5  # of taking random loss for a drop; small, since it is taken in every round
_ECN_NAMES = ("Not-ECT", "ECT(1)", "ECT(0)", "CE")  # RFC 3168 §5
_ECT1, _ECT0, _CE = 1, 2, 3


def is_beyond_chance(lost: int, controls: int, passed_controls: int) -> bool:
    """Whether random loss can explain that only controls have passed (Fisher's exact test)."""
    return comb(controls, passed_controls) < _CHANCE * comb(lost + controls, passed_controls)


class Mark(NamedTuple):
    what: Literal["dscp", "ecn"]
    value: int

    def __str__(self) -> str:
        return f"DSCP {self.value}" if self.what == "dscp" else _ECN_NAMES[self.value]

    @property
    def traffic_class(self) -> int:
        return self.value << 2 if self.what == "dscp" else self.value

    def within(self, traffic_class: int) -> "Mark":
        return Mark(self.what, traffic_class >> 2 if self.what == "dscp" else traffic_class & 3)

    def is_changed_in(self, traffic_class: int) -> bool:
        """A queue may turn ECT into CE, which is what ECN is for."""
        return self.within(traffic_class) not in (self, Mark("ecn", _CE))


def marks_for(dscps: Iterable[int]) -> list[Mark]:
    ecns = (Mark("ecn", each) for each in (_ECT0, _ECT1, _CE))
    return [*(Mark("dscp", each) for each in dict.fromkeys(dscps)), *ecns]


class MarkTrial(Struct):
    """The evidence on one mark in one direction."""

    mark: Mark
    direction: Direction
    sent: int = 0
    arrived: list[int] = field(default_factory=list)  # traffic classes, at the end of the way
    controls: int = 0  # unmarked probes that were sent beside them
    passed_controls: int = 0
    obstacle: str | None = None  # why the end of the way cannot be seen
    quoted: dict[int, list[int]] = field(default_factory=dict)  # traffic classes, by hop

    @property
    def is_dropped(self) -> bool:
        return not self.arrived and is_beyond_chance(self.sent, self.controls, self.passed_controls)

    @property
    def is_open(self) -> bool:
        return not (self.arrived or self.obstacle or self.is_dropped)

    @property
    def is_changed(self) -> bool:
        return any(map(self.mark.is_changed_in, self.arrived))

    @property
    def span(self) -> tuple[int, int] | None:
        """The last hop that quoted the mark, and the next that answered."""
        changed = {e for e, seen in self.quoted.items() if any(map(self.mark.is_changed_in, seen))}
        after_hop = max(self.quoted.keys() - changed, default=0)
        later = [each for each in changed if each > after_hop]
        return (after_hop, min(later)) if later else None

    @property
    def seen(self) -> list[int]:
        """If the end is hidden, a change counts when it carries on: one router may quote wrongly."""
        if self.arrived or not (span := self.span):
            return self.arrived
        later = [hop for hop in self.quoted if hop >= span[1]]
        return [each for hop in later for each in self.quoted[hop]] if len(later) > 1 else []


def suspicion(trial: MarkTrial, trials: list[MarkTrial]) -> str:
    """The routers' few answers cannot prove a drop, but they can point to one."""
    if trial.arrived or not any(each.arrived for each in trials):
        return ""
    last = max(trial.quoted, default=0)
    return f"This mark may be dropped: only other marks were seen beyond hop {last}. "


def check_of(trial: MarkTrial) -> MarkCheck:
    mark, seen = trial.mark, trial.seen
    outcome: Literal["survived", "changed", "dropped", "not_checked"] = "survived"
    changed_to = reason = None
    if changes := Counter(mark.within(each) for each in seen if mark.is_changed_in(each)):
        outcome, changed_to = "changed", str(changes.most_common(1)[0][0])
        if changes.total() < len(seen):
            reason = f"The path changed {changes.total()} of {len(seen)} probes."
    elif trial.is_dropped and not trial.obstacle:
        outcome = "dropped"
    elif not seen:
        outcome, reason = "not_checked", trial.obstacle or "Too few probes were answered."
    elif any(mark.within(each) != mark for each in seen):
        reason = "A queue marked probes with CE, which is no fault."
    return MarkCheck(
        what=mark.what,
        mark=str(mark),
        direction=trial.direction,
        outcome=outcome,
        changed_to=changed_to,
        reason=reason,
        samples=trial.sent if outcome == "dropped" else len(seen),
    )


def _effect(check: MarkCheck) -> str:
    if check.what == "dscp" or check.outcome == "dropped":
        return ""
    if check.mark == "CE":
        return " This hides congestion from the sender."
    if check.changed_to == "Not-ECT":
        return " Later queues must then drop packets that they could have marked."
    if check.mark == "ECT(1)":
        return " This breaks L4S."
    return " An L4S queue then takes classic traffic for its own."


def _place(trial: MarkTrial, home_hops: int) -> Place | None:
    """A router may quote a header before it rewrites it, so the last clean hop is a suspect too."""
    if (span := trial.span) is None:
        return None
    return Place(*span, place(max(span[0] - 1, 0), span[1], home_hops).segment)


def findings_of(trials: list[MarkTrial], home_hops: int) -> list[Finding]:
    findings = []
    for trial in trials:
        check = check_of(trial)
        if check.outcome not in ("changed", "dropped"):
            continue
        where = _place(trial, home_hops) if check.changed_to else None
        message = f"Packets with {check.mark} are dropped"
        if check.changed_to:
            message = f"{check.mark} is changed to {check.changed_to}"
        message += f" {WAYS[check.direction]}"
        if where:
            message += f", {in_words(where)}. Either end of that span may be the one that does it"
        findings.append(
            Finding(
                what=check.what,
                direction=check.direction,
                after_hop=where.after_hop if where else None,
                by_hop=where.by_hop if where else None,
                segment=where.segment if where else None,
                samples=check.samples,
                message=f"{message}.{_effect(check)}",
            )
        )
    return findings
