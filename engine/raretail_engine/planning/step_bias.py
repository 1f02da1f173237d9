"""Measures the step's bias in three ways: by twins, by runs at half the step, and by runs at longer ones."""

import math
from typing import NamedTuple

from raretail_engine.equations.schemes.stepping import SCHEMES
from raretail_engine.estimates.checks import compare
from raretail_engine.estimates.evidence import Evidence, best_of
from raretail_engine.estimates.passages import direction_of
from raretail_engine.estimates.pooling import NORMAL_QUANTILE
from raretail_engine.estimates.twins import Comparison, compare_twins
from raretail_engine.models.problem import Problem
from raretail_engine.planning.job import Job
from raretail_engine.spec.job import has_few_trajectories
from raretail_engine.spec.method import Selecting, Splitting
from raretail_engine.storage.plan import MOST_TWIN_LEVELS, Bias, Group, TwinKind

USUAL_TOLERANCE = 0.1
FEW_TRAJECTORIES_TOLERANCE = 0.4  # About the sampling error of a few hundred trajectories.
EVIDENT = 1.5  # Standard errors.
HALF_STEP_PART = 7  # Each costs double, so these runs are 2/9 of the whole.
ROUGH_ORDER = 0.5  # The worst that is known for a model which is not smooth.
LOWEST_ORDER = 0.25
CLEAR_DIFFERENCE = 3.0  # Standard errors, for a difference to show an order.


class Measure(NamedTuple):
    biases: list[Bias]
    order: float
    how: str  # The subject of "puts its bias at".


def tolerance_of(problem: Problem) -> float:
    """A bias beyond this spoils a point."""
    if has_few_trajectories(problem.spec):
        return FEW_TRAJECTORIES_TOLERANCE
    return getattr(problem.spec.method, "target_relative_error", USUAL_TOLERANCE)


def is_beyond(bias: Bias, allowed: float) -> bool:
    return abs(bias.log_ratio) - EVIDENT * bias.error > allowed


def known_order(problem: Problem) -> float:
    """Of the answer. Extremes, bounds, delays and events are only sure of the first."""
    if problem.is_rough:
        return ROUGH_ORDER
    is_first = (problem.is_extreme and problem.is_continuous) or problem.stepping.bounds or problem.system.memories
    return (
        1
        if is_first or problem.switches or problem.system.dynamics.has_events
        else SCHEMES[problem.system.dynamics.scheme].order
    )


def twin_comparisons(evidence: Evidence, kind: TwinKind) -> list[Comparison]:
    """At each level, from the group that is surest there."""
    levels = evidence.plan.twin_levels(evidence.sign)
    best = [best_of(estimates)[0] for estimates in evidence.by_threshold([evidence.sign * level for level in levels])]
    found = {group: compare_twins(evidence, group, kind, levels) for group in set(best)}
    return [c for level, group in zip(levels, best, strict=True) for c in found[group] if c.level == level]


def _scaled(bias: Bias, factor: float) -> Bias:
    return bias.changed(log_ratio=factor * bias.log_ratio, error=abs(factor) * bias.error)


def differences_of(comparisons: list[Comparison]) -> list[Bias]:
    return [Bias(level=c.level, log_ratio=c.path_over_twin.log, error=c.path_over_twin.error) for c in comparisons]


def _from_halving(differences: list[Bias], order: float, how: str) -> Measure:
    return Measure([_scaled(difference, 1 / (1 - 0.5**order)) for difference in differences], order, how)


def by_twins(problem: Problem, comparisons: list[Comparison]) -> Measure:
    how = f"Replaying {sum(c.paths for c in comparisons):,} paths at half the step"
    return _from_halving(differences_of(comparisons), known_order(problem), how)


