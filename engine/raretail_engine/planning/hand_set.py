"""The plan for a method whose settings the user gave."""

import math

import numpy as np

from raretail_engine.errors import JobFailedError
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.models.problem import Problem
from raretail_engine.planning.fluctuation import fluctuation_rule
from raretail_engine.results.estimates import Curve
from raretail_engine.spec.method import (
    BruteForce,
    FixedMethod,
    Genealogical,
    Selecting,
    Symmetric,
    TiltedGaussian,
    selections_of,
)
from raretail_engine.spec.rules import AnyRule, Exponential, FluctuationPath, Rank, Shift
from raretail_engine.storage.plan import Group, Plan, Role
from raretail_engine.storage.records import unpacked_rows

SHIFT_PILOT_PARTICLES = 2000
HALF_STEP_PART = 7  # Each costs double, so these runs are 2/9 of the whole.


def estimate_group(method: FixedMethod, index: int | None = None, rule: AnyRule | None = None) -> Group:
    alone = method if rule is None else method.model_copy(update={"weights": [rule]})
    return Group(role="estimate", method=alone, rule_index=index)


def check_groups(problem: Problem, estimates: list[Group]) -> list[Group]:
    """The runs that the spec's checks add. Each is as large as what it is compared with."""

    def variant(group: Group, role: Role, **changes: object) -> Group:
        return Group(role=role, method=group.method.model_copy(update=changes), rule_index=group.rule_index)

    groups = []
    method = estimates[0].method
    if problem.spec.checks.noise and isinstance(method, Selecting | BruteForce) and method.clone_noise:
        replicas = sum(group.method.replicas for group in estimates)
        plain = Group(
            role="unperturbed",
            method=BruteForce(particles=method.particles, replicas=replicas, selections=selections_of(method)),
        )
        groups += [plain, variant(plain, "perturbed", clone_noise=method.clone_noise, clone_scales=method.clone_scales)]
        groups += [variant(group, "half_noise", clone_noise=method.clone_noise / 2) for group in estimates]
    if problem.spec.checks.time_step:
        groups += [variant(group, "half_step") for group in estimates]
    return groups


def with_twins(problem: Problem, plan: Plan, group: Group) -> Group:
    """A replay leaves clone noise out, and in chaos it soon says nothing about the path."""
    can_replay = not getattr(group.method, "clone_noise", 0) and not plan.step.compares_distributions
    can_replay = can_replay and not isinstance(group.method, Symmetric)
    return group.changed(twins=problem.twins if can_replay else [])


def half_step_samples(plan: Plan, estimates: list[Group]) -> list[Group]:
    """The runs whose distribution is compared with the estimate's, where paths cannot be."""
    if not plan.step.compares_distributions:
        return []
    samples = [Group(role="half_step_sample", method=group.method, rule_index=group.rule_index) for group in estimates]
    return [_a_part_of(sample) for sample in samples]


def _a_part_of(group: Group) -> Group:
    """Independent particles have an error bar in any number of runs, so there each run is made smaller."""
    method = group.method
    if not isinstance(method, Selecting):
        return group.changed(
            method=method.model_copy(update={"particles": math.ceil(method.particles / HALF_STEP_PART)})
        )
    return group.with_replicas(max(2, method.replicas // HALF_STEP_PART))


def _shift_pilot(method: Selecting) -> Group:
    """One stretch with no selection, which keeps the final score of every particle."""
    particles = min(SHIFT_PILOT_PARTICLES, max(method.particles, 200))
    pilot = Genealogical(particles=particles, replicas=1, selections=1, score=method.score, weights=[Exponential(c=0)])
    return Group(role="pilot", method=pilot, traces=True)


def _score_deviation(evidence: Evidence) -> float:
    (trace,) = evidence.part(evidence.plan.indices("pilot")[0], "trace")
    deviation = float(np.std(unpacked_rows(trace)[0, trace["counts"][0] :], ddof=1, dtype=float))
    if not 0 < deviation < math.inf:
        raise JobFailedError(
            "A shift weight needs the score's spread, but it did not vary among the pilot's particles."
        )
    return deviation


def _estimate_groups(problem: Problem, method: FixedMethod, evidence: Evidence) -> list[Group]:
    if not isinstance(method, Selecting | TiltedGaussian):
        return [estimate_group(method)]
    groups = []
    for index, rule in enumerate(method.weights):
        paths: list[Curve] = []
        if isinstance(rule, Shift):
            rule = Exponential(c=rule.sigmas / _score_deviation(evidence))
        elif isinstance(rule, Rank):
            rule = rule.aimed_at(problem.spec.probabilities)
        elif isinstance(rule, FluctuationPath):
            rule, paths = fluctuation_rule(problem, rule)
        groups.append(estimate_group(method, index, rule).model_copy(update={"fluctuation_paths": paths}))
    return groups


def revise_hand_set(problem: Problem, method: FixedMethod, evidence: Evidence) -> Plan:
    plan = evidence.plan
    pilots = [group for group in plan.groups if group.role in ("pilot", "step_pilot")]
    has_shift = isinstance(method, Selecting) and any(isinstance(rule, Shift) for rule in method.weights)
    if isinstance(method, Selecting) and has_shift and not plan.indices("pilot"):
        groups = [*pilots, _shift_pilot(method)]
    else:
        estimates = [plan.groups[index].with_replicas(method.replicas) for index in plan.indices("estimate")]
        estimates = [
            with_twins(problem, plan, group) for group in estimates or _estimate_groups(problem, method, evidence)
        ]
        groups = pilots + estimates + check_groups(problem, estimates) + half_step_samples(plan, estimates)
    revised = plan.model_copy(update={"groups": groups})
    least = method.replicas * method.particles * problem.trajectory_steps * len(getattr(method, "weights", [None]))
    return revised.model_copy(update={"expected_steps": max(least, revised.planned_steps(problem))})
