"""The findings that bear on a point, and the one function that makes a status of them.

The guards' findings are stored in the plan. Those on sampling are made here, since any threshold may be asked about.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import get_args

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.pooling import Pooled
from raretail_engine.results.audit import AuditFinding, Hazard, Outcome, as_sentence
from raretail_engine.results.reply import PointStatus
from raretail_engine.storage.plan import Finding, Plan

BEFORE_AUDITS = "this job was made before raretail had an audit, so what it checked is not recorded"
_WORST_FIRST: tuple[Outcome, ...] = ("doubt", "unchecked", "cleared")


def cleared(hazard: Hazard, detail: str) -> Finding:
    return Finding(hazard=hazard, outcome="cleared", detail=detail)


def doubt(hazard: Hazard, detail: str) -> Finding:
    return Finding(hazard=hazard, outcome="doubt", detail=detail)


def too_few(detail: str) -> Finding:
    return doubt("sampling", detail).changed(wants_more_runs=True)


def unchecked(hazard: Hazard, detail: str) -> Finding:
    return Finding(hazard=hazard, outcome="unchecked", detail=detail)


@dataclass(frozen=True)
class Verdict:
    findings: list[Finding]
    is_reached: bool = True

    @property
    def first_doubt(self) -> Finding | None:
        """One that more runs would not remove comes before one that they would."""
        doubts = (finding for finding in self.findings if finding.outcome == "doubt")
        return min(doubts, key=lambda finding: finding.wants_more_runs, default=None)

    @property
    def status(self) -> PointStatus:
        """Every status of every reply is made here."""
        if not self.is_reached:
            return "not_reached"
        return "unreliable" if self.first_doubt else "ok"

    @property
    def reason(self) -> str | None:
        return self.first_doubt.detail if self.first_doubt and self.is_reached else None

    def adding(self, *findings: Finding | None) -> "Verdict":
        return Verdict([*self.findings, *filter(None, findings)], self.is_reached)

    def by_hazard(self) -> list[AuditFinding]:
        """The worst finding on each hazard."""
        worst: dict[Hazard, Finding] = {}
        for finding in sorted(self.findings, key=lambda finding: _WORST_FIRST.index(finding.outcome)):
            worst.setdefault(finding.hazard, finding)
        listed = (worst[hazard] for hazard in get_args(Hazard) if hazard in worst)
        return [AuditFinding(hazard=f.hazard, outcome=f.outcome, detail=as_sentence(f.detail)) for f in listed]


def _before_audits(plan: Plan, sign: float, level: float) -> Iterator[Finding]:
    """The doubts of an earlier release, which named no hazards."""
    accuracy = plan.accuracy
    bias = accuracy.bias_at(level)
    if accuracy.doubt:
        yield doubt("time_step" if accuracy.doubt.startswith("the time step") else "rounding", accuracy.doubt)
    if bias and accuracy.spoils(bias) and accuracy.if_spoiled:
        yield doubt("time_step", accuracy.if_spoiled)
    yield from (too_few(reason) for start, reason in plan.doubts if level >= sign * start)
    yield unchecked("missed_routes", BEFORE_AUDITS)


def guards_findings(evidence: Evidence, level: float, only_for: str | None = None) -> list[Finding]:
    if (findings := evidence.plan.findings) is None:
        return [] if only_for else list(_before_audits(evidence.plan, evidence.sign, level))
    return [finding for finding in findings if finding.only_for == only_for and finding.holds_at(level)]


def _of_bounds(pooled: Pooled, low: float, high: float, target: float) -> Finding:
    if pooled.relative_error is None or pooled.relative_error > target or pooled.families < pooled.needed_families:
        return too_few(f"the listed states show only that it lies from {low:.3g} to {high:.3g}")
    return cleared("sampling", f"it was solved and not sampled, to a relative error of {pooled.relative_error:.0e}")


def of_sampling(pooled: Pooled, target: float = math.inf) -> Finding:
    if pooled.bounds:
        return _of_bounds(pooled, *pooled.bounds, target)
    if not pooled.reached:
        return too_few(f"none of {pooled.trials:,} paths got there")
    if pooled.relative_error is None:
        return too_few("one particle gives no error bar")
    if pooled.families < pooled.needed_families:
        families = f"{pooled.families:.1f} independent families"
        return too_few(f"it rests on {families}, and needs {pooled.needed_families}")
    if pooled.relative_error > target:
        return too_few(f"its error is above the target of {target:g}")
    families = f"{pooled.families:,.0f} independent families"
    return cleared("sampling", f"it rests on {families}, and its standard error is {pooled.relative_error:.1%}")


def _of_weights(pooled: Pooled) -> Finding:
    if pooled.has_no_mean:
        return doubt("heavy_weights", "a few importance weights dwarf the rest")
    if pooled.is_binomial or pooled.bounds or not pooled.reached:
        return cleared("heavy_weights", "no path counts for more than another")
    widening = f"{pooled.widening - 1:.0%}"
    return cleared("heavy_weights", f"the spread of the weights widens the interval by {widening}")


def verdict_on(evidence: Evidence, threshold: float, pooled: Pooled, target: float = math.inf) -> Verdict:
    findings = guards_findings(evidence, evidence.sign * threshold)
    direction = -1 if evidence.spec.observable.over == "min" else 1
    if (last := evidence.plan.followed_to) is not None and direction * (threshold - last) >= 0:
        findings.append(doubt("unfinished_paths", "paths are not followed this far beyond the job's thresholds"))
    return Verdict([*findings, of_sampling(pooled, target), _of_weights(pooled)], pooled.reached)


def verdict_on_a_summary(evidence: Evidence, threshold: float, pooled: Pooled) -> Verdict:
    """On paths or cumulants that the outcomes near this threshold decide. Earlier releases counted families alone."""
    findings = [] if evidence.plan.findings is None else guards_findings(evidence, evidence.sign * threshold)
    return Verdict([*findings, of_sampling(pooled)], pooled.reached)
