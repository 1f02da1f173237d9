"""For a mean passage time: searches in every direction for a rare state that would hold paths for long."""

import math
from collections.abc import Iterator

from raretail_engine.estimates.endings import cut_weight, mean_figure
from raretail_engine.estimates.quantiles import joined
from raretail_engine.estimates.tallies import log_weight_beyond
from raretail_engine.estimates.verdict import cleared, doubt
from raretail_engine.models.problem import Problem
from raretail_engine.planning.guards.bounds import beyond_the_list
from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.splitting_pilots import SplittingPilots
from raretail_engine.spec.method import Splitting
from raretail_engine.storage.plan import Finding

MOST_STEPS = 200_000_000
NEGLIGIBLE = 0.02  # Of the probability that a cycle passes: a trap that is entered less often does not matter.
DEEPER = 2.0  # In factors of e, for the search to be made again.
LINGERING = 0.1  # Of a cycle's mean duration.
TRAP = (
    "paths that stray far from the usual states can be trapped there for long, in a place that plain paths never saw, "
    "so the start is not forgotten; ask for the time between those places first"
)


def applies(problem: Problem) -> bool:
    return bool(problem.spec.passage_time)


def _search(job: Job, estimate: int, method: Splitting, depth: float) -> int | None:
    """Splitting away from the usual states, down to the log weight `depth`, unless one has gone about as deep."""
    for index in job.plan.indices("trap_search"):
        if (job.plan.groups[index].least_log_weight or 0.0) < depth + DEEPER:
            return index
    assert method.cycles
    pilots = SplittingPilots(job)
    outward = method.model_copy(update={"particles": pilots.particles, "coefficients": method.cycles.distance})
    group = pilots.group(outward, min(MOST_STEPS, job.budget.to_spare / 2))
    return job.request(group.changed(role="trap_search", purpose=f"to {depth:.1f}", least_log_weight=depth))


def _of_cycles(job: Job, estimate: int, method: Splitting) -> Finding:
    """A trap that the estimate's own cycles fall into is part of their duration, and does no harm."""
    evidence = job.evidence
    logs = [
        log_weight_beyond(joined(evidence, estimate), level) for level in job.levels if evidence.summaries(estimate)
    ]
    depth = min(filter(math.isfinite, logs), default=-math.inf) + math.log(NEGLIGIBLE)
    search = _search(job, estimate, method, depth) if math.isfinite(depth) else None
    if search is None or not evidence.runs[search]:
        return doubt("traps", "the job has not searched for states that would hold paths for long; raise the budget")
    found, own = (mean_figure(evidence, group, "lingering") for group in (search, estimate))
    if cut_weight(evidence, search) > depth or found > max(LINGERING, 2 * own):
        return doubt("traps", TRAP)
    return cleared("traps", f"a search in every direction found no trap down to a chance of {math.exp(depth):.1g}")


def examine(job: Job) -> Iterator[Finding]:
    for index in job.estimates:
        group = job.plan.groups[index]
        if isinstance(group.method, Splitting) and group.method.cycles:
            finding = _of_cycles(job, index, group.method)
        else:
            paths = group.method.particles * len(job.evidence.runs[index])
            finding = cleared("traps", f"no trap showed in {paths:,} plain paths, or after any rare cause in the spec")
        yield finding.within(group.level_range)


def examine_a_solution(job: Job) -> Iterator[Finding]:
    bounds = job.evidence.bounds(*job.estimates)
    assert bounds

    def at(level: float) -> Finding:
        if never := bounds.never(level):
            detail = f"paths with a weight of {never:.2g} never pass, so there is no mean"
            return doubt("traps", f"{detail}; ask for a probability within a horizon instead")
        return beyond_the_list(job, "traps")

    yield from job.at_each_level(at)
