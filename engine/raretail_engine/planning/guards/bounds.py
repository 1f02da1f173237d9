"""A listing of states that did not settle the job still gives bounds, and the estimate must lie within them."""

import math
from collections.abc import Iterator

from raretail_engine.estimates.bounds import SEARCHED
from raretail_engine.estimates.endings import mean_figure
from raretail_engine.estimates.passages import direction_of
from raretail_engine.estimates.verdict import cleared, doubt, unchecked
from raretail_engine.models.problem import Problem
from raretail_engine.planning.job import Job
from raretail_engine.results.audit import Hazard
from raretail_engine.storage.plan import Finding

HALF_WIDTHS = 2.0  # Of the estimate's interval, by which it may lie outside them.


def applies(problem: Problem) -> bool:
    return problem.traits.has_jumps


def examine(job: Job) -> Iterator[Finding]:
    evidence = job.evidence
    if not (bounds := next(filter(None, map(evidence.bounds, job.plan.indices("listing"))), None)):
        return

    def at(level: float) -> Finding | None:
        ((group, estimate),) = evidence.reported([evidence.sign * level])
        if estimate.relative_error is None:
            return None
        low, high = bounds.at(level)
        log_found = direction_of(evidence, group) * estimate.log_mean
        slack = HALF_WIDTHS * estimate.half_width
        if math.log(low or math.ulp(0)) - slack <= log_found <= math.log(high or math.ulp(0)) + slack:
            return None
        return doubt(
            "missed_routes", f"solving on the likeliest states shows that it lies from {low:.3g} to {high:.3g}"
        )

    yield from job.at_each_level(at)


def beyond_the_list(job: Job, hazard: Hazard) -> Finding:
    """The bounds of a mean time or of the long run assume that no trap lies there."""
    missing = mean_figure(job.evidence, job.estimates[0], "missing")
    if missing <= SEARCHED and job.problem.spec.thresholds:
        return cleared(
            hazard, f"states were listed until those beyond could change the answer by only {missing:.0e} of it"
        )
    return unchecked(hazard, "the bounds assume that no state beyond those listed holds paths for very long")


def examine_a_solution(job: Job) -> Iterator[Finding]:
    states = job.evidence.steps_of(*job.estimates)
    yield cleared("missed_routes", f"every way through {states:,} states is counted, and the bounds allow for the rest")
