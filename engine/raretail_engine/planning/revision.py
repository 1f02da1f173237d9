"""From the runs so far to the next plan. A job is over when its revised plan has no run missing."""

import math

from raretail_engine.errors import refusal
from raretail_engine.estimates.evidence import Evidence, best_of
from raretail_engine.estimates.quantiles import targets_of
from raretail_engine.estimates.routes import route_shares
from raretail_engine.estimates.weight_tails import weight_shapes
from raretail_engine.models.problem import Problem
from raretail_engine.planning.accuracy.pilot import settle_step
from raretail_engine.planning.accuracy.refining import after_a_blow_up, has_blown_up
from raretail_engine.planning.accuracy.review import reviewed
from raretail_engine.planning.frugal.course import revise_frugal
from raretail_engine.planning.hand_set import revise_hand_set
from raretail_engine.planning.splitting.course import revise_splitting
from raretail_engine.planning.tuner.budget import default_budget, usual_budget
from raretail_engine.planning.tuner.course import revise_auto
from raretail_engine.samplers.limits import Limits
from raretail_engine.spec.job import Extension, JobSpec, is_frugal, stops_early
from raretail_engine.spec.method import Auto, Splitting
from raretail_engine.storage.plan import Plan


def _with_the_step_seen_to(problem: Problem, evidence: Evidence, limits: Limits) -> Plan:
    if has_blown_up(evidence):
        evidence.plan = after_a_blow_up(problem.with_dt(evidence.plan.step.dt), evidence, limits)
    elif evidence.plan.indices("estimate"):
        evidence.plan = reviewed(problem.with_dt(evidence.plan.step.dt), evidence, limits)
    if evidence.plan.step.is_settled:
        return evidence.plan
    return settle_step(problem.with_dt(evidence.plan.step.dt), evidence, limits)


def _with_a_pilot_budget(problem: Problem, evidence: Evidence, limits: Limits) -> Evidence:
    """Pilots keep the budget and the target that they began with, even if the job is extended."""
    auto = problem.spec.method
    assert isinstance(auto, Auto)
    if not evidence.plan.tuner.pilot_budget:
        budget = auto.max_model_steps or 0
        is_default = budget == min(default_budget(problem), limits.max_model_steps)
        tuner = evidence.plan.tuner.changed(
            pilot_budget=min(budget, usual_budget(problem)) if is_default else budget,
            pilot_target=auto.target_relative_error,
            default_budget=budget * is_default,
        )
        evidence.plan = evidence.plan.changed(tuner=tuner)
    return evidence


def revise(problem: Problem, evidence: Evidence, limits: Limits, elapsed: float) -> Plan:
    """Depends only on its arguments, and on `elapsed` only for a job with `max_seconds`."""
    plan = evidence.plan
    method = problem.spec.method
    if any(plan.missing(evidence.done)):
        return plan  # A cancelled job that was extended first finishes what it had begun.
    if stops_early(problem.spec) or isinstance(method, Splitting) or plan.splits:
        return revise_splitting(problem, evidence, limits, elapsed)
    with_its_first_step = problem
    if problem.twins or problem.is_continuous:
        evidence.plan = plan = _with_the_step_seen_to(problem, evidence, limits)
        problem = problem.with_dt(plan.step.dt)
        if not plan.step.is_settled:
            return plan
    if isinstance(method, Auto) and is_frugal(problem.spec):
        plan = revise_frugal(problem, method, evidence)
    elif isinstance(method, Auto):
        evidence.plan = plan = revise_auto(
            problem, method, _with_a_pilot_budget(with_its_first_step, evidence, limits), limits, elapsed
        )
        if plan.splits:
            return revise_splitting(with_its_first_step, evidence, limits, elapsed)
    else:
        plan = revise_hand_set(problem, method, evidence)
    followed_to = problem.extreme_limits(plan.thresholds)[1]
    evidence.plan = plan.changed(followed_to=followed_to if math.isfinite(followed_to) else None)
    return evidence.plan.changed(routes=route_shares(evidence), weight_shapes=weight_shapes(evidence))


def _with_more_populations(extension: Extension, evidence: Evidence, limits: Limits) -> tuple[JobSpec, Plan]:
    """The spec stays, since its budget says how the job was begun."""
    if extension.target_relative_error or extension.max_model_steps:
        raise refusal("replicas", "is what extends a job with few trajectories: more populations like its first")
    plan = evidence.plan
    planned = sum(plan.groups[index].method.replicas for index in plan.indices("estimate"))
    replicas = planned + (extension.replicas or planned)
    steps = evidence.model_steps * replicas // max(planned, 1)
    limits.check("max_runs", "replicas", replicas, "runs")
    limits.check("max_model_steps", "replicas", steps, "model steps")
    return evidence.spec, plan.changed(tuner=plan.tuner.changed(least_replicas=replicas))


def extended(extension: Extension, evidence: Evidence, limits: Limits) -> tuple[JobSpec, Plan]:
    """The spec and plan that ask for more runs, and keep those that the job has."""
    spec = evidence.spec
    method = evidence.spec.method
    plan = evidence.plan
    if not isinstance(method, Auto):
        for name in ("target_relative_error", "max_model_steps"):
            if getattr(extension, name):
                raise refusal(name, "is for auto jobs; add replicas instead")
        replicas = method.replicas + (extension.replicas or method.replicas)
        return spec.model_copy(update={"method": method.model_copy(update={"replicas": replicas})}), plan
    if is_frugal(spec):
        return _with_more_populations(extension, evidence, limits)
    target = method.target_relative_error
    budget = method.max_model_steps or 0
    if extension.replicas:
        planned = max((plan.groups[index].method.replicas for index in plan.indices("estimate")), default=0)
        limits.check("max_runs", "replicas", planned + extension.replicas, "runs")
        plan = plan.changed(tuner=plan.tuner.changed(least_replicas=planned + extension.replicas))
    elif extension == Extension() and plan.tuner.is_target_met:
        estimates = (best_of(found)[1] for found in evidence.by_threshold(targets_of(evidence)))
        reached = [pooled.relative_error for pooled in estimates if pooled.relative_error]
        target = min(target, max(reached, default=target)) / 2
    changes: dict[str, float | None] = {
        "target_relative_error": extension.target_relative_error or target,
        "max_model_steps": extension.max_model_steps or min(evidence.model_steps + budget, limits.max_model_steps),
    }
    changes |= {"max_trajectories": None}
    return spec.model_copy(update={"method": method.model_copy(update=changes)}), plan
