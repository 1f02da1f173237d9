"""Pilots first; then, with the settings frozen, rounds of fresh runs until the target or the budget is met."""

import math

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.pooling import MIN_FAMILIES, Pooled
from raretail_engine.plan import Group, Plan
from raretail_engine.planning.auto.pilots import NeedsPilots, Pilots
from raretail_engine.planning.fixed import check_groups
from raretail_engine.planning.limits import Limits
from raretail_engine.problem import Problem
from raretail_engine.results.jobs import Tuning
from raretail_engine.spec.job import Checks
from raretail_engine.spec.method import Auto, BruteForce

FIRST_ROUND = 20
MAX_GROWTH = 3.0


def _growth(pooled: Pooled, target: float) -> float:
    """How many times as many runs the point needs. An error bar is itself uncertain, so it must clear the target."""
    if pooled.relative_error is None:
        return MAX_GROWTH
    margin = 1 + 1 / math.sqrt(2 * min(pooled.degrees, pooled.families))
    return max((pooled.relative_error * margin / target) ** 2, MIN_FAMILIES / pooled.families)


def _wanted_replicas(auto: Auto, evidence: Evidence, index: int) -> int:
    runs, method = evidence.runs[index], evidence.plan.groups[index].method
    if not runs:
        return 2 if isinstance(method, BruteForce) else FIRST_ROUND
    estimates = evidence.pooled(index, evidence.plan.thresholds)
    growth = max((_growth(pooled, auto.target_relative_error) for pooled in estimates if pooled.reached), default=1.0)
    # What no run reaches is given up once the runs have cost several times what the pilots did.
    patience = isinstance(method, BruteForce) or sum(run.model_steps for run in runs) < 0.8 * evidence.model_steps
    if patience and not all(pooled.reached for pooled in estimates):
        growth = MAX_GROWTH
    return len(runs) if growth <= 1 else math.ceil(len(runs) * min(1.05 * growth, MAX_GROWTH)) + 1


def _next_round(problem: Problem, auto: Auto, evidence: Evidence, limits: Limits, elapsed: float) -> Plan:
    plan = evidence.plan
    (index,) = plan.indices("estimate")
    group, runs = plan.groups[index], evidence.runs[index]
    wanted = max(_wanted_replicas(auto, evidence, index), int(plan.notes.get("least_replicas", 0)))
    one_of_each = [group.with_replicas(1), *check_groups(problem, [group.with_replicas(1)])]
    steps_per_replica = sum(each.steps_per_run(problem) for each in one_of_each)
    room = ((auto.max_model_steps or 0) - evidence.model_steps) / steps_per_replica
    if auto.max_seconds and evidence.cpu_seconds:
        # Half of the time that is left, so that a later round can correct for a machine that is busy.
        seconds_per_replica = steps_per_replica * evidence.cpu_seconds / evidence.model_steps
        room = min(room, (auto.max_seconds - elapsed) / seconds_per_replica / 2)
    replicas = max(min(wanted, len(runs) + int(room), limits.max_runs // len(one_of_each)), len(runs), 1)
    group = group.with_replicas(replicas)
    plain = problem.spec.model_copy(update={"method": group.method, "thresholds": plan.thresholds, "checks": Checks()})
    revised = plan.model_copy(
        update={
            "groups": [*plan.groups[:index], group, *check_groups(problem, [group])],
            "tuning": Tuning(summary=plan.tuning.summary if plan.tuning else [], spec=plain),
            "notes": plan.notes | {"met": float(wanted == len(runs))},
        }
    )
    return revised.model_copy(update={"expected_steps": int(revised.planned_steps(problem) * 1.1)})


def revise_auto(problem: Problem, auto: Auto, evidence: Evidence, limits: Limits, elapsed: float) -> Plan:
    plan = evidence.plan
    if not plan.indices("estimate"):
        # Pilots keep the budget and target that they began with, even if the job is extended.
        notes = {"pilot_budget": float(auto.max_model_steps or 0), "pilot_target": auto.target_relative_error}
        evidence.plan = plan = plan.model_copy(update={"notes": notes | plan.notes})
        try:
            choice = Pilots(problem, auto, evidence, limits, elapsed > 0.4 * (auto.max_seconds or math.inf)).choose()
        except NeedsPilots as needed:
            plan = plan.model_copy(update={"groups": plan.groups + needed.groups})
            return plan.model_copy(update={"expected_steps": 5 * plan.planned_steps(problem) + 20_000 * problem.trajectory_steps})
        evidence.plan = plan.model_copy(
            update={
                "groups": [*plan.groups, Group(role="estimate", method=choice.method)],
                "thresholds": choice.thresholds,
                "warnings": choice.warnings,
                "tuning": Tuning(summary=choice.summary, spec=problem.spec),
            }
        )
    return _next_round(problem, auto, evidence, limits, elapsed)
