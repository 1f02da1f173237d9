"""The replicas of one group, pooled into an estimate with its error."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from raretail_engine.spec.method import BruteForce, FixedMethod, Selecting, Splitting, is_ranked

# Below about this many families, intervals were seen to miss the truth too often.
MIN_FAMILIES = 50
# The rank weight cannot collapse unseen, so a few families give it an interval that holds, though a wide one.
RANKED_FAMILIES = 3
FEW_REPLICAS = 8
ENOUGH_REPLICAS = 24
LEAST_SHARE = 0.5
LOG_RARE = -3.0
# A few families of splitting dwarf the rest. At 140, plain intervals held the truth 93 to 95% of the time.
FAMILY_SKEW = 0.6
SCATTER_FACTOR = 1.6
HARMLESS_SCATTER = 0.02
MAX_WIDENING = 3.0
# Stratifying removes the bulk of the variance but not that of extreme draws, which leaves the replicas skewed.
STRATIFIED_SKEW = 4.0
# Plain intervals for importance weights were seen to hold the truth 90% of the time at a shape of 0.4, and 70% at 0.6.
HARMLESS_SHAPE = 0.25
SHAPE_FACTOR = 3.0
NO_MEAN_SHAPE = 1.0
CLEARLY_HIGHER = 1.25  # A factor, beside two standard errors.
LOG_LARGEST = 700.0
NORMAL_QUANTILE = 1.959964  # For 95%.


@dataclass(frozen=True)
class Pooled:
    """An estimate of a positive quantity. `trials` counts the particles behind it."""

    log_mean: float = -math.inf
    relative_error: float | None = None
    families: float = 0.0
    replicas: int = 0
    degrees: int = 0
    trials: int = 0
    is_binomial: bool = False
    widening: float = 1.0
    has_no_mean: bool = False
    needed_families: int = MIN_FAMILIES
    bounds: tuple[float, float] | None = None  # Where it was solved, and not sampled.

    def with_weight_shape(self, shape: float) -> "Pooled":
        """For importance weights whose tail has this Pareto shape."""
        return replace(
            self, widening=1 + SHAPE_FACTOR * max(shape - HARMLESS_SHAPE, 0), has_no_mean=shape >= NO_MEAN_SHAPE
        )

    def excess_over(self, other: "Pooled") -> float:
        """Above 0 if it is clearly the higher, though it may rest on few families."""
        if not self.reached:
            return -math.inf
        noise = math.sqrt(1 / self.families + (other.relative_error or 1.0) ** 2)
        return self.log_mean - other.log_mean - math.log(CLEARLY_HIGHER) - 2 * noise

    @property
    def reached(self) -> bool:
        return self.families > 0

    @property
    def half_width(self) -> float:
        """Of the 95% interval for the logarithm."""
        if self.bounds and self.relative_error:
            return math.log(self.bounds[1] / self.bounds[0]) / 2
        if self.bounds:
            return 0.0
        return min(float(stdtrit(self.degrees, 0.975)) * (self.relative_error or 0.0) * self.widening, LOG_LARGEST)

    @property
    def probability(self) -> float | None:
        """None, never 0, when it is not reached or too small for a float."""
        return 1.0 if self.log_mean > -1e-12 else math.exp(self.log_mean) or None

    @property
    def probability_interval(self) -> tuple[float, float] | None:
        if self.probability is None or self.relative_error is None:
            return None
        if self.bounds:
            return self.bounds
        if self.is_binomial or self.relative_error < 1e-12:
            return _wilson(self.probability, self.relative_error, self.trials)
        low, high = (math.exp(min(self.log_mean + side * self.half_width, 0.0)) for side in (-1, 1))
        return low, high


def _wilson(p: float, relative_error: float, trials: float) -> tuple[float, float]:
    """Keeps its width when every particle passes, where the standard error is zero."""
    if p < 1 and relative_error > 1e-12:
        trials = (1 - p) / (p * relative_error**2)
    spread = NORMAL_QUANTILE**2 / trials
    centre = p + spread / 2
    half = math.sqrt(spread * p * (1 - p) + spread**2 / 4)
    return min((centre - half) / (1 + spread), p), 1.0 if p == 1 else min((centre + half) / (1 + spread), 1.0)


def _widening(estimates: NDArray[np.float64], families: NDArray[np.float64]) -> float:
    """Where replicas scatter widely and each rests on a family or two, their spread misses rare large values.

    That is the mark of a tilt too strong for its particles. Plain intervals were then seen to hold the truth as
    little as half the time, however many families the replicas had together. Replicas that merely miss the
    threshold are no such sign, so they count against it.
    """
    hits = estimates[estimates > 0]
    scatter = hits.var() / hits.mean() ** 2 * len(hits) / len(estimates)
    widening = 1 + SCATTER_FACTOR * scatter / np.average(families, weights=estimates) - HARMLESS_SCATTER
    return float(np.clip(widening, 1, MAX_WIDENING))


def _least_error(replicas: int, families: float, trials: int, log_mean: float) -> float:
    """A few replicas may agree by chance. Stratified noise does make the error less than the families suggest."""
    by_families = math.sqrt(max(1 / families - 1 / trials, 0.0))
    if replicas < FEW_REPLICAS and families < MIN_FAMILIES:
        return by_families
    return LEAST_SHARE * by_families if replicas < ENOUGH_REPLICAS and log_mean < LOG_RARE else 0.0


def _error_by_families(families: float, trials: int) -> float | None:
    """As if the families were independent. RE^2 = (N/F - 1)/(N - 1), for N particles at the start."""
    return math.sqrt(max(round(trials / families - 1, 12), 0.0) / (trials - 1)) if trials > 1 else None


def held_out(tallies: NDArray[np.float64]) -> NDArray[np.float64]:
    """From shape (groups, replicas, 2): each replica's tally in the group whose other replicas have the most families.

    A group that is chosen by the very runs that are reported is too low, since it won by missing its large terms.
    """
    logs, families = np.moveaxis(tallies, 2, 0)
    estimates = np.exp(logs - np.nan_to_num(logs.max(axis=1, keepdims=True), neginf=0))
    sums, squares = (_sums_of_the_others(terms) for terms in (estimates, estimates**2 / np.maximum(families, 1)))
    of_the_others = np.divide(sums**2, squares, out=np.zeros_like(sums), where=squares > 0)
    chosen: NDArray[np.float64] = np.take_along_axis(tallies, of_the_others.argmax(axis=0)[None, :, None], axis=0)[0]
    return chosen


def _sums_of_the_others(terms: NDArray[np.float64]) -> NDArray[np.float64]:
    """Along rows. Subtracting a term from the total would lose the others beside a large one."""
    padded = np.pad(terms, ((0, 0), (1, 1)))
    before: NDArray[np.float64] = np.cumsum(padded, axis=1)[:, :-2]
    after: NDArray[np.float64] = np.cumsum(padded[:, ::-1], axis=1)[:, ::-1][:, 2:]
    return before + after


def pool(tallies: NDArray[np.float64], method: FixedMethod) -> Pooled:
    """From each replica's log estimate and effective families, of shape (replicas, 2)."""
    replicas = len(tallies)
    trials = len(tallies) * method.particles
    if not tallies[:, 1].any():
        return Pooled(replicas=replicas, trials=trials)
    largest = float(tallies[:, 0].max())
    estimates = np.exp(tallies[:, 0] - largest)
    families = float(estimates.sum() ** 2 / np.sum(estimates**2 / np.maximum(tallies[:, 1], 1)))
    log_mean = largest + math.log(estimates.mean())
    error: float | None
    widening = 1.0
    has_replicas = replicas >= ENOUGH_REPLICAS and families >= MIN_FAMILIES if is_ranked(method) else replicas > 1
    if isinstance(method, Selecting) and not has_replicas:
        degrees = max(round(families) - 1, 1)
        error = _error_by_families(families, trials)
    elif isinstance(method, Selecting):
        degrees = replicas - 1
        widening = _widening(estimates, tallies[:, 1])
        widening += STRATIFIED_SKEW / replicas if method.stratified_noise else 0
        error = float(estimates.std(ddof=1) / estimates.mean()) / math.sqrt(replicas)
        error = error and max(error, _least_error(replicas, families, trials, log_mean))
    elif isinstance(method, Splitting) and method.killed_fraction:
        # Families are all but independent where there are many, and then tell the error better than a few runs do.
        has_replicas = replicas >= ENOUGH_REPLICAS
        degrees = replicas - 1 if has_replicas else max(round(families) - 1, 1)
        widening += FAMILY_SKEW / math.sqrt(families)
        error = math.sqrt(max(1 / families - 1 / trials, 0.0))
        error = float(estimates.std(ddof=1) / estimates.mean()) / math.sqrt(replicas) if has_replicas else error
    else:  # The particles are independent, so each is a sample of its own.
        degrees = trials - 1
        error = _error_by_families(families, trials)
    pooled = Pooled(
        log_mean, error, round(families, 6), replicas, degrees, trials, isinstance(method, BruteForce), widening
    )
    return replace(pooled, needed_families=RANKED_FAMILIES) if is_ranked(method) else pooled
