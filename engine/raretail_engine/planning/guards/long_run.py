"""For the long run: compares the estimate with runs that have no lead-in, and lengthens the horizon until they agree.

What is left of the start dies away exponentially. So if it barely shows after one horizon, it is gone after four.
"""

import math
from collections.abc import Iterator

from raretail_engine.estimates.bounds import LONGEST_ABSENCE
from raretail_engine.estimates.pooling import Pooled
from raretail_engine.estimates.routes import by_route
from raretail_engine.estimates.verdict import cleared, doubt
from raretail_engine.models.problem import Problem
from raretail_engine.planning.job import LEAD_IN, Job
from raretail_engine.planning.long_run import may_lengthen
from raretail_engine.storage.plan import Finding, first_plan

AGREEING = 0.1  # In the logarithm, beside...
STANDARD_ERRORS = 2.0
TELLING_FAMILIES = 20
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


def examine(job: Job) -> Iterator[Finding]:
    (estimate, *_) = job.estimates
    horizon = job.problem.horizon
    check = job.request(job.plan.groups[estimate].changed(role="check", purpose="no lead-in", lead_in=0, twins=[]))
    if check is None or not (job.has_runs and job.evidence.runs[check]):
        yield doubt("stationarity", "the job has not checked that paths forget their start; raise the budget")
        return
    levels = job.plan.twin_levels(job.evidence.sign) or job.levels
    if may_lengthen(job) and not any(_remembers(job, estimate, check, job.evidence.sign * level) for level in levels):
        yield cleared(
            "stationarity", f"paths of length {horizon:.3g} and {1 + LEAD_IN} times that give the same answer"
        )
        return
    if job.may_start_again and may_lengthen(job):
        job.start_again(horizon=(1 + LEAD_IN) * horizon, step=first_plan(job.problem.spec).step)
    detail = f"the answer still changes after a time of {horizon:.3g}, so there may be no steady state"
    yield doubt("stationarity", f"{detail}; raise the budget, or ask for a probability at a horizon instead")


def examine_a_solution(job: Job) -> Iterator[Finding]:
    absence = f"{LONGEST_ABSENCE:.0e} times the wait for the slowest jump"
    yield cleared(
        "stationarity", f"the steady state was solved for, and the bounds let paths stay beyond the list for {absence}"
    )
