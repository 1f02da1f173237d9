"""After each round: what the step and rounding have done to the estimate, and whether to shorten the step."""

import math

from raretail_engine.equations.schemes.stepping import SCHEMES
from raretail_engine.estimates.checks import compare
from raretail_engine.estimates.evidence import Evidence, best_of
from raretail_engine.estimates.pooling import NORMAL_QUANTILE
from raretail_engine.estimates.twins import Comparison, compare_twins
from raretail_engine.models.problem import Problem
from raretail_engine.planning.accuracy import wording
from raretail_engine.planning.accuracy.pilot import CLOSE, PARTED
from raretail_engine.planning.accuracy.refining import (
    LARGEST_REFINEMENT,
    affordable_refinement,
    is_resolved,
    started_afresh,
    with_a_shorter_step,
)
from raretail_engine.samplers.limits import Limits
from raretail_engine.spec.job import is_frugal
from raretail_engine.spec.method import Auto, Symmetric
from raretail_engine.storage.plan import Accuracy, Bias, Plan, TwinKind

HAND_SET_TOLERANCE = 0.1  # A bias beyond this spoils a point. For `auto` it is the target error.
FRUGAL_TOLERANCE = 0.4  # About the sampling error of a few hundred trajectories.
# A step that raretail chooses may leave this share of the tolerance; with a hand-set method also no more than this
# share of the sampling error, down to a floor.
ALLOWED_SHARE = 0.25
SAMPLING_SHARE = 0.5
LEAST_ALLOWED = 0.003
EVIDENT = 1.5  # Standard errors.
LOST_TO_ROUNDING = 0.01  # Of a step's change.


def order_of(problem: Problem) -> int:
    """Of the answer. Extremes, bounds and delays are only sure of the first."""
    is_rough = (problem.is_extreme and problem.is_continuous) or problem.stepping.has_bounds or problem.system.memories
    return 1 if is_rough else SCHEMES[problem.system.dynamics.scheme].order


def _comparisons(evidence: Evidence, kind: TwinKind) -> list[Comparison]:
    """At each level, from the group that is surest there."""
    levels = evidence.plan.twin_levels(evidence.sign)
    best = [best_of(estimates)[0] for estimates in evidence.by_threshold([evidence.sign * level for level in levels])]
    found = {group: compare_twins(evidence, group, kind, levels) for group in set(best)}
    return [c for level, group in zip(levels, best, strict=True) for c in found[group] if c.level == level]


def _by_paths(comparisons: list[Comparison], factor: float) -> list[Bias]:
    return [
        Bias(level=c.level, log_ratio=factor * c.path_over_twin.log, error=factor * c.path_over_twin.error)
        for c in comparisons
    ]


def _by_distributions(evidence: Evidence, factor: float) -> list[Bias]:
    biases = []
    levels = evidence.plan.twin_levels(evidence.sign)
    thresholds = [evidence.sign * level for level in levels]
    sides = (evidence.by_threshold(thresholds, role) for role in ("estimate", "half_step_sample"))
    for level, whole, half in zip(levels, *sides, strict=True):
        point = compare(level, best_of(whole)[1], best_of(half)[1], len(levels))
        if point.ratio and point.interval:
            error = math.log(point.interval[1] / point.ratio) / NORMAL_QUANTILE
            log_ratio = math.log(point.ratio)
            biases.append(
                Bias(level=level, log_ratio=factor * log_ratio, error=factor * error, is_evident=point.distorted)
            )
        elif point.distorted:
            biases.append(
                Bias(
                    level=level, log_ratio=math.copysign(1, best_of(whole)[1].families - 0.5), error=1, is_evident=True
                )
            )
    return biases


def tolerance_of(problem: Problem) -> float:
    method = problem.spec.method
    if is_frugal(problem.spec):
        return FRUGAL_TOLERANCE
    return method.target_relative_error if isinstance(method, Auto) else HAND_SET_TOLERANCE


