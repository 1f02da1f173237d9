"""A run's tally at each level: the logarithm of its estimate, and the effective number of its families."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raretail_engine.storage.records import Contributions

LOG_AMPLE = 20.0  # A weight this far above the one that is sought need be no larger.
NEAR_TIE = 1e-12  # Of a level: what rounding may add up to over many steps.


def just_below(level: Any) -> Any:
    return level - NEAR_TIE * np.abs(level)


def total_and_families(log_weight: NDArray[np.float64], family: NDArray[np.int32]) -> tuple[float, float]:
    """The log of the summed weight, and how many families share it: (sum c)^2 / sum c^2."""
    if not len(log_weight):
        return -math.inf, 0.0
    largest = log_weight.max()
    by_family = np.bincount(family, np.exp(log_weight - largest))
    total = by_family.sum()
    return largest + math.log(total), total**2 / np.square(by_family).sum()


def tallies_at(contributions: Contributions, levels: NDArray[np.float64]) -> NDArray[np.float64]:
    """Shape (levels, 2). The contributions are in descending order of `high`."""
    tallies = np.empty((len(levels), 2))
    for row, (level, above) in enumerate(zip(levels, np.searchsorted(-contributions.high, -levels), strict=True)):
        log_weight = contributions.log_weight[:above]
        family = contributions.family[:above]
        if contributions.low is not None:
            first_time = contributions.low[:above] <= level
            log_weight = log_weight[first_time]
            family = family[first_time]
        tallies[row] = total_and_families(log_weight, family)
    return tallies


class Runs:
    """The contributions of many runs, whose tallies are found all at once."""

    def __init__(self, summaries: list[Contributions]) -> None:
        self.whole = Contributions.joined(summaries)
        order = np.argsort(-self.whole.high)
        self.count = len(summaries)
        self.whole = self.whole.take(order)
        self.run = np.repeat(np.arange(self.count), [len(summary.high) for summary in summaries])[order]
        families, self.family = np.unique(self.run << 32 | self.whole.family, return_inverse=True)
        self.run_of_family = families >> 32

    def tallies(self, chosen: slice | NDArray[np.intp], log_weight: NDArray[np.float64]) -> NDArray[np.float64]:
        """Shape (runs, 2), of the chosen contributions with these weights."""
        run = self.run[chosen]
        largest = np.full(self.count, -np.inf)
        np.maximum.at(largest, run, log_weight)
        by_family = np.bincount(self.family[chosen], np.exp(log_weight - largest[run]), len(self.run_of_family))
        total, squares = (np.bincount(self.run_of_family, each, self.count) for each in (by_family, by_family**2))
        return np.column_stack([largest + np.log(np.maximum(total, 1)), total**2 / np.maximum(squares, 1)])

    def beyond(self, level: float) -> slice:
        return slice(int(np.count_nonzero(self.whole.high > level)))

    def at(self, level: float) -> NDArray[np.float64]:
        beyond = self.beyond(level)
        chosen = beyond if self.whole.low is None else np.flatnonzero(self.whole.low[beyond] <= level)
        return self.tallies(chosen, self.whole.log_weight[chosen])


def log_weight_beyond(contributions: Contributions, level: float) -> float:
    is_first = True if contributions.low is None else contributions.low <= level
    passing = (contributions.high > level) & is_first
    return total_and_families(contributions.log_weight[passing], np.zeros(np.count_nonzero(passing), np.int32))[0]


def level_with(contributions: Contributions, log_weight: float) -> float:
    """The highest level that at least this much weight passes, or minus infinity."""
    weights = np.exp(np.minimum(contributions.log_weight - log_weight, LOG_AMPLE))
    edges = contributions.high
    if contributions.low is not None:
        edges = np.concatenate([edges, contributions.low])
        weights = np.concatenate([weights, -weights])
    distinct, edge = np.unique(-edges, return_inverse=True)
    (enough,) = np.nonzero(np.cumsum(np.bincount(edge, weights)) >= 1)
    return float(np.nextafter(-distinct[enough[0]], -np.inf)) if len(enough) else -math.inf
