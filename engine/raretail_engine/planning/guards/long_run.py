"""Compares a long-run estimate with runs that have little lead-in, and lengthens the horizon until they agree.

What is left of the start dies away exponentially. So if it barely shows after one horizon, it is gone after four.
"""

import math
from collections.abc import Iterator

import numpy as np

from raretail_engine.estimates.pooling import Pooled
from raretail_engine.estimates.routes import by_route
from raretail_engine.estimates.verdict import cleared, doubt
from raretail_engine.models.problem import Problem
from raretail_engine.planning.guards.bounds import beyond_the_list
from raretail_engine.planning.job import LEAD_IN, Job
from raretail_engine.planning.long_run import has_moved, may_lengthen
from raretail_engine.spec.method import BruteForce
from raretail_engine.storage.plan import Finding, Group, first_plan

AGREEING = 0.1  # In the logarithm, beside...
STANDARD_ERRORS = 2.0
TELLING_FAMILIES = 20
OFF_PHASE = 0.381966  # Of a horizon. With a whole number of them, a periodic model would agree with itself.
PLAIN_TIMES = 16
PLAIN_PARTICLES = 256
SWING = 0.25  # In standard deviations.
LEAST_ROUTE = 1e-3  # Of the probability. A rare cause that is slow to wear off may be small so far, and still grow.


def applies(problem: Problem) -> bool:
    return bool(problem.spec.long_run)


def _differ(late: Pooled, early: Pooled) -> bool:
    if late.families < TELLING_FAMILIES:
        return False
    noise = math.hypot(late.relative_error or 1, early.relative_error or 1)
    return abs(late.log_mean - early.log_mean) > AGREEING + STANDARD_ERRORS * noise


def _remembers(job: Job, estimate: int, check: int, threshold: float) -> bool:
    evidence = job.evidence
    late, early = (evidence.pooled(group, [threshold])[0] for group in (estimate, check))
    pairs = [(late, early)]
    if threshold in job.plan.thresholds:
        place = job.plan.thresholds.index(threshold)
        routes = zip(by_route(evidence, estimate), by_route(evidence, check), strict=False)
        least = late.log_mean + math.log(LEAST_ROUTE)
        pairs += [(ours[place], theirs[place]) for ours, theirs in routes if ours[place].log_mean > least]
    return any(_differ(*pair) for pair in pairs)


def _plain_paths(job: Job) -> Group:
    """They are seen at times that no period is likely to divide."""
    problem = job.problem
    steps = np.unique(np.ceil(np.arange(1, PLAIN_TIMES) * OFF_PHASE % 1 * problem.steps))
    method = BruteForce(particles=PLAIN_PARTICLES, replicas=4, selections=(steps * problem.dt).tolist())
    return Group(role="check", purpose="plain paths", method=method, lead_in=LEAD_IN)


def _keeps_a_phase(job: Job, plain: int) -> bool:
    """A trend is left to a longer horizon, so this looks only for a swing both ways."""
    values = np.concatenate([run["values"][0] for run in job.evidence.part(plain, "paths")], axis=1).astype(float)
    trend = np.linspace(0, 1, len(values))[:, None] * (values[-1].mean() - values[0].mean())
    return any(has_moved(own, (values - trend).ravel(), SWING) for own in values - trend)


def examine(job: Job) -> Iterator[Finding]:
    (estimate, *_) = job.estimates
    horizon = job.problem.horizon
    short = (round(OFF_PHASE * job.problem.steps) | 1) / job.problem.steps
    check = job.request(
        job.plan.groups[estimate].changed(role="check", purpose="little lead-in", lead_in=short, twins=[])
    )
    plain = job.request(_plain_paths(job))
    if check is None or plain is None or not (job.has_runs and job.evidence.runs[check] and job.evidence.runs[plain]):
        yield doubt("stationarity", "the job has not checked that paths forget their start; raise the budget")
        return
    levels = job.plan.twin_levels(job.evidence.sign) or job.levels
    has_forgotten = not any(_remembers(job, estimate, check, job.evidence.sign * level) for level in levels)
    if _keeps_a_phase(job, plain):
        detail = "the observable's law still swings with time, so the model has no steady state"
        yield doubt("stationarity", f"{detail}; if it has a phase, start that at a uniform random value")
        return
    if may_lengthen(job) and has_forgotten:
        yield cleared("stationarity", f"paths of length {horizon:.3g} and several times that give the same answer")
        return
    if job.may_start_again and may_lengthen(job):
        job.start_again(horizon=(1 + LEAD_IN) * horizon, step=first_plan(job.problem.spec).step)
    detail = f"the answer still changes after a time of {horizon:.3g}, so there may be no steady state"
    yield doubt("stationarity", f"{detail}; raise the budget, or ask for a probability at a horizon instead")


def examine_a_solution(job: Job) -> Iterator[Finding]:
    yield beyond_the_list(job, "stationarity")
