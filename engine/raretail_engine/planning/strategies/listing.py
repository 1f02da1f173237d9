"""For counts: lists the states that matter, likeliest first, and solves where the others would sample."""

import math

from raretail_engine.equations.tree import DRAWS
from raretail_engine.estimates.bounds import Bounds
from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.pilots import Pilots, grid_between
from raretail_engine.planning.strategies import Candidate
from raretail_engine.samplers.listing.runner import bytes_per_state
from raretail_engine.spec.job import rarest_probability
from raretail_engine.spec.method import Listing
from raretail_engine.storage.plan import Group

MOST_SECONDS = 6.0
MOST_BYTES = 400e6
PATHS = 400
TIME_SHARE = 0.5  # Of `max_seconds`.
LEVEL_MARGIN = 1e-3  # What may be missing, as a share of the least probability that a job without thresholds needs.


def applies(job: Job) -> bool:
    """The moves out of each state must be few, and the same at all times."""
    problem = job.problem
    spec = problem.spec
    auto = job.budget.auto
    if not (auto and problem.traits.has_jumps) or auto.max_states == 0 or spec.checks.time_step:
        return False
    dynamics = problem.system.dynamics
    is_random = dynamics.depends_on([*dynamics.jump_roots, *(e.initial for e in dynamics.equations)], *DRAWS)
    is_timeless = problem.is_timeless and not problem.depends_on_time
    return (
        is_timeless
        and not (dynamics.flows or dynamics.has_events or is_random or problem.accumulates)
        and spec.precision == "float64"
    )


def _group(job: Job) -> Group:
    auto = job.budget.auto
    assert auto
    fitting = min(MOST_BYTES if auto.max_states is None else math.inf, job.limits.max_run_bytes)
    states = min(fitting / bytes_per_state(job.problem), auto.max_states or math.inf, job.budget.total)
    seconds = min(
        MOST_SECONDS * max(states * bytes_per_state(job.problem) / MOST_BYTES, 1),
        TIME_SHARE * (auto.max_seconds or math.inf),
    )
    method = Listing(particles=PATHS, replicas=1, max_states=max(int(states), 1), max_seconds=seconds)
    return Group(role="listing", method=method)


def _own_thresholds(job: Job, bounds: Bounds) -> list[float] | None:
    """From the median down to the rarest probability, if the bounds show that far."""
    rarest = rarest_probability(job.problem.spec)
    (median, _), (last, _) = bounds.levels_with(0.5), bounds.levels_with(rarest)
    low, high = bounds.at(last)
    is_known = math.isfinite(median) and high - low <= LEVEL_MARGIN * rarest
    return grid_between(job.evidence, median, last) if is_known else None


def propose(pilots: Pilots, earlier: list[Candidate]) -> Candidate | None:
    job = pilots.job
    auto = job.budget.auto
    assert auto
    index = job.pilot("the listing", lambda: _group(job), role="listing")
    if index is None or not (bounds := job.evidence.bounds(index)):
        return None
    thresholds = job.plan.thresholds or _own_thresholds(job, bounds)
    asked = job.levels if job.problem.spec.thresholds else []
    if not (thresholds and all(bounds.is_settled(level, auto.target_relative_error) for level in asked)):
        return None
    job.put(
        index, job.plan.groups[index].changed(role="estimate")
    )  # Nothing in it is random, so it need not be redone.
    summary = f"The master equation was solved on the {job.evidence.steps_of(index):,} likeliest states."
    return Candidate([], [summary], cost=0, is_decisive=True, thresholds=thresholds)
