"""What the other runs and the monitor's records add to the worth of each run."""

from collections.abc import Iterator, Sequence
from math import inf

from pathgauge.metrics.evidence.line.account import Account
from pathgauge.metrics.evidence.line.log import span_of
from pathgauge.metrics.evidence.line.spans import Spans
from pathgauge.metrics.evidence.runs import Run

_TEST_S = 30  # both directions
_NEAR_S = 60  # probes pause during a test, so a spell is seen only before it and after it
_PAUSE_S = 5  # from the last probe to the test's start, and from its end to the next probe
_RAISED_RTT_MS = 10  # above the week's least. An idle cable or DSL line varies by less.
_WEEK_S = 7 * 86_400  # routes change, so the least round trip of a year says little


def weighed(runs: Sequence[Run], account: Account) -> Iterator[Run]:
    """Each run, with a `doubt` that may be new or lifted, or be a reason to set it aside."""
    spells = {
        cause: Spans(span_of(each) for each in account.spells if each.cause == cause)
        for cause in ("line", "home", "server")
    }
    outages = {"home": account.home_outages, "server": account.server_outages}
    faults = {cause: Spans([*spells[cause], *map(span_of, outages[cause])]) for cause in outages}
    any_outage = Spans([*account.down, *(span_of(e) for each in outages.values() for e in each)])
    least_ms: dict[tuple[str, float], float] = {}
    for run in runs:
        if run.idle_rtt_ms is not None:
            week = run.servers, run.at_s // _WEEK_S
            least_ms[week] = min(least_ms.get(week, inf), run.idle_rtt_ms)

    def doubt_of(run: Run) -> str | None:
        at_s, end_s = run.at_s, run.at_s + _TEST_S
        if run.doubt == "masked":
            return run.doubt
        if at_s in account.false_times:
            return "wrong_clock"
        is_other = run.uplink != account.uplink if run.uplink else at_s in account.other_lines
        if is_other or at_s in account.fallbacks:
            return "other_line"
        if run.doubt == "failed" and any_outage.touches(at_s, end_s):
            return "outage"  # if it was the line's, the availability counts it
        if run.doubt not in (None, "loss"):
            return run.doubt
        if account.fallbacks.touches(at_s, end_s):
            return "unsure_line"
        for cause, spans in faults.items():
            if spans.touches(at_s - _PAUSE_S, end_s + _PAUSE_S):
                return cause
        if run.uplink is None and run.idle_rtt_ms is not None:
            weeks = ((run.servers, at_s // _WEEK_S - back) for back in (0, 1))
            if run.idle_rtt_ms > min(least_ms.get(each, inf) for each in weeks) + _RAISED_RTT_MS:
                return "queued"
        return None if spells["line"].touches(at_s - _NEAR_S, end_s + _NEAR_S) else run.doubt

    for run in runs:
        if (doubt := doubt_of(run)) == run.doubt:
            yield run
        else:
            yield run._replace(doubt=doubt, mbps=None if doubt == "unsure_line" else run.mbps)
