"""Compares the estimate with the tunings that were not chosen, and says how far other routes were looked for.

A tuning that misses a route is too low, never too high. So another one's pilot that found far more casts doubt on the
estimate. Fresh runs with its settings then either dismiss the pilot as luck, or take over.
"""

import math
from collections.abc import Iterator
from typing import Literal

from raretail_engine.estimates.checks import compare
from raretail_engine.estimates.pooling import CLEARLY_HIGHER
from raretail_engine.estimates.routes import by_route
from raretail_engine.estimates.verdict import cleared, doubt, unchecked
from raretail_engine.models.problem import Problem
from raretail_engine.planning.first_step import with_twins
from raretail_engine.planning.job import Job
from raretail_engine.planning.strategies import with_boosts
from raretail_engine.planning.strategies.plain import is_plain
from raretail_engine.spec.method import Selecting, Splitting, TiltedGaussian, changes_the_law, routes_of
from raretail_engine.storage.plan import Finding, Group

NOTABLE_SHARE = 0.1  # Of the estimate.
FIRST_RUNS = 4  # Times the pilot's.
GROWTH = 3
CONCLUSIVE_FAMILIES = 25
# Runs for a second opinion end at this many times the estimate's cost, or at so many times their pilot's.
MOST_COST = 3
LEAST_RUNS = 12
# If they have then settled nothing, they are dismissed below the first factor and believed above the second.
AGREEING = 1.5
OVERRULING = 4.0
DISAGREE = "an independent tuning finds a larger probability, so this one may miss a way to the event"


def applies(problem: Problem) -> bool:
    return True


def _excess(job: Job, pilot: int, threshold: float) -> float:
    """Above 0 for a dissent. A pilot without boosts speaks for the ordinary jumps, and is held against those."""
    evidence = job.evidence
    (found,) = evidence.pooled(pilot, [threshold])
    ((index, estimate),) = evidence.reported([threshold])
    is_unboosted = changes_the_law(job.plan.groups[index].method) and not changes_the_law(job.plan.groups[pilot].method)
    could_matter = found.log_mean > estimate.log_mean + math.log(NOTABLE_SHARE) and threshold in job.plan.thresholds
    if is_unboosted and could_matter and job.problem.jump_routes.names and (routes := by_route(evidence, index)):
        estimate = estimate if routes_of(job.method) else routes[0][job.plan.thresholds.index(threshold)]
    return found.excess_over(estimate)


def _with_its_settings(job: Job, pilot: int) -> Group:
    """A pilot that was to be learned from left jumps as they are. Its further runs must not be blind to rare ones."""
    estimate = job.plan.groups[job.estimates[0]]
    method = job.plan.groups[pilot].method
    if isinstance(method, Splitting) and isinstance(estimate.method, Splitting):
        estimate = estimate.changed(level_range=None) if estimate.method.tilt else estimate
        return estimate.with_method(
            features=method.features, coefficients=method.coefficients, score=method.score, tilt=None
        )
    group = Group(role="estimate", method=method, rule_index=0 if isinstance(method, Selecting) else None)
    return with_boosts(job, group) if isinstance(method, Selecting) else group


def _opinion_of(job: Job, pilot: int) -> Group:
    lead_in = job.plan.groups[job.estimates[0]].lead_in
    return _with_its_settings(job, pilot).changed(role="second_opinion", purpose=f"as group {pilot}", lead_in=lead_in)


def _dissents(job: Job, pilot: int, thresholds: list[float]) -> list[list[float]]:
    """The excess at each threshold: of the pilot, and of its further runs, which see further than it did."""
    runs = job.find(_opinion_of(job, pilot))
    speakers = [pilot] if runs is None or not job.evidence.summaries(runs) else [pilot, runs]
    excesses = ([_excess(job, speaker, threshold) for threshold in thresholds] for speaker in speakers)
    return [row for row in excesses if max(row, default=0) > 0]


