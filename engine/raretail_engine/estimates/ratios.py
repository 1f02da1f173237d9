"""The ratio of two jobs' probabilities. Jobs with one seed share their random numbers, and so their errors in part."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from raretail_engine.errors import refusal
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.pooling import LOG_LARGEST, Pooled
from raretail_engine.estimates.tails import allowance_for, tail
from raretail_engine.results.estimates import TailPoint
from raretail_engine.results.ratios import Ratio, RatioPoint

ENOUGH_PAIRS = 16  # Of runs. Fewer tell their correlation too poorly, and then families are paired.


class _Shares(NamedTuple):
    """An estimate as a sum of so many independent terms, runs or families. Those that are not listed are 0."""

    numbers: NDArray[np.int64]  # The run's in the upper half, and the family's in the lower.
    shares: NDArray[np.float64]
    terms: int


class _Side(NamedTuple):
    """One job's estimate at one threshold."""

    evidence: Evidence
    point: TailPoint
    group: int
    pooled: Pooled

    @property
    def level(self) -> float:
        return self.evidence.sign * self.point.threshold

    @property
    def replicas(self) -> NDArray[np.int64]:
        return np.array([run.replica for run in self.evidence.runs[self.group]])

    def shares_of_runs(self) -> _Shares:
        logs = self.evidence.tallies(self.group, [self.point.threshold])[:, 0, 0]
        return _shares(self.replicas, 0 * self.replicas, logs, len(logs))

    def shares_of_families(self) -> _Shares:
        runs = self.evidence.sampled(self.group)
        passes = runs.whole.high > self.level
        passes &= True if runs.whole.low is None else runs.whole.low <= self.level
        passing = runs.whole.take(passes)
        families = passing.family.astype(np.int64)
        return _shares(self.replicas[runs.run[passes]], families, passing.log_weight, self.pooled.trials)

    def reach(self, end: int) -> float:
        """From the logarithm of the estimate to that of its interval's lower (0) or upper (1) end."""
        if self.point.interval and self.point.probability and self.point.interval[end]:
            return abs(math.log(self.point.interval[end] / self.point.probability))
        return math.hypot(self.pooled.half_width, allowance_for(self.evidence.plan, self.level))


def _shares(
    runs: NDArray[np.int64], families: NDArray[np.int64], log_weights: NDArray[np.float64], terms: int
) -> _Shares:
    numbers, place = np.unique(runs << 32 | families, return_inverse=True)
    sums = np.bincount(place, np.exp(log_weights - log_weights.max(initial=-np.inf)))
    return _Shares(numbers, sums / sums.sum(), terms)


def _correlation(first: _Shares, second: _Shares, runs: NDArray[np.int64], terms: int) -> float:
    """The two have these runs in common, and so many terms in each."""
    _, in_first, in_second = np.intersect1d(first.numbers, second.numbers, return_indices=True)
    covariance = first.shares[in_first] @ second.shares[in_second] + len(runs) * terms / first.terms / second.terms
    for own, other in ((first, second), (second, first)):
        is_paired = np.isin(own.numbers >> 32, runs) & (own.numbers % 2**32 < terms)
        covariance -= own.shares[is_paired].sum() / other.terms
    variances = [each.shares @ each.shares - 1 / each.terms for each in (first, second)]
    return float(np.clip(covariance / math.sqrt(math.prod(variances)), -1, 1)) if min(variances) > 0 else 0.0


def _shared_part(own: _Side, other: _Side) -> float:
    """What a common seed takes off the square of the interval's reach. Each group has random numbers of its own."""
    is_sampled = not (own.point.solved or other.point.solved)
    if not (is_sampled and (own.evidence.spec.seed, own.group) == (other.evidence.spec.seed, other.group)):
        return 0.0
    runs = np.intersect1d(own.replicas, other.replicas)
    if len(runs) >= ENOUGH_PAIRS:
        correlation = _correlation(own.shares_of_runs(), other.shares_of_runs(), runs, 1)
    else:
        particles = min(side.pooled.trials // len(side.replicas) for side in (own, other))
        correlation = _correlation(own.shares_of_families(), other.shares_of_families(), runs, particles)
    return 2 * correlation * own.pooled.half_width * other.pooled.half_width


def _exp(logarithm: float) -> float:
    return math.exp(min(max(logarithm, -LOG_LARGEST), LOG_LARGEST))


def _point(own: _Side, other: _Side) -> RatioPoint:
    threshold = own.point.threshold
    sides = {"this job": own.point, "the other job": other.point}
    if own.point.log10_probability is None or other.point.log10_probability is None:
        missing = " or ".join(name for name, point in sides.items() if point.log10_probability is None)
        return RatioPoint(threshold=threshold, status="not_reached", reason=f"no path of {missing} got there")
    doubts = [f"in {name}, {point.reason}" for name, point in sides.items() if point.status != "ok"]
    log_ratio = (own.point.log10_probability - other.point.log10_probability) * math.log(10)
    if abs(log_ratio) > LOG_LARGEST:
        reason = f"it is about 1e{log_ratio / math.log(10):.0f}, beyond the range of a float"
        return RatioPoint(threshold=threshold, status="unreliable", reason=reason)
    shared = _shared_part(own, other)
    below, above = (math.sqrt(max(own.reach(end) ** 2 + other.reach(1 - end) ** 2 - shared, 0)) for end in (0, 1))
    has_an_interval = own.pooled.relative_error is not None and other.pooled.relative_error is not None
    return RatioPoint(
        threshold=threshold,
        ratio=_exp(log_ratio),
        interval=(_exp(log_ratio - below), _exp(log_ratio + above)) if has_an_interval else None,
        attributable_fraction=1 - _exp(-log_ratio),
        status="unreliable" if doubts else "ok",
        reason="; ".join(doubts) or None,
    )


def ratio(evidence: Evidence, other: Evidence) -> Ratio:
    """At the first job's thresholds."""
    if evidence.spec.passage_time or other.spec.passage_time:
        raise refusal("to", "a ratio is of two probabilities, and one of these jobs has passage times")
    if evidence.sign != other.sign:
        raise refusal("to", "one of these jobs has an upper tail and the other a lower one")
    thresholds = evidence.thresholds

    def sides_of(job: Evidence) -> list[_Side]:
        pairs = zip(tail(job, thresholds).points, job.reported(thresholds), strict=True)
        return [_Side(job, point, *estimate) for point, estimate in pairs]

    return Ratio(points=list(map(_point, sides_of(evidence), sides_of(other))))
