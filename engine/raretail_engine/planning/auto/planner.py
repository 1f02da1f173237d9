"""Pilots first; then, with the settings frozen, rounds of fresh runs until the target or the budget is met."""

import math
from bisect import bisect_left
from typing import Any

from raretail_engine.estimates.checks import checks
from raretail_engine.estimates.evidence import Evidence, best_of
from raretail_engine.estimates.pooling import MIN_FAMILIES, Pooled
from raretail_engine.plan import Group, Plan
from raretail_engine.planning.auto.pilots import SURVEY, Pilots, PilotsNeededError
from raretail_engine.planning.auto.tuning import choose
from raretail_engine.planning.fixed import check_groups
from raretail_engine.planning.limits import Limits
from raretail_engine.problem import Problem
from raretail_engine.results.jobs import Tuning
from raretail_engine.spec.job import Checks
from raretail_engine.spec.method import Auto, BruteForce, Selecting

FIRST_ROUND = 24
MAX_GROWTH = 3.0
# Stopping as soon as a point is barely ok would favour runs that missed their large contributions.
# Clones that part slowly make those contributions larger.
WANTED_FAMILIES = 2 * MIN_FAMILIES
CHAOTIC_FAMILIES = 3 * MIN_FAMILIES
# When tuning chose the clone noise: runs at half of it for each full one, at first, and the families that they need.
GUARD_SHARE = 0.2
GUARD_FAMILIES = 15
PILOT_TIME_SHARE = 0.4


def _changed(plan: Plan, **fields: Any) -> Plan:
    return plan.model_copy(update=fields)


def _growth(pooled: Pooled, target: float, families: float) -> float:
    """How many times as many runs the point needs. An error bar is itself uncertain, so it must clear the target."""
    if pooled.relative_error is None:
        return MAX_GROWTH
    margin = 1 + 1 / math.sqrt(2 * min(pooled.degrees, pooled.families))
    return max((pooled.relative_error * margin / target) ** 2, families / pooled.families)


def _wanted_replicas(auto: Auto, evidence: Evidence, index: int) -> int:
    runs = evidence.runs[index]
    method = evidence.plan.groups[index].method
    if not runs:
        return 2 if isinstance(method, BruteForce) else FIRST_ROUND
    estimates = evidence.pooled(index, evidence.plan.thresholds)
    families = CHAOTIC_FAMILIES if isinstance(method, Selecting) and method.clone_noise else WANTED_FAMILIES
    growth = max(
        (_growth(pooled, auto.target_relative_error, families) for pooled in estimates if pooled.reached), default=1.0
    )
    # What selection does not reach is given up once its runs have cost several times what the pilots did.
    pilot_steps = sum(run.model_steps for pilot in evidence.plan.indices("pilot") for run in evidence.runs[pilot])
    patience = isinstance(method, BruteForce) or sum(run.model_steps for run in runs) < 4 * pilot_steps
    if patience and not all(pooled.reached for pooled in estimates):
        growth = MAX_GROWTH
    return len(runs) if growth <= 1 else math.ceil(len(runs) * min(1.05 * growth, MAX_GROWTH)) + 1


def _with_checks(problem: Problem, auto: Auto, group: Group, guard_share: float) -> list[Group]:
    groups = [group, *check_groups(problem, [group])]
    method = group.method
    if isinstance(method, Selecting) and method.clone_noise and not (auto.clone_noise or problem.spec.checks.noise):
        halved = method.model_copy(update={"clone_noise": method.clone_noise / 2})
        groups.append(Group(role="half_noise", method=halved).with_replicas(math.ceil(guard_share * method.replicas)))
    return groups


def _guard_is_weak(evidence: Evidence) -> bool:
    thresholds = evidence.plan.thresholds
    pairs = zip(evidence.by_threshold(thresholds), evidence.by_threshold(thresholds, "half_noise"), strict=True)
    return any(half and best_of(full)[1].reached and best_of(half)[1].families < GUARD_FAMILIES for full, half in pairs)


def _doubts(auto: Auto, evidence: Evidence) -> list[tuple[float, str]]:
    """The bound on the noise was found among likely paths. Rare ones can feed on the noise all the same."""
    reasons = {
        True: "it changes when the clone noise is halved",
        None: "too few paths confirm it at half the clone noise",
    }
    halved = [check for check in checks(evidence).checks if check.name == "noise_halved" and not auto.clone_noise]
    return [(p.threshold, reasons[p.distorted]) for check in halved for p in check.points if p.distorted is not False]


def _loses_to_brute_force(evidence: Evidence, index: int) -> bool:
    """Whether the rarest point is short of families, and plain trajectories would have brought twice as many."""
    if isinstance(evidence.plan.groups[index].method, BruteForce):
        return False
    rarest = min(evidence.pooled(index, evidence.plan.thresholds), key=lambda pooled: pooled.log_mean)
    return rarest.families < min(rarest.trials * (rarest.probability or 0) / 2, MIN_FAMILIES)