def _hear(job: Job, pilot: int, threshold: float) -> Literal["dismissed", "open", "right"]:
    """An opinion that is higher, but not yet beyond doubt, is not dismissed for that.

    Nor is one that is far lower: its many families are then those of some small route, and it has yet to see the rest.
    """
    evidence = job.evidence
    group = _opinion_of(job, pilot)
    first_runs = FIRST_RUNS * job.plan.groups[pilot].method.replicas
    if (runs := job.request(group.with_replicas(first_runs))) is None or job.is_growing(runs):
        return "open"
    (opinion,) = evidence.pooled(runs, [threshold])
    ((index, estimate),) = evidence.reported([threshold])
    log_ratio = opinion.log_mean - estimate.log_mean if opinion.reached else -math.inf
    if opinion.families >= CONCLUSIVE_FAMILIES and log_ratio > -math.log(OVERRULING):
        if log_ratio <= math.log(CLEARLY_HIGHER):
            return "dismissed"
        if compare(threshold, opinion, estimate, 1).distorted:
            return "right"
    if GROWTH * evidence.steps_of(runs) <= max(
        MOST_COST * evidence.steps_of(index), LEAST_RUNS * evidence.steps_of(pilot)
    ):
        job.request(group.with_replicas(GROWTH * len(evidence.runs[runs])))
        return "open"
    return "dismissed" if log_ratio < math.log(AGREEING) else "right" if log_ratio > math.log(OVERRULING) else "open"


def _take_over(job: Job, pilot: int) -> None:
    """A single score may show selection along several routes to be too low, but would itself lose the other routes."""
    group = with_twins(job.problem, job.plan, _with_its_settings(job, pilot))
    loses_routes = isinstance(job.method, Selecting) and routes_of(job.method) and not routes_of(group.method)
    if job.may_start_again and not loses_routes:
        summary = f"An independent tuning, of the method {group.method.name}, found a way that the first had missed."
        job.start_again([group, *(job.plan.groups[index] for index in job.estimates[1:])], [summary])


def _how_far_it_looked(job: Job, others: int) -> Finding:
    problem = job.problem
    if all(is_plain(job.plan.groups[index].method) for index in job.estimates) or isinstance(
        job.method, TiltedGaussian
    ):
        return cleared("missed_routes", "no path was killed, so each way to the event counts as often as it comes")
    if not problem.traits.has_equations:
        return unchecked(
            "missed_routes", "a model that is not typed as equations cannot be searched for a sudden route"
        )
    if not job.budget.has_a_target:
        cause = "max_trajectories leaves no room for that" if job.budget.auto else "the method auto does that"
        return unchecked("missed_routes", f"no other route to the event was looked for; {cause}")
    if job.plan.has_searched:
        return cleared("missed_routes", "the equations were searched for routes, and particles were sent along each")
    if others:
        return cleared("missed_routes", f"{others} other tuning{'s' * (others > 1)} found no larger probability")
    if problem.has_one_way and problem.is_differential:
        return cleared("missed_routes", "the state is one number, which leaves no room for a second route")
    return unchecked("missed_routes", "these equations cannot be searched for a route that selection does not find")


def examine(job: Job) -> Iterator[Finding]:
    evidence = job.evidence
    levels = job.plan.twin_levels(evidence.sign)
    thresholds = [evidence.sign * level for level in levels]
    yield _how_far_it_looked(job, len(job.plan.alternatives))
    if job.plan.alternatives and not job.has_runs:
        yield doubt("missed_routes", "the job has not yet compared its estimate with other tunings")
        return
    for pilot in job.plan.alternatives:
        dissents = _dissents(job, pilot, thresholds)
        heard = {_hear(job, pilot, thresholds[excesses.index(max(excesses))]) for excesses in dissents}
        if heard <= {"dismissed"}:
            continue
        if "right" in heard:
            _take_over(job, pilot)
        first = min(k for excesses in dissents for k, excess in enumerate(excesses) if excess > 0)
        yield doubt("missed_routes", DISAGREE).changed(above=levels[first - 1] if first else None)
        return