def _differences(job: Job, top: list[int | None], bottom: list[int | None]) -> list[Bias]:
    """The log of what the first groups give over what the second give, at some levels where that can be told."""
    evidence = job.evidence
    levels = job.levels if isinstance(job.method, Splitting) else job.plan.twin_levels(evidence.sign)
    levels = sorted({*levels[:: 1 + len(levels) // (MOST_TWIN_LEVELS + 2)], *levels[-1:]})
    found = []
    for level in levels:
        (group, ours), (_, theirs) = (
            best_of({k: evidence.pooled(k, [evidence.sign * level])[0] for k in side if k is not None})
            for side in (top, bottom)
        )
        point = compare(level, ours, theirs, len(levels))
        if point.ratio and point.interval:
            log_ratio = direction_of(evidence, group) * math.log(point.ratio)
            error = math.log(point.interval[1] / point.ratio) / NORMAL_QUANTILE
            found.append(Bias(level=level, log_ratio=log_ratio, error=error, is_evident=point.distorted))
        elif point.distorted and ours.trials and theirs.trials:  # Only one side got there.
            found.append(Bias(level=level, log_ratio=CLEAR_DIFFERENCE, error=0, is_evident=True))
    return found


def _at_half_the_step(estimate: Group, multiple: int) -> Group:
    """Independent particles have an error bar in any number of runs, so there each run is made smaller."""
    method = estimate.method
    group = estimate.changed(role="half_step_sample", twins=[], fluctuation_paths=[])
    if isinstance(method, Splitting):
        return group
    if isinstance(method, Selecting):
        return group.with_replicas(multiple * max(2, method.replicas // HALF_STEP_PART))
    return group.with_method(
        particles=math.ceil(method.particles / HALF_STEP_PART), replicas=multiple * method.replicas
    )


def by_half_steps(job: Job) -> Measure:
    """While those runs are too few to tell, more are added, up to its own size."""
    estimates = [job.plan.groups[index] for index in job.estimates]
    for multiple in (1, 3, HALF_STEP_PART):
        samples = [job.request(_at_half_the_step(group, multiple)) for group in estimates]
        differences = _differences(job, [*job.estimates], samples)
        is_waiting = any(index is None or job.is_growing(index) for index in [*samples, *job.estimates])
        can_tell = differences and all(difference.is_evident is not None for difference in differences)
        if can_tell or is_waiting or not job.budget.has_a_target:
            break
    how = "Paths cannot be compared one by one here, as in chaos. Comparing distributions with runs at half the step"
    return _from_halving(differences, known_order(job.problem), how)


def _measured_order(near: list[Bias], far: list[Bias], ratio: float) -> float | None:
    """From the differences between three steps that are `ratio` apart, where the further one is clearest."""
    nearer = {bias.level: bias for bias in near}
    clear = [bias for bias in far if bias.level in nearer and abs(bias.log_ratio) > CLEAR_DIFFERENCE * bias.error > 0]
    if not clear:
        return None
    further = max(clear, key=lambda bias: abs(bias.log_ratio) / bias.error)
    at_most = abs(nearer[further.level].log_ratio) + nearer[further.level].error
    return min(max(math.log(abs(further.log_ratio) / at_most, ratio), LOWEST_ORDER), 1.0)


def by_longer_steps(job: Job, multiples: tuple[int, ...]) -> Measure:
    """These runs are cheap, and their bias is many times the estimate's, so their sampling error counts for little."""
    sides: list[list[int | None]] = [[*job.estimates]]
    for multiple in multiples:
        changes = {"role": "coarse_step", "purpose": f"{multiple} times", "coarsening": multiple, "twins": []}
        sides.append([job.request(job.plan.groups[k].changed(**changes, tentative=True)) for k in job.estimates])
    order = min(known_order(job.problem), 1.0)
    how = f"Comparing with runs at {' and '.join(map(str, multiples))} times the step"
    if len(multiples) > 1:
        near, far = (_differences(job, sides[k + 1], sides[k]) for k in range(2))
        measured = _measured_order(near, far, multiples[0])
        order = measured or order
        how += f", which {'converge with' if measured else 'are too alike to show more than'} an order of {order:.2g},"
    differences = _differences(job, sides[-1], sides[0])
    return Measure([_scaled(each, 1 / (multiples[-1] ** order - 1)) for each in differences], order, how)
