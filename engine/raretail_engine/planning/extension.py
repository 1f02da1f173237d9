"""More runs for a job that has ended."""

from raretail_engine.errors import refusal
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.quantiles import targets_of
from raretail_engine.samplers.limits import Limits
from raretail_engine.spec.job import Extension, JobSpec, has_few_trajectories
from raretail_engine.spec.method import Auto
from raretail_engine.storage.plan import Plan


def _refuse_a_new_budget(extension: Extension, field: str | None, message: str) -> None:
    for name in ("target_relative_error", "max_model_steps"):
        if getattr(extension, name):
            raise refusal(field or name, message)


def extended(extension: Extension, evidence: Evidence, limits: Limits) -> tuple[JobSpec, Plan]:
    """The spec and plan that ask for more runs, and keep those that the job has."""
    spec = evidence.spec
    method = spec.method
    plan = evidence.plan.changed(is_out_of_time=False, deadline=None)
    if not isinstance(method, Auto):
        _refuse_a_new_budget(extension, None, "is for auto jobs; add replicas instead")
        replicas = method.replicas + (extension.replicas or method.replicas)
        return spec.model_copy(update={"method": method.model_copy(update={"replicas": replicas})}), plan
    planned = max((plan.groups[index].method.replicas for index in plan.indices("estimate")), default=0)
    if extension.replicas or has_few_trajectories(spec):
        replicas = planned + (extension.replicas or planned)
        limits.check("max_runs", "replicas", replicas, "runs")
        plan = plan.changed(progress=plan.progress.changed(least_replicas=replicas))
    if has_few_trajectories(spec):  # The spec keeps its first budget, which is that of one population.
        _refuse_a_new_budget(
            extension, "replicas", "is what extends a job with few trajectories: more populations like its first"
        )
        limits.check("max_model_steps", "replicas", evidence.model_steps * replicas // max(planned, 1), "model steps")
        return spec, plan
    target = method.target_relative_error
    if extension == Extension() and plan.progress.is_target_met:
        errors = [pooled.relative_error for _, pooled in evidence.reported(targets_of(evidence))]
        target = min(target, max(filter(None, errors), default=target)) / 2
    budget = min(evidence.model_steps + (method.max_model_steps or 0), limits.max_model_steps)
    changes = {
        "target_relative_error": extension.target_relative_error or target,
        "max_model_steps": extension.max_model_steps or budget,
        "max_trajectories": None,
    }
    return spec.model_copy(update={"method": method.model_copy(update=changes)}), plan
