"""The levels that have given probabilities, and the expected shortfall beyond each."""

import math
from collections.abc import Sequence

import numpy as np

from raretail_engine.errors import refusal
from raretail_engine.estimates.evidence import Evidence, best_of
from raretail_engine.estimates.pooling import MIN_FAMILIES, Pooled, pool
from raretail_engine.estimates.tails import tail
from raretail_engine.estimates.tallies import level_with, log_weight_beyond
from raretail_engine.results.estimates import QuantilePoint, Quantiles, TailPoint
from raretail_engine.spec.job import DEFAULT_PROBABILITY, is_first_passage, target_error
from raretail_engine.spec.method import Splitting
from raretail_engine.storage.records import Contributions

BEYOND = 3  # A job also resolves this many times less than its least probability, for the shortfall.
UNSEEN = 3  # Paths that may be expected where none came.
HARMLESS_STOPS = 1e-3  # Of the probability.
SHORTFALL_FAMILIES = 20  # With fewer, the mean beyond the level may not even exist.


def joined(evidence: Evidence, group: int) -> Contributions:
    """The group's runs as one, whose weights add up to probabilities."""
    runs = evidence.sampled(group)
    return runs.whole._replace(log_weight=runs.whole.log_weight - math.log(runs.count))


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
    runs = evidence.sampled(group)
    beyond = runs.beyond(level)
    high, log_weight, _, low = runs.whole
    lengths = high[beyond] - (level if low is None else np.maximum(low[beyond], level))
    return pool(runs.tallies(beyond, log_weight[beyond] + np.log(lengths)), evidence.plan.groups[group].method)


def _is_followed_beyond(evidence: Evidence, group: int, whole: Contributions, probability: float) -> bool:
    """Whether the paths beyond a level went on to their own ends, as a mean of them needs."""
    runs = evidence.part(group, "paths") if isinstance(evidence.plan.groups[group].method, Splitting) else []
    if any(np.isfinite(run["log_cut"]).any() for run in runs):
        return False
    if (last := evidence.plan.followed_to) is None or not is_first_passage(evidence.spec):
        return True
    stopped = log_weight_beyond(whole, math.nextafter(evidence.sign * last, -math.inf))
    return stopped < math.log(HARMLESS_STOPS * probability)


def _may_be_commoner(at_least: Pooled, beyond: Pooled, probability: float) -> bool:
    """Whether so few paths went beyond a level that many sit on, that the next may be the answer."""
    if beyond.families >= beyond.needed_families:
        return False
    if not beyond.reached:
        return at_least.log_mean + math.log(UNSEEN / at_least.families) > math.log(probability)
    return beyond.log_mean + math.log1p(2 / math.sqrt(beyond.families) + 2 / beyond.families) > math.log(probability)


def _level_interval(whole: Contributions, probability: float, point: TailPoint) -> tuple[float, ...]:
    if not (point.probability and point.interval and point.interval[0]):
        return ()
    lowest = float(whole.high[np.isfinite(whole.high)].min())
    logs = (math.log(probability) + math.log(point.probability / end) for end in point.interval)
    return tuple(max(math.nextafter(level_with(whole, log), math.inf), lowest) for log in logs)


def _shortfall(point: TailPoint, at_least: Pooled, excess: Pooled, level: float, probability: float) -> list[float]:
    """And the ends of its interval, to which the step's bias adds what it does to the probability's."""
    mean_excess = math.exp(excess.log_mean - math.log(probability))
    if not (point.interval and point.probability):
        return [level + mean_excess]
    for_the_step = math.sqrt(max(math.log(point.interval[1] / point.probability) ** 2 - at_least.half_width**2, 0.0))
    reach = math.hypot(excess.half_width, for_the_step) if excess.reached else 0.0
    return [level + mean_excess * math.exp(side * reach) for side in (0, -1, 1)]


def _point(evidence: Evidence, probability: float) -> QuantilePoint:
    unknown = QuantilePoint(probability=probability, status="not_reached")
    if not (found := _level_of(evidence, probability)):
        return unknown
    group, below = found
    level = math.nextafter(below, math.inf)
    whole = joined(evidence, group)
    (point,) = tail(evidence, [evidence.sign * below]).points
    at_least, beyond = evidence.pooled(group, [evidence.sign * below, evidence.sign * level])
    if not point.probability or not (beyond.reached or at_least.families >= MIN_FAMILIES):
        return unknown

    def as_threshold(value: float) -> float:
        """Outcomes that are `inclusive` are kept one float too high."""
        return evidence.sign * (math.nextafter(value, -math.inf) if evidence.spec.inclusive else value) + 0.0

    excess = _excess(evidence, group, level)
    has_shortfall = excess.families >= SHORTFALL_FAMILIES or not excess.reached
    has_shortfall = has_shortfall and _is_followed_beyond(evidence, group, whole, probability)
    shortfall = list(
        map(as_threshold, _shortfall(point, at_least, excess, level, probability) if has_shortfall else [])
    )
    is_asked = probability in (evidence.spec.probabilities or [])
    target = target_error(evidence.spec) if is_asked else math.inf
    reasons = (
        point.reason,
        _may_be_commoner(at_least, beyond, probability) and "too few paths show that the level is no further",
        (point.relative_error or 0) > target and f"its error is above the target of {target:g}",
    )
    reason = next((reason for reason in reasons if isinstance(reason, str)), None)
    fields = {
        "threshold": as_threshold(level),
        "interval": sorted(map(as_threshold, _level_interval(whole, probability, point))) or None,
        "expected_shortfall": shortfall[0] if shortfall else None,
        "shortfall_interval": sorted(shortfall[1:]) or None,
        "status": "unreliable" if reason else "ok",
    }
    return QuantilePoint.model_validate(
        fields | {"probability": probability, "families": point.families, "reason": reason}
    )


def quantiles(evidence: Evidence, probabilities: Sequence[float] | None = None) -> Quantiles:
    if evidence.spec.passage_time:
        raise refusal("passage_time", "this job has mean times, and no probabilities")
    if not (probabilities := probabilities or evidence.spec.probabilities):
        raise refusal("probabilities", "is required, since the job's spec has none")
    if not all(1e-290 <= probability < 1 for probability in probabilities):
        raise refusal("probabilities", "must lie between 1e-290 and 1")
    return Quantiles(points=[_point(evidence, probability) for probability in probabilities])
