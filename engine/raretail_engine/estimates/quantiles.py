"""The levels that have given probabilities, and the expected shortfall beyond each."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from raretail_engine.errors import refusal
from raretail_engine.estimates.evidence import Evidence, best_of
from raretail_engine.estimates.pooling import MIN_FAMILIES, Pooled, pool
from raretail_engine.estimates.tails import judged_tail
from raretail_engine.estimates.tallies import level_with, log_weight_beyond
from raretail_engine.estimates.verdict import Verdict, doubt, guards_findings, of_sampling
from raretail_engine.results.estimates import QuantilePoint, Quantiles, TailPoint
from raretail_engine.spec.job import DEFAULT_PROBABILITY, is_first_passage, target_error
from raretail_engine.spec.method import Splitting
from raretail_engine.storage.records import Contributions

BEYOND = 3  # A job also resolves this many times less than its least probability, for the shortfall.
UNSEEN = 3  # Paths that may be expected where none came.
HARMLESS_STOPS = 1e-3  # Of the probability.
PICKANDS_RATIO = 9.0  # Of the probabilities of its three levels.
HEAVIEST_SHAPE = 0.7  # From 1/2 the outcomes beyond a level have no variance, and from 1 no mean.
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


def _may_have_no_mean(whole: Contributions, probability: float) -> bool:
    """By Pickands's estimate of the tail's shape, from three levels at and before that of a rarer probability.

    A weighted sample can have many families beyond a level, and yet miss the far outcomes that decide their mean.
    """
    rarest = min(probability / BEYOND, PICKANDS_RATIO**-2 / 2)
    far, middle, near = (level_with(whole, math.log(rarest * PICKANDS_RATIO**k)) for k in range(3))
    return middle > near and far - middle > (middle - near) * PICKANDS_RATIO**HEAVIEST_SHAPE


def _has_a_shortfall(evidence: Evidence, group: int, excess: Pooled, level: float, probability: float) -> bool:
    whole = joined(evidence, group)
    is_audited = evidence.plan.findings is not None
    if guards_findings(evidence, level, "shortfall") or (is_audited and _may_have_no_mean(whole, probability)):
        return False
    has_enough = excess.families >= SHORTFALL_FAMILIES or not excess.reached
    return has_enough and _is_followed_beyond(evidence, group, whole, probability)


def _as_threshold(evidence: Evidence, value: float) -> float:
    """Outcomes that are `inclusive` are kept one float too high."""
    return evidence.sign * (math.nextafter(value, -math.inf) if evidence.spec.inclusive else value) + 0.0


def _solved_level(evidence: Evidence, probability: float) -> tuple[QuantilePoint, Verdict] | None:
    bounds = evidence.bounds(*evidence.plan.indices("estimate"))
    assert bounds
    level, furthest = bounds.levels_with(probability)
    if not math.isfinite(level):
        return None
    ((point, verdict),) = judged_tail(evidence, [evidence.sign * math.nextafter(level, -math.inf)])
    if bounds.at(level)[1] > probability * (1 + HARMLESS_STOPS):
        verdict = verdict.adding(doubt("sampling", "the listed states do not show that the level is no further"))
    excesses = bounds.excess_over(level) or ()
    shortfalls = sorted(_as_threshold(evidence, level + excess / probability) for excess in excesses)
    fields = {
        "threshold": _as_threshold(evidence, level),
        "interval": sorted(_as_threshold(evidence, end) for end in (level, furthest)) if furthest < math.inf else None,
        "expected_shortfall": sum(shortfalls) / 2 if shortfalls else None,
        "shortfall_interval": shortfalls or None,
        "status": verdict.status,
        "reason": verdict.reason,
        "solved": True,
    }
    return QuantilePoint.model_validate(fields | {"probability": probability, "families": point.families}), verdict


def judged_level(evidence: Evidence, probability: float) -> tuple[QuantilePoint, Verdict]:
    too_few = doubt("sampling", "too few paths went far enough to show the level")
    unreached = Verdict([*guards_findings(evidence, math.inf), too_few], is_reached=False)
    unknown = QuantilePoint(probability=probability, status=unreached.status), unreached
    if evidence.plan.is_solved:
        return _solved_level(evidence, probability) or unknown
    if not (found := _level_of(evidence, probability)):
        return unknown
    group, below = found
    level = math.nextafter(below, math.inf)
    whole = joined(evidence, group)
    ((point, verdict),) = judged_tail(evidence, [evidence.sign * below])
    at_least, beyond = evidence.pooled(group, [evidence.sign * below, evidence.sign * level])
    if not point.probability or not (beyond.reached or at_least.families >= MIN_FAMILIES):
        return unknown
    as_threshold = partial(_as_threshold, evidence)
    excess = _excess(evidence, group, level)
    has_shortfall = _has_a_shortfall(evidence, group, excess, level, probability)
    shortfall = list(
        map(as_threshold, _shortfall(point, at_least, excess, level, probability) if has_shortfall else [])
    )
    if _may_be_commoner(at_least, beyond, probability):
        verdict = verdict.adding(doubt("sampling", "too few paths show that the level is no further"))
    if probability in (evidence.spec.probabilities or []) and point.probability < 1:
        verdict = verdict.adding(of_sampling(at_least, target_error(evidence.spec)))
    fields = {
        "threshold": as_threshold(level),
        "interval": sorted(map(as_threshold, _level_interval(whole, probability, point))) or None,
        "expected_shortfall": shortfall[0] if shortfall else None,
        "shortfall_interval": sorted(shortfall[1:]) or None,
        "status": verdict.status,
        "reason": verdict.reason,
    }
    return QuantilePoint.model_validate(fields | {"probability": probability, "families": point.families}), verdict


def quantiles(evidence: Evidence, probabilities: Sequence[float] | None = None) -> Quantiles:
    if evidence.spec.passage_time:
        raise refusal("passage_time", "this job has mean times, and no probabilities")
    if not (probabilities := probabilities or evidence.spec.probabilities):
        raise refusal("probabilities", "is required, since the job's spec has none")
    if not all(1e-290 <= probability < 1 for probability in probabilities):
        raise refusal("probabilities", "must lie between 1e-290 and 1")
    return Quantiles(points=[judged_level(evidence, probability)[0] for probability in probabilities])
