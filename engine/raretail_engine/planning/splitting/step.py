"""The step's bias, from runs at another step. Paths that branch cannot be replayed beside twins.

In continuous time those runs take a far longer step. They are cheap, their bias is many times the estimate's, and so
their sampling error counts for little. That the bias falls only in proportion to the step is assumed, to be safe.
"""

import math

from raretail_engine.estimates.checks import compare
from raretail_engine.estimates.evidence import Evidence, best_of
from raretail_engine.estimates.passages import direction_of
from raretail_engine.estimates.pooling import NORMAL_QUANTILE
from raretail_engine.estimates.quantiles import targets_of
from raretail_engine.models.problem import Problem
from raretail_engine.planning.accuracy import wording
from raretail_engine.planning.accuracy.refining import LARGEST_REFINEMENT
from raretail_engine.planning.accuracy.review import ALLOWED_SHARE, EVIDENT, order_of, tolerance_of
from raretail_engine.planning.splitting.scouting import COARSENING
from raretail_engine.storage.plan import MOST_TWIN_LEVELS, Accuracy, Bias, Role


def _biases(evidence: Evidence, role: Role, factor: float) -> list[Bias]:
    """`factor` leads from the log of the estimate over the other runs' to its bias."""
    levels = sorted({evidence.sign * threshold for threshold in targets_of(evidence)})
    levels = sorted({*levels[:: 1 + len(levels) // MOST_TWIN_LEVELS], *levels[-1:]})
    thresholds = [evidence.sign * level for level in levels]
    biases = []
    for level, ours, others in zip(
        levels, *(evidence.by_threshold(thresholds, r) for r in ("estimate", role)), strict=True
    ):
        group, own = best_of(ours)
        point = compare(level, own, best_of(others)[1], len(levels))
        if point.ratio and point.interval:
            log_ratio = factor * direction_of(evidence, group) * math.log(point.ratio)
            error = abs(factor) * math.log(point.interval[1] / point.ratio) / NORMAL_QUANTILE
            biases.append(Bias(level=level, log_ratio=log_ratio, error=error, is_evident=point.distorted))
        elif point.distorted:
            biases.append(Bias(level=level, log_ratio=1, error=0, is_evident=True))
    return biases


def accuracy_of(problem: Problem, evidence: Evidence) -> tuple[Accuracy, int]:
    """And by how much a step that raretail chose should be shortened."""
    tolerance = tolerance_of(problem)
    if not problem.spec.checks.step_bias:
        return Accuracy(tolerance=tolerance), 1
    if problem.is_continuous:
        biases = _biases(evidence, "coarse_step", -1 / (COARSENING - 1))
    else:
        biases = _biases(evidence, "half_step_sample", 1 / (1 - 0.5 ** order_of(problem)))
    allowed = ALLOWED_SHARE * tolerance
    excess = max((abs(bias.log_ratio) - EVIDENT * bias.error for bias in biases), default=0.0) / allowed
    accuracy = Accuracy(
        tolerance=tolerance, step=biases, compared="steps" if problem.is_continuous else "distributions"
    )
    refinement = 1 if excess <= 1 or not problem.is_continuous else 2 if excess <= 3 else LARGEST_REFINEMENT
    return wording.of_other_steps(problem, accuracy, excess, COARSENING), refinement
