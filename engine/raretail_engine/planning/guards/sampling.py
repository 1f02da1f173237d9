"""Adds rounds of runs until the target or the budget is met. `estimates/verdict.py` judges each point's own sample."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from scipy.special import ndtri_exp

from raretail_engine.estimates.endings import first_cut_level
from raretail_engine.estimates.pooling import MIN_FAMILIES, Pooled
from raretail_engine.estimates.quantiles import targets_of
from raretail_engine.estimates.verdict import of_sampling, too_few
from raretail_engine.models.problem import Problem
from raretail_engine.planning.budget import seconds_per_step
from raretail_engine.planning.job import Job
from raretail_engine.planning.strategies import WANTED_FAMILIES, first_round, wanted_families
from raretail_engine.planning.strategies.plain import is_plain, start_again_plainly
from raretail_engine.results.rows import duration_in_words, threshold_in_words
from raretail_engine.spec.job import target_error
from raretail_engine.spec.method import Auto, Splitting
from raretail_engine.spec.ranks import deepest_tilt
from raretail_engine.storage.plan import Finding

MAX_GROWTH = 3.0
SPARE_GROWTH = 1.05  # So that a round seldom falls just short.
PATIENCE = 4  # What no run reaches is given up once they have cost this many times what the pilots did...
FEWEST_RUNS = 8  # ...and are at least so many.
HOPELESS_SHARE = 0.03  # Of the default budget. That much goes even to a point that cannot meet its target.
AMPLE_PARTICLES = 15_000  # A population so large needs as many families as any estimate, and a smaller one its share.
DEPTH_MARGIN = 0.5  # In standard deviations.
UNSEEN_FAMILIES = 3  # That may be expected where none came.


def applies(problem: Problem) -> bool:
    return True


def _growth_needed(pooled: Pooled, target: float, families: float) -> float:
    """How many times as many runs the point needs. An error bar is itself uncertain, so it must clear the target."""
    if pooled.relative_error is None:
        return MAX_GROWTH
    margin = 1 + 1 / math.sqrt(2 * min(pooled.degrees, pooled.families))
    return max((pooled.relative_error * margin / target) ** 2, families / pooled.families)


def _least_growth(pooled: Pooled, target: float, families: float) -> float:
    """The same at best: its families may have been few by bad luck, and its variance twice too high."""
    by_families = families / (pooled.families + 2 * math.sqrt(pooled.families) + UNSEEN_FAMILIES)
    is_measured = pooled.relative_error and pooled.families >= WANTED_FAMILIES / 10
    return max(by_families, ((pooled.relative_error or 0) / target) ** 2 / 2 if is_measured else 0)


def _own_points(job: Job, index: int) -> dict[float, Pooled]:
    """At the thresholds that this estimate answers for, and that more runs can improve."""
    evidence = job.evidence
    group = job.plan.groups[index]
    first, last = group.level_range or (-math.inf, math.inf)
    if isinstance(group.method, Splitting):
        last = min(last, job.goal, math.nextafter(first_cut_level(evidence, index), -math.inf))
    own = [threshold for threshold in targets_of(evidence) if first <= evidence.sign * threshold <= last]
    return dict(zip(own, evidence.pooled(index, own), strict=True))


def _give_up_the_hopeless(job: Job, index: int, points: dict[float, Pooled]) -> list[Pooled]:
    """The points that the default budget can bring to the target. The cost of the first that it cannot is recorded."""
    spent = job.evidence.steps_of(index)
    method = job.plan.groups[index].method
    wanted = target_error(job.problem.spec), wanted_families(method)
    least = {threshold: spent * _least_growth(pooled, *wanted) for threshold, pooled in points.items()}
    may_give_up = job.budget.is_default and spent >= HOPELESS_SHARE * job.budget.total
    hopeless = [threshold for threshold in points if may_give_up and least[threshold] > job.budget.total]
    if hopeless:
        threshold = min(hopeless, key=least.__getitem__)
        pooled = points[threshold]
        steps = max(spent * _growth_needed(pooled, *wanted) * pooled.reached, least[threshold])
        cost = (
            f"The job stopped early, since the target at {threshold_in_words(threshold)} would take "
            f"{'about' if pooled.reached else 'more than'} {steps:.0e} model steps, or "
            f"{duration_in_words(steps * seconds_per_step(job.problem, method))} of one core. "
            "Set method.max_model_steps to pay that."
        )
        job.record(costs=[cost])
    return [pooled for threshold, pooled in points.items() if threshold not in hopeless]


def _wanted_replicas(job: Job, index: int) -> int:
    evidence = job.evidence
    method = job.plan.groups[index].method
    if not (done := len(evidence.runs[index])):
        return first_round(method)
    points = _give_up_the_hopeless(job, index, _own_points(job, index))
    wanted = target_error(job.problem.spec), wanted_families(method)
    growth = max((_growth_needed(pooled, *wanted) for pooled in points if pooled.reached), default=1.0)
    is_cheap = evidence.steps_of(index) < PATIENCE * evidence.steps_of(*job.plan.indices("pilot"))
    is_patient = is_plain(method) or is_cheap or done < FEWEST_RUNS
    if is_patient and not all(pooled.reached for pooled in points):
        growth = MAX_GROWTH
    return done if growth <= 1 else math.ceil(done * min(SPARE_GROWTH * growth, MAX_GROWTH)) + (done >= FEWEST_RUNS)


def _loses_to_brute_force(job: Job) -> bool:
    """Whether the rarest point is short of families, and plain trajectories would have brought twice as many."""
    (index, *_) = job.estimates
    if is_plain(job.method) or isinstance(job.method, Splitting) or not job.has_runs:
        return False
    (rarest,) = job.evidence.pooled(index, [job.evidence.sign * job.goal])
    looks_ahead = getattr(job.method, "look_ahead", None)
    trajectories = job.evidence.steps_of(index) / job.problem.trajectory_steps if looks_ahead else rarest.trials
    return rarest.families < min(trajectories * (rarest.probability or 0) / 2, MIN_FAMILIES)


def _share_beside_checks(job: Job) -> float:
    """Checks grow with the estimate, so it leaves them their part of each round."""
    estimates = job.evidence.steps_of(*job.estimates)
    checks = job.evidence.steps_of(*range(job.estimates[-1] + 1, len(job.plan.groups)))
    is_checked = bool(getattr(job.method, "clone_noise", 0)) or job.problem.spec.checks.step_bias
    return estimates / (estimates + checks) if estimates else 0.75 if is_checked else 1.0


def _of_one_population(job: Job, level: float) -> Finding | None:
    """Far out, only lucky runs have enough families, and those are too high. So the pilot says how far is too far.

    Its normal forecast overstates the depth of a heavy tail, so the estimate must be deep too.
    """
    evidence = job.evidence
    (pooled,) = evidence.pooled(job.estimates[0], [evidence.sign * level])
    if not pooled.reached:
        return None
    particles = job.method.particles
    deepest = deepest_tilt(particles)
    for pilot in job.plan.indices("pilot"):
        outcomes = evidence.summaries(pilot)[0].high
        is_foreseen = level > outcomes.mean() + deepest * outcomes.std(ddof=1)
        if (
            is_foreseen
            and -ndtri_exp(min(pooled.log_mean, 0)) > deepest - DEPTH_MARGIN
            and pooled.families < MIN_FAMILIES
        ):
            return too_few(f"it lies further out than a population of {particles:,} can follow")
    needed = min(MIN_FAMILIES, MIN_FAMILIES * particles // AMPLE_PARTICLES)
    return of_sampling(replace(pooled, needed_families=needed)) if pooled.families < needed else None


def examine(job: Job) -> Iterable[Finding]:
    least = job.plan.progress.least_replicas
    if not job.budget.has_a_target:
        given = job.problem.spec.method
        replicas = least or 1 if isinstance(given, Auto) else given.replicas
        for index in job.estimates:
            job.put(index, job.plan.groups[index].with_replicas(replicas))
        return job.at_each_level(partial(_of_one_population, job)) if job.budget.auto else []
    if job.may_start_again and _loses_to_brute_force(job):
        start_again_plainly(job, "selection was tried and did worse")
    job.record(costs=[])
    wanted = {index: max(_wanted_replicas(job, index), least) for index in job.estimates}
    for index, replicas in wanted.items():
        job.request(job.plan.groups[index].with_replicas(replicas), _share_beside_checks(job))
    is_met = not job.plan.costs and all(wanted[index] == len(job.evidence.runs[index]) for index in wanted)
    job.record(progress=job.plan.progress.changed(is_target_met=is_met))
    return []
