"""The bounds that a listing of states gives at any level."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from raretail_engine.estimates.pooling import Pooled

MOST_FAMILIES = 1e12  # A solved point has as many as would sample it equally well, up to these.
# A path that leaves the list is taken to wait at most so many times the mean passage time. In the long run, it is taken
# to stay away at most so many times the wait for the slowest jump.
LONGEST_WAIT = 1e6
LONGEST_ABSENCE = 1e3
SEARCHED = 1e-60  # Of such an answer. If no more may be missing, the list counts as a search for a second well.
LEAST_PROBABILITY = 1e-290
HARMLESS_REMAINDER = 1e-4  # Of a shortfall: what may lie beyond the last listed outcome.


@dataclass(frozen=True)
class Bounds:
    """Each row holds from its first level up to its last, and then has the bounds, and the weight that never passes.

    A probability falls with the level and a mean time rises, so a row also bounds the levels on either side of it.
    """

    table: NDArray[np.float64]
    is_timed: bool

    def at(self, level: float) -> tuple[float, float]:
        first, last, low, high, _ = self.table.T
        below, above = first <= level, last > level
        if self.is_timed:
            return float(low[below].max(initial=0)), float(high[above].min(initial=math.inf))
        return float(low[above].max(initial=0)), float(high[below].min(initial=1))

    def never(self, level: float) -> float:
        return float(self.table[self.table[:, 0] <= level, 4].max(initial=0))

    def pooled(self, level: float) -> Pooled:
        low, high = bounds = self.at(level)
        if not LEAST_PROBABILITY < low < math.inf:
            return Pooled(replicas=1, bounds=bounds)
        if high == math.inf:
            return Pooled(math.log(low), None, 1.0, 1, bounds=bounds)
        log_middle = (math.log(low) + math.log(high)) / 2
        error = (high - low) / 2 / math.exp(log_middle)
        return Pooled(log_middle, error, min(error**-2, MOST_FAMILIES), 1, bounds=bounds)

    def is_settled(self, level: float, target: float) -> bool:
        """Also where it is certain that there is no answer, or none that a float can hold."""
        low, high = self.at(level)
        has_none = high < LEAST_PROBABILITY or low == math.inf or self.never(level) > 0
        return has_none or high - low <= 2 * target * low

    def levels_with(self, probability: float) -> tuple[float, float]:
        """The furthest outcome that is surely reached with this probability, and the furthest that may be."""
        first, last, low, high, _ = self.table.T
        surely = float(last[low >= probability].max(initial=-math.inf))
        return surely, float(first[high < probability].min(initial=math.inf))

    def excess_over(self, level: float) -> tuple[float, float] | None:
        """The mean of how far the outcome goes beyond the level, counting 0 where it does not."""
        edges = np.unique(self.table[:, :2])
        edges = edges[(edges >= level) & np.isfinite(edges)]
        if not len(edges):
            return None
        low, high = np.diff(edges) @ np.array([self.at(edge) for edge in edges[:-1]]).reshape(-1, 2)
        beyond = self.at(edges[-1])[1]
        is_whole = beyond < LEAST_PROBABILITY or 0 < beyond * (edges[-1] - level) <= HARMLESS_REMAINDER * low
        return (float(low), float(high)) if is_whole else None
