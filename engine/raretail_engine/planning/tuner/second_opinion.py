"""The last guard. The settings that were not chosen are independent tunings, and each pilot of theirs is unbiased.

A tuning that misses a route is too low, never too high. So a rival's pilot that found far more than the estimate
casts doubt on it. Fresh runs with the rival's settings then either dismiss the pilot as luck, or take over.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto

from raretail_engine.estimates.checks import compare
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.pooling import Pooled
from raretail_engine.spec.method import FixedMethod, Selecting, routes_of
from raretail_engine.storage.plan import Group, Plan

# A pilot dissents if it is higher by this factor and by this many standard errors, which its families give.
DISSENT = 1.25
DISSENT_ERRORS = 2.0
FIRST_RUNS = 4  # Times the pilot's.
GROWTH = 3
CONCLUSIVE_FAMILIES = 25
# Runs for a second opinion end at this many times the estimate's cost, or at so many times their pilot's.
MOST_COST = 3
LEAST_RUNS = 12
# If they then have too few families, they are dismissed below the first factor and believed above the second.
AGREEING = 1.5
OVERRULING = 4.0


class Verdict(Enum):
    NEEDS_RUNS = auto()
    DISMISSED = auto()
    TAKES_OVER = auto()
    UNDECIDED = auto()


@dataclass(frozen=True)
class Dissent:
    rival: int
    threshold: float  # The commonest at which it dissents...
    strongest: float  # ...and that at which it does most.


def _excess(pilot: Pooled, estimate: Pooled) -> float:
    """Above 0 for a dissent."""
    if not pilot.reached:
        return -math.inf
    noise = math.sqrt(1 / pilot.families + (estimate.relative_error or 1.0) ** 2)
    return pilot.log_mean - estimate.log_mean - math.log(DISSENT) - DISSENT_ERRORS * noise


def dissent(evidence: Evidence, index: int) -> Dissent | None:
    """Of the first rival that has one."""
    thresholds = [evidence.sign * level for level in evidence.plan.twin_levels(evidence.sign)]
    estimates = evidence.pooled(index, thresholds)
    for rival in evidence.plan.rivals if evidence.runs[index] else []:
        excesses = [_excess(*pair) for pair in zip(evidence.pooled(rival, thresholds), estimates, strict=True)]
        if dissenting := {
            threshold: excess for threshold, excess in zip(thresholds, excesses, strict=True) if excess > 0
        }:
            return Dissent(rival, next(iter(dissenting)), max(dissenting, key=dissenting.__getitem__))
    return None


def _steps(evidence: Evidence, group: int) -> int:
    return sum(run.model_steps for run in evidence.runs[group])


def can_replace(rival: FixedMethod, chosen: FixedMethod) -> bool:
    """A single score may show selection along several routes to be too low, but would itself lose the other routes."""
    return not (isinstance(chosen, Selecting) and routes_of(chosen) and not routes_of(rival))


def verdict(evidence: Evidence, index: int, found: Dissent) -> Verdict:
    groups = evidence.plan.groups
    by_runs = _verdict_of_runs(evidence, index, found)
    if by_runs is Verdict.TAKES_OVER and not can_replace(groups[found.rival].method, groups[index].method):
        return Verdict.UNDECIDED
    return by_runs


def _verdict_of_runs(evidence: Evidence, index: int, found: Dissent) -> Verdict:
    opinions = evidence.plan.indices("second_opinion")
    if not opinions:
        return Verdict.NEEDS_RUNS
    opinion, estimate = (evidence.pooled(group, [found.strongest])[0] for group in (opinions[0], index))
    log_ratio = opinion.log_mean - estimate.log_mean if opinion.reached else -math.inf
    if opinion.families >= CONCLUSIVE_FAMILIES:
        is_higher = log_ratio > math.log(DISSENT) and compare(found.strongest, opinion, estimate, 1).distorted
        return Verdict.TAKES_OVER if is_higher else Verdict.DISMISSED
    patience = max(MOST_COST * _steps(evidence, index), LEAST_RUNS * _steps(evidence, found.rival))
    if GROWTH * _steps(evidence, opinions[0]) <= patience:
        return Verdict.NEEDS_RUNS
    if log_ratio < math.log(AGREEING):
        return Verdict.DISMISSED
    return Verdict.TAKES_OVER if log_ratio > math.log(OVERRULING) else Verdict.UNDECIDED


def settings_of(plan: Plan, found: Dissent) -> FixedMethod:
    """A pilot that was to be learned from left jumps as they are. Its further runs must not be blind to rare ones."""
    method = plan.groups[found.rival].method
    is_boosted = any(getattr(group.method, "boost_jumps", None) for group in plan.groups)
    return method.model_copy(update={"boost_jumps": True}) if is_boosted else method


def more_runs(plan: Plan, found: Dissent) -> Group:
    method = settings_of(plan, found)
    so_far = sum(plan.groups[group].method.replicas for group in plan.indices("second_opinion"))
    return Group(role="second_opinion", method=method).with_replicas(GROWTH * so_far or FIRST_RUNS * method.replicas)


def closed(plan: Plan, found: Dissent) -> Plan:
    """With that rival heard."""
    groups = [group.changed(role="pilot") if group.role == "second_opinion" else group for group in plan.groups]
    return plan.changed(groups=groups, rivals=[rival for rival in plan.rivals if rival != found.rival])
