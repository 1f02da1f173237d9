"""Holds an estimate to the routes that a Gaussian fit to the survey foresaw.

Selection can be blind to a route that a few draws decide. The runs then agree with each other, and all are too low.
"""

from collections.abc import Iterator

from raretail_engine.errors import printable
from raretail_engine.estimates.routes import by_route
from raretail_engine.estimates.verdict import doubt
from raretail_engine.models.problem import Problem
from raretail_engine.planning.job import Job
from raretail_engine.spec.method import Selecting
from raretail_engine.storage.plan import Finding

# A route's foreseen share is in doubt as far as its families fall short of this. So much of the whole may be.
WANTED_FAMILIES = 25
DOUBTFUL_SHARE = 0.05
PATIENCE = 12  # A route that no path has taken is given up at this many times the pilots' cost.


def applies(problem: Problem) -> bool:
    return not problem.traits.is_deterministic


def examine(job: Job) -> Iterator[Finding]:
    evidence = job.evidence
    (index, *_) = job.estimates
    routes = job.method.weights[0].scoring(1).routes if isinstance(job.method, Selecting) else []
    if not (routes and job.has_runs and job.plan.thresholds):
        return
    by_threshold = dict(zip(job.plan.thresholds, zip(*by_route(evidence, index), strict=True), strict=True))
    is_cheap = evidence.steps_of(index) < PATIENCE * evidence.steps_of(*job.plan.indices("pilot"))
    has_equations = job.problem.traits.has_equations
    advice = "ask about it in a job of its own" + ", or give the model as equations" * (not has_equations)

    def at(level: float) -> Finding | None:
        parts = by_threshold[evidence.sign * level]
        shares = [
            r.foreseen * max(1 - part.families / WANTED_FAMILIES, 0) for r, part in zip(routes, parts, strict=True)
        ]
        if sum(shares) <= DOUBTFUL_SHARE or not any(part.reached for part in parts):
            return None
        worst = shares.index(max(shares))
        if job.budget.has_a_target and (parts[worst].reached or is_cheap):
            job.request(job.plan.groups[index].with_replicas(2 * len(evidence.runs[index])))
        route = printable(routes[worst].name)
        detail = f"too few paths came through {route}, which looks like one of the ways to the event"
        return doubt(
            "missed_routes", f"{detail}; selection is slow to follow a way that a step or two decide, so {advice}"
        )

    yield from job.at_each_level(at)
