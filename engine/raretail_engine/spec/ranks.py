"""The mathematics of the `rank` weight: normal scores of a weighted population, and a potential in them."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
# The population is a mixture of tilts at these shares of the full one. The weaker ones keep ordinary paths alive, from
# which an event with a heavy tail may still come late, and they answer for the commoner thresholds.
TILT_SHARES = 1 - ((np.arange(8) + 0.5) / 8) ** 2.5
# So many particles can follow a tilt of so many standard deviations, and each e-fold more a little further.
SOME_PARTICLES = 200
THEIR_DEPTH = 4.0
DEPTH_PER_FOLD = 0.75
LEAST_DEPTH = 3.0


def deepest_tilt(particles: int) -> float:
    return max(THEIR_DEPTH + DEPTH_PER_FOLD * math.log(particles / SOME_PARTICLES), LEAST_DEPTH)


def depth_of(probability: float) -> float:
    """In standard deviations of a normal law."""
    from scipy.special import ndtri

    return float(-ndtri(probability))


class Ranking:
    """Each value's normal score: the point of a standard normal with as much weight above it. Ties share one."""

    def __init__(self, values: Floats, log_weight: Floats) -> None:
        from scipy.special import ndtri_exp

        self.log_weight = log_weight - np.logaddexp.reduce(log_weight)
        order = np.argsort(-values)
        firsts = np.flatnonzero(np.diff(values[order], prepend=np.inf))
        own = np.logaddexp.reduceat(self.log_weight[order], firsts)
        above = np.concatenate([[-np.inf], np.logaddexp.accumulate(own)[:-1]])
        to_the_middle = np.minimum(np.logaddexp(above, own - math.log(2)), -1e-12)
        self.distinct = values[order][firsts][::-1]
        self.of_distinct = -ndtri_exp(to_the_middle)[::-1]
        self.scores: Floats = self.of_distinct[np.searchsorted(self.distinct, values)]

    def score_of(self, value: float) -> float:
        """Beyond the values, along the line from their median through the last of them."""
        median = np.interp(0.0, self.of_distinct, self.distinct)
        if value > self.distinct[-1] > median:
            return float(self.of_distinct[-1] * (value - median) / (self.distinct[-1] - median))
        return float(np.interp(value, self.distinct, self.of_distinct))

    def potential(self, tilt: float) -> Floats:
        """V = log sum_j exp(a_j q) / Z_j, for normal scores q and the mixture's tilts a_j."""
        exponents = np.outer(tilt * TILT_SHARES, self.scores)
        exponents -= np.logaddexp.reduce(exponents + self.log_weight, axis=1, keepdims=True)
        potential: Floats = np.logaddexp.reduce(exponents, axis=0)
        return potential
