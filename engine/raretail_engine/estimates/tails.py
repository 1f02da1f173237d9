"""The tail curve and its errors."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr

from raretail_engine.estimates.evidence import Evidence, best_of
from raretail_engine.estimates.pooling import LOG_LARGEST, NORMAL_QUANTILE, Pooled
from raretail_engine.estimates.verdict import Verdict, verdict_on
from raretail_engine.results.estimates import (
    ErrorPoint,
    Errors,
    RunEstimate,
    Runs,
    Tail,
    TailPoint,
    WeightError,
)
from raretail_engine.spec.job import target_error
from raretail_engine.spec.method import TiltedGaussian
from raretail_engine.spec.rules import Exponential
from raretail_engine.storage.plan import Accuracy, Bias, Plan


def _exp_or_none(logarithm: float) -> float | None:
    return math.exp(logarithm) if logarithm < LOG_LARGEST else None


def target_at(evidence: Evidence, threshold: float) -> float:
    """The error beyond which the point is unreliable. Only the thresholds that were asked for have one."""
    is_asked = threshold in evidence.plan.thresholds and not evidence.spec.probabilities
    return target_error(evidence.spec) if is_asked else math.inf


def _allowance_for_the_step(accuracy: Accuracy, bias: Bias | None) -> float:
    """An error from distributions is mostly the noise of a few runs, and only the bias itself is allowed for."""
    if not bias:
        return 0.0
    return (
        bias.log_ratio
        if accuracy.compared == "distributions"
        else NORMAL_QUANTILE * math.hypot(bias.log_ratio, bias.error)
    )


def allowance_for(plan: Plan, level: float) -> float:
    """What the known biases add, in squares, to the half width of an interval for a logarithm."""
    of_the_step = _allowance_for_the_step(plan.accuracy, plan.accuracy.bias_at(level))
    return math.hypot(of_the_step, NORMAL_QUANTILE * plan.noise_bias_at(level))


def _with_bias(pooled: Pooled, extra: float) -> tuple[float, float] | None:
    """The interval, as for a standard error that has the bias and its own error added in squares."""
    interval = pooled.probability_interval
    if not (extra and interval and pooled.probability and interval[0]):
        return interval
    below, above = (min(math.hypot(math.log(end / pooled.probability), extra), LOG_LARGEST) for end in interval)
    return pooled.probability * math.exp(-below), min(pooled.probability * math.exp(above), 1.0)


def _point(evidence: Evidence, threshold: float, group: int, pooled: Pooled) -> tuple[TailPoint, Verdict]:
    if (certain := evidence.plan.certain) and evidence.sign * threshold < certain[0] and pooled.reached:
        # Weights add up to 1 only on average, so plain trajectories that all passed say it better.
        pooled = Pooled(0.0, 0.0, certain[1], 1, certain[1], certain[1], is_binomial=True)
    if shapes := evidence.plan.weight_shapes:
        pooled = pooled.with_weight_shape(float(np.interp(evidence.sign * threshold, *np.transpose(shapes))))
    verdict = verdict_on(evidence, threshold, pooled, target_at(evidence, threshold))
    if not pooled.reached:
        return TailPoint(threshold=threshold, status=verdict.status), verdict
    point = TailPoint(
        threshold=threshold,
        probability=pooled.probability,
        log10_probability=0.0 if pooled.probability == 1 else pooled.log_mean / math.log(10),
        relative_error=pooled.relative_error,
        interval=_with_bias(pooled, allowance_for(evidence.plan, evidence.sign * threshold)),
        status=verdict.status,
        weight=evidence.plan.groups[group].rule_index,
        families=pooled.families,
        reason=verdict.reason,
        routes=evidence.plan.routes.get(threshold, []),
        solved=bool(pooled.bounds),
    )
    return point, verdict


def judged_tail(evidence: Evidence, thresholds: Sequence[float] | None = None) -> list[tuple[TailPoint, Verdict]]:
    thresholds = evidence.thresholds if thresholds is None else thresholds
    pairs = zip(thresholds, evidence.reported(thresholds), strict=True)
    return [_point(evidence, threshold, *estimate) for threshold, estimate in pairs]


def tail(evidence: Evidence, thresholds: Sequence[float] | None = None) -> Tail:
    if evidence.spec.passage_time:
        return Tail(points=[], notes=evidence.plan.notes)
    points = [point for point, _ in judged_tail(evidence, thresholds)]
    return Tail(points=points, notes=evidence.plan.notes, still_running=evidence.plan.still_running)


def tilted_gaussian_error(level: float, tilt: float) -> float | None:
    """The relative error of one sample of a standard normal, tilted by exp(tilt * x), above `level`."""
    log_second_moment = log_ndtr(-level - tilt) + tilt**2 - 2 * log_ndtr(-level)
    return math.sqrt(max(math.expm1(log_second_moment), 0.0)) if log_second_moment < LOG_LARGEST else None


def _exact_errors(evidence: Evidence, threshold: float) -> list[float | None] | None:
    method = evidence.spec.method
    given = evidence.spec.model.numbers
    if not isinstance(method, TiltedGaussian):
        return None
    level = evidence.sign * (threshold - given["mean"]) / abs(given["sd"])
    tilts = [weight.c * abs(given["sd"]) for weight in method.weights if isinstance(weight, Exponential)]
    errors = [tilted_gaussian_error(level, tilt) for tilt in tilts]
    return [error and error / math.sqrt(method.particles) for error in errors]


def _steps_of_a_plain_path(evidence: Evidence, group: int) -> float:
    spec = evidence.spec
    if not spec.until:
        return round(((spec.horizon or 0) + spec.spin_up) / evidence.dt)
    return sum(float(run["plain_steps"][0]) for run in evidence.part_by_replica(group, "paths", 1).values())


def _error_point(evidence: Evidence, threshold: float, estimates: dict[int, Pooled]) -> ErrorPoint:
    group, best = best_of(estimates)
    brute_force = gain = None
    if best.reached and (steps := _steps_of_a_plain_path(evidence, group)):
        trajectories = evidence.model_steps / steps
        miss = 1 - (best.probability or 0.0)
        log_variance = math.log(miss / trajectories) - best.log_mean if miss else -math.inf
        brute_force = _exp_or_none(log_variance / 2)
        gain = _exp_or_none(log_variance - 2 * math.log(best.relative_error)) if best.relative_error else None
    by_weight = [
        WeightError(
            weight=evidence.plan.groups[group].rule_index,
            probability=pooled.probability,
            relative_error=pooled.relative_error,
            relative_error_per_run=pooled.relative_error and pooled.relative_error * math.sqrt(pooled.replicas),
            families=pooled.families or None,
        )
        for group, pooled in estimates.items()
    ]
    return ErrorPoint(
        threshold=threshold,
        brute_force_relative_error=brute_force,
        gain=gain,
        by_weight=by_weight,
        exact_relative_error_per_run=_exact_errors(evidence, threshold),
    )


def errors(evidence: Evidence, thresholds: Sequence[float] | None = None) -> Errors:
    if evidence.spec.passage_time:
        return Errors(points=[])
    thresholds = thresholds or evidence.thresholds
    pairs = zip(thresholds, evidence.by_threshold(thresholds), strict=True)
    return Errors(points=[_error_point(evidence, threshold, estimates) for threshold, estimates in pairs])


def runs(evidence: Evidence, cursor: str | None = None, limit: int = 100) -> Runs:
    """Each run's own estimates. A cursor is the group and replica of the last run seen."""
    if evidence.spec.passage_time:
        return Runs(runs=[])
    after = tuple(map(int, cursor.split("-"))) if cursor else (-1, -1)
    listed: list[tuple[str, RunEstimate]] = []
    for group in evidence.plan.indices("estimate"):
        if group >= after[0] and len(listed) <= limit:
            estimates = np.exp(np.minimum(evidence.tallies(group, evidence.thresholds)[:, :, 0], LOG_LARGEST))
            weight = evidence.plan.groups[group].rule_index
            later = [
                pair for pair in zip(evidence.runs[group], estimates, strict=True) if (group, pair[0].replica) > after
            ]
            listed += [
                (f"{group}-{run.replica}", RunEstimate(weight=weight, replica=run.replica, probabilities=row.tolist()))
                for run, row in later[: limit + 1]
            ]
    return Runs(runs=[run for _, run in listed[:limit]], next=listed[limit - 1][0] if len(listed) > limit else None)
