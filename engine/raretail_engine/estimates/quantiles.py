"""The levels that have given probabilities, and the expected shortfall beyond each."""

import math
from collections.abc import Sequence

import numpy as np

from raretail_engine.errors import refusal
from raretail_engine.estimates.evidence import Evidence, best_of
from raretail_engine.estimates.pooling import MIN_FAMILIES, Pooled, pool
from raretail_engine.estimates.tails import tail
from raretail_engine.estimates.tallies import level_with, total_and_families
from raretail_engine.records import Contributions
from raretail_engine.results.estimates import QuantilePoint, Quantiles
from raretail_engine.spec.job import DEFAULT_PROBABILITY
from raretail_engine.spec.method import Auto

BEYOND = 3  # A job also resolves this many times less than its least probability, for the shortfall.
SHORTFALL_FAMILIES = 20  # With fewer, the mean beyond the level may not even exist.


def joined(evidence: Evidence, group: int) -> Contributions:
    """The group's runs as one, whose weights add up to probabilities."""
    summaries = evidence.summaries(group)
    whole = Contributions.joined(summaries)
    return whole._replace(log_weight=whole.log_weight - math.log(len(summaries)))


def _level_of(evidence: Evidence, probability: float) -> tuple[int, float] | None:
    """Just below the highest value that is reached with this probability, by the group that is surest of it."""
    groups = [group for group in evidence.plan.indices("estimate") if evidence.summaries(group)]
    levels = {group: level_with(joined(evidence, group), math.log(probability)) for group in groups}
    levels = {group: level for group, level in levels.items() if math.isfinite(level)}
    if len(levels) < 2:
        return next(iter(levels.items()), None)
    best, _ = best_of({group: evidence.pooled(group, [evidence.sign * level])[0] for group, level in levels.items()})
    return best, levels[best]


def targets_of(evidence: Evidence) -> list[float]:
    """The thresholds at which a job is to meet its target error."""
    asked = evidence.spec.probabilities
    if evidence.plan.thresholds and not asked:
        return evidence.plan.thresholds
    probabilities = [*sorted(asked, reverse=True), min(asked) / BEYOND] if asked else [DEFAULT_PROBABILITY]
    return [evidence.sign * found[1] for p in probabilities if (found := _level_of(evidence, p))]


def _excess(evidence: Evidence, group: int, level: float) -> Pooled:
    """The mean of how far the outcome goes beyond the level, counting 0 where it does not."""
    tallies = []
    for summary in evidence.summaries(group):
        beyond = summary.take(summary.high > level)
        lengths = beyond.high - (level if beyond.low is None else np.maximum(beyond.low, level))
        tallies.append(total_and_families(beyond.log_weight + np.log(lengths), beyond.family))
    return pool(np.array(tallies), evidence.plan.groups[group].method)


def _point(evidence: Evidence, probability: float) -> QuantilePoint:
    unknown = QuantilePoint(probability=probability, status="not_reached")
    if not (found := _level_of(evidence, probability)):
        return unknown
    group, below = found
    whole = joined(evidence, group)
    (point,) = tail(evidence, [evidence.sign * below]).points
    level = math.nextafter(below, math.inf)
    is_highest = level >= whole.high.max()
    if not point.probability or (is_highest and (point.families or 0) < MIN_FAMILIES):
        return unknown

    def as_threshold(value: float) -> float:
        """Outcomes that are `inclusive` are kept one float too high."""
        return evidence.sign * (math.nextafter(value, -math.inf) if evidence.spec.inclusive else value) + 0.0

    def in_order(*values: float) -> tuple[float, float]:
        low, high = sorted(map(as_threshold, values))
        return low, high

    fields: dict[str, object] = {"threshold": as_threshold(level), "families": point.families}
    excess = _excess(evidence, group, level)
    mean_excess = math.exp(excess.log_mean - math.log(probability))
    if is_highest or excess.families >= SHORTFALL_FAMILIES:
        fields["expected_shortfall"] = as_threshold(level + mean_excess)
    if point.interval and point.interval[0]:
        ends = (level_with(whole, math.log(probability * point.probability / end)) for end in point.interval)
        fields["interval"] = in_order(*(max(math.nextafter(end, math.inf), whole.high.min()) for end in ends))
        # What the step's bias adds to the probability's interval, it adds to this one.
        width = math.log(point.interval[1] / point.probability)
        extra = math.sqrt(max(width**2 - evidence.pooled(group, [point.threshold])[0].half_width ** 2, 0.0))
        reach = math.hypot(excess.half_width, extra) if excess.reached else 0.0
        if "expected_shortfall" in fields:
            fields["shortfall_interval"] = in_order(*(level + mean_excess * math.exp(s * reach) for s in (-1, 1)))
    method = evidence.spec.method
    is_asked = isinstance(method, Auto) and probability in (evidence.spec.probabilities or [])
    target = method.target_relative_error if isinstance(method, Auto) and is_asked else math.inf
    reason = point.reason or ((point.relative_error or 0) > target and f"its error is above the target of {target:g}")
    return unknown.model_copy(update=fields | {"status": "unreliable" if reason else "ok", "reason": reason or None})


def quantiles(evidence: Evidence, probabilities: Sequence[float] | None = None) -> Quantiles:
    if evidence.spec.passage_time:
        raise refusal("passage_time", "this job has mean times, and no probabilities")
    if not (probabilities := probabilities or evidence.spec.probabilities):
        raise refusal("probabilities", "is required, since the job's spec has none")
    if not all(1e-290 <= probability < 1 for probability in probabilities):
        raise refusal("probabilities", "must lie between 1e-290 and 1")
    return Quantiles(points=[_point(evidence, probability) for probability in probabilities])
