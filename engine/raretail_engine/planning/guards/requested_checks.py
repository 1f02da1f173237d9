"""The comparisons that the spec's `checks` ask for: at half the clone noise, without it, and at half the step."""

from collections.abc import Iterator

from raretail_engine.estimates.checks import comparisons_of_runs
from raretail_engine.estimates.verdict import cleared, doubt, unchecked
from raretail_engine.models.problem import Problem
from raretail_engine.planning.job import Job
from raretail_engine.results.audit import Hazard
from raretail_engine.results.estimates import Check, CheckPoint
from raretail_engine.spec.method import BruteForce, Splitting, selections_of
from raretail_engine.storage.plan import Finding, Group


def applies(problem: Problem) -> bool:
    return problem.spec.checks.noise or problem.spec.checks.time_step


def check_groups(problem: Problem, estimates: list[Group]) -> list[Group]:
    """Each is as large as what it is compared with."""
    groups = []
    method = estimates[0].method
    alike = [group.changed(twins=[], fluctuation_paths=[]) for group in estimates]
    if problem.spec.checks.noise and (noise := getattr(method, "clone_noise", 0)):
        replicas = sum(group.method.replicas for group in estimates)
        plain = BruteForce(particles=method.particles, replicas=replicas, selections=selections_of(method))
        scales = getattr(method, "clone_scales", None)
        perturbed = Group(role="perturbed", method=plain).with_method(clone_noise=noise, clone_scales=scales)
        groups += [] if isinstance(method, Splitting) else [Group(role="unperturbed", method=plain), perturbed]
        groups += [group.changed(role="half_noise").with_method(clone_noise=noise / 2) for group in alike]
    return groups + [group.changed(role="half_step") for group in alike if problem.spec.checks.time_step]


def _finding(check: Check, point: CheckPoint) -> Finding | None:
    """Brute force is not expected to reach every threshold, and says nothing where it does not."""
    hazard: Hazard = "time_step" if check.name == "time_step" else "clone_noise"
    if point.distorted is None:
        too_few = f"the check {check.name} had too few paths to tell"
        return None if check.name == "noise_brute_force" else unchecked(hazard, too_few)
    ratio = "{:.3g} ({:.3g} to {:.3g})".format(point.ratio or 0, *point.interval) if point.interval else "far from 1"
    return (doubt if point.distorted else cleared)(hazard, f"{check.description}, is {ratio}")


def examine(job: Job) -> Iterator[Finding]:
    for group in check_groups(job.problem, [job.plan.groups[index] for index in job.estimates]):
        job.request(group)
    for check in comparisons_of_runs(job.evidence):
        above = None
        for point in sorted(check.points, key=lambda point: job.evidence.sign * point.threshold):
            level = job.evidence.sign * point.threshold
            if finding := _finding(check, point):  # A distortion is a doubt further out too.
                yield finding.changed(above=above, up_to=None if point.distorted else level)
            above = level