def _refinement(problem: Problem, evidence: Evidence, biases: list[Bias], by_paths: bool) -> float:
    """By how much the step would have to shrink for the bias to be small, and to be measured well."""
    tolerance = tolerance_of(problem)
    estimates = evidence.by_threshold([evidence.sign * bias.level for bias in biases])
    factors = [1.0]
    for bias, estimate in zip(biases, estimates, strict=True):
        sampling = best_of(estimate)[1].relative_error or math.inf
        allowed = ALLOWED_SHARE * tolerance
        if not isinstance(problem.spec.method, Auto):
            allowed = min(allowed, max(SAMPLING_SHARE * sampling, LEAST_ALLOWED))
        if bias.is_evident or (by_paths and abs(bias.log_ratio) - EVIDENT * bias.error > allowed):
            factors.append((abs(bias.log_ratio) / allowed) ** (1 / order_of(problem)))
        if by_paths:
            factors.append(bias.error / (SAMPLING_SHARE * max(tolerance, sampling)))
    return max(factors)


def _rounding(evidence: Evidence, tolerance: float) -> tuple[list[Bias], bool]:
    """Its bias where twins can show it, and whether it spoils the job."""
    gap = evidence.plan.step.gaps.get("rounding")
    comparisons = _comparisons(evidence, "rounding")
    biases = [] if any(c.has_parted for c in comparisons) else _by_paths(comparisons, 1.0)
    if biases:
        return biases, any(abs(bias.log_ratio) - EVIDENT * bias.error > tolerance for bias in biases)
    return [], gap is not None and gap.of_one_step > LOST_TO_ROUNDING and gap.of_outcome > CLOSE


def reviewed(problem: Problem, evidence: Evidence, limits: Limits) -> Plan:
    """The plan with its accuracy brought up to date, or with its estimates to be made again at a shorter step."""
    plan = evidence.plan
    tolerance = tolerance_of(problem)
    accuracy = Accuracy(tolerance=tolerance)
    if "rounding" in problem.twins:
        biases, is_spoiled = _rounding(evidence, tolerance)
        accuracy = accuracy.changed(rounding=biases)
        if is_spoiled:
            return plan.changed(accuracy=wording.of_lost_digits(accuracy, plan.step.gaps.get("rounding")))
    if "step" not in problem.twins:
        return plan.changed(accuracy=accuracy)

    gap = plan.step.gaps.get("step")
    factor = 1 / (1 - 0.5 ** order_of(problem))  # From the difference of two steps to the bias of the longer.
    comparisons = [] if plan.step.compares_distributions else _comparisons(evidence, "step")
    has_parted = any(c.has_parted for c in comparisons)
    methods = [plan.groups[k].method for k in plan.indices("estimate")]
    has_no_twins = any(getattr(method, "clone_noise", 0) or isinstance(method, Symmetric) for method in methods)
    follows_the_dynamics = gap is not None and is_resolved(problem, gap, strictly=problem.is_continuous)
    by_distributions = plan.step.compares_distributions or (has_parted and follows_the_dynamics)
    if has_no_twins and gap is not None and is_resolved(problem, gap):  # A replay leaves out noise and turns.
        by_distributions = True
    plan = plan.changed(step=plan.step.changed(compares_distributions=by_distributions))
    is_too_long = not by_distributions and (
        has_parted or (not comparisons and gap is not None and gap.of_outcome > PARTED)
    )
    # A mode that rings at both steps does not show between them.
    is_too_long |= problem.timescales.unstable_rate(problem.system.dynamics.scheme, problem.dt) is not None
    biases = _by_distributions(evidence, factor) if by_distributions else _by_paths(comparisons, factor)
    needed = LARGEST_REFINEMENT if is_too_long else _refinement(problem, evidence, biases, not by_distributions)

    if problem.is_continuous and needed > 1:
        wanted = min(2 ** math.ceil(math.log2(needed)), LARGEST_REFINEMENT**2)
        if (refinement := affordable_refinement(problem, evidence, limits, wanted)) > 1:
            if plan.step.frontier is not None:  # It may be the step that held the pilots back.
                return started_afresh(problem, plan, problem.dt / refinement, plan.step.retries_left)
            return with_a_shorter_step(plan.changed(accuracy=Accuracy()), problem.dt / refinement)
    if is_too_long:
        return plan.changed(accuracy=wording.of_a_step_too_long(problem, accuracy, gap))
    watching = [
        Bias(level=c.level, log_ratio=c.watched_over_twin.log, error=c.watched_over_twin.error)
        for c in comparisons
        if problem.is_extreme and not problem.is_continuous
    ]
    accuracy = accuracy.changed(
        step=biases, watching=watching, compared="distributions" if by_distributions else "paths"
    )
    return plan.changed(accuracy=wording.of_the_step(problem, accuracy, needed, sum(c.paths for c in comparisons)))