def _next_round(problem: Problem, auto: Auto, evidence: Evidence, limits: Limits, elapsed: float) -> Plan:
    plan = evidence.plan
    (index,) = plan.indices("estimate")
    group = plan.groups[index]
    done = len(evidence.runs[index])
    wanted = max(_wanted_replicas(auto, evidence, index), int(plan.notes.get("least_replicas", 0)))
    steps_left = float((auto.max_model_steps or 0) - evidence.model_steps)
    if auto.max_seconds and evidence.cpu_seconds:
        # Half of the time that is left, so that a later round can correct for a machine that is busy.
        steps_left = min(steps_left, (auto.max_seconds - elapsed) / 2 * evidence.model_steps / evidence.cpu_seconds)

    def fits(replicas: int, guard_share: float) -> bool:
        groups = _with_checks(problem, auto, group.with_replicas(replicas), guard_share)
        new = (
            each.steps_per_run(problem) * (each.method.replicas - len(evidence.runs[index + k]))
            for k, each in enumerate(groups)
        )
        return sum(new) <= steps_left and sum(each.method.replicas for each in groups) <= limits.max_runs

    guard_share = plan.notes.get("guard_share", GUARD_SHARE)
    if wanted == done and _guard_is_weak(evidence) and fits(done, min(1.5 * guard_share, 1)):
        guard_share = min(1.5 * guard_share, 1)
    replicas = max(
        done + bisect_left(range(done + 1, wanted + 1), True, key=lambda count: not fits(count, guard_share)), 1
    )
    groups = _with_checks(problem, auto, group.with_replicas(replicas), guard_share)
    plain = problem.spec.model_copy(
        update={"method": groups[0].method, "thresholds": plan.thresholds, "checks": Checks()}
    )
    plan = _changed(
        plan,
        groups=plan.groups[:index] + groups,
        tuning=Tuning(summary=plan.tuning.summary if plan.tuning else [], spec=plain),
        doubts=_doubts(auto, evidence),
        notes=plan.notes | {"met": float(wanted == done), "guard_share": guard_share},
    )
    return _changed(plan, expected_steps=int(plan.planned_steps(problem) * 1.1))


def _tuned(problem: Problem, auto: Auto, evidence: Evidence, limits: Limits, elapsed: float) -> Plan:
    """The plan with one more pilot, or with the chosen settings."""
    # Pilots keep the budget and target that they began with, even if the job is extended.
    notes = {"pilot_budget": float(auto.max_model_steps or 0), "pilot_target": auto.target_relative_error}
    evidence.plan = plan = _changed(evidence.plan, notes=notes | evidence.plan.notes)
    try:
        pilots = Pilots(problem, auto, evidence, limits, elapsed > PILOT_TIME_SHARE * (auto.max_seconds or math.inf))
        choice = choose(pilots)
    except PilotsNeededError as needed:
        plan = _changed(plan, groups=[*plan.groups, needed.group])
        return _changed(plan, expected_steps=5 * plan.planned_steps(problem) + 20_000 * problem.trajectory_steps)
    plain = pilots.outcomes(SURVEY)
    return _changed(
        plan,
        groups=[
            *plan.groups,
            Group(role="estimate", method=choice.method, weight=None if isinstance(choice.method, BruteForce) else 0),
        ],
        thresholds=choice.thresholds,
        warnings=choice.warnings,
        certain=None if isinstance(choice.method, BruteForce) else (float(plain.min()), len(plain)),
        tuning=Tuning(summary=choice.summary, spec=problem.spec),
    )


def _as_brute_force(problem: Problem, plan: Plan, index: int) -> Plan:
    """The runs so far become pilots, so that the estimate still comes from fresh runs alone."""
    pilots = [group.model_copy(update={"role": "pilot"}) for group in plan.groups]
    method = BruteForce(particles=plan.groups[index].method.particles)
    tuning = Tuning(summary=["Brute force, because selection was tried and did worse."], spec=problem.spec)
    return _changed(plan, groups=[*pilots, Group(role="estimate", method=method)], tuning=tuning, certain=None)


def revise_auto(problem: Problem, auto: Auto, evidence: Evidence, limits: Limits, elapsed: float) -> Plan:
    if not evidence.plan.indices("estimate"):
        evidence.plan = _tuned(problem, auto, evidence, limits, elapsed)
    if not (estimates := evidence.plan.indices("estimate")):
        return evidence.plan
    is_early = evidence.model_steps < (auto.max_model_steps or 0) / 2 and not auto.max_seconds
    if is_early and _loses_to_brute_force(evidence, estimates[0]):
        evidence.plan = _as_brute_force(problem, evidence.plan, estimates[0])
    return _next_round(problem, auto, evidence, limits, elapsed)
