"""Solves the master equation over a given time. Both ways only add and multiply numbers that are not negative.

Uniformisation takes a step for each jump that the fastest state would make. Where rates are so stiff that those are too
many, the matrix of a short time is squared again and again instead.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from raretail_engine.equations.interpreter import Array
from raretail_engine.samplers.listing.effort import Effort, seconds_for

TAIL_WIDTHS = 38  # With the steps below, these leave out less than 1e-300 of a Poisson law.
TAIL_STEPS = 250
SUBSTEPS_PER_JUMP = 16
TAYLOR_TERMS = 12
CALLS_PER_STEP = 8  # Drawing paths takes the same steps again, and is counted in.


def most_steps(mean: float) -> int:
    return math.ceil(mean + TAIL_WIDTHS * math.sqrt(mean)) + TAIL_STEPS


def poisson_weights(mean: float) -> Array:
    counts = np.arange(most_steps(mean))
    weights: Array = np.exp(counts * math.log(mean) - mean - gammaln(counts + 1))
    return weights / float(weights.sum())


class Transient:
    """`rates` are between some states, and `leaving` out of them. Steps are always taken if they are that quick."""

    def __init__(self, rates: Any, leaving: Array, time: float, effort: Effort, quick_seconds: float = 0) -> None:
        totals = rates.sum(axis=1) + leaving
        self.effort = effort
        self.time = time
        self.fastest = max(float(totals.max(initial=0)), 1e-3 / time)
        self.leaving = leaving / self.fastest
        self.step = ((rates + sparse.diags_array(self.fastest - totals)) / self.fastest).tocsr()
        count = len(leaving)
        self.mean_steps = self.fastest * time
        self.squarings = math.ceil(math.log2(SUBSTEPS_PER_JUMP * max(self.mean_steps, count, 8)))
        steps = most_steps(self.mean_steps)
        by_steps = seconds_for(calls=steps * CALLS_PER_STEP, entries=steps * (self.step.nnz + 3 * count))
        passes = self.squarings + TAYLOR_TERMS
        by_squares = seconds_for(calls=10 * passes, entries=5 * passes * count**2, products=self.squarings * count**3)
        self.is_stiff = by_squares < by_steps and by_steps > quick_seconds
        self.seconds = by_squares if self.is_stiff else by_steps

    def _by_steps(self, start: Array) -> tuple[Array, Array]:
        weights = poisson_weights(self.mean_steps)
        later = np.append(np.cumsum(weights[::-1])[-2::-1], 0.0)
        forward = self.step.T.tocsr()
        at_the_end, time_in_each = np.zeros((2, len(start)))
        for weight, lasting in zip(weights.tolist(), later.tolist(), strict=True):
            at_the_end += weight * start
            time_in_each += lasting * start
            start = forward @ start
        return at_the_end, time_in_each / self.fastest

    def squared(self, start: Array, squarings: int) -> tuple[Array, Array]:
        """The transition matrix, and the time in each state. Each squaring fewer halves the time that they cover."""
        weights = poisson_weights(self.mean_steps / 2**self.squarings)[: TAYLOR_TERMS + 1]
        later = np.cumsum(weights[::-1])[-2::-1]
        power = np.eye(len(start))
        matrix, lasting = np.zeros((2, *power.shape))
        for term in range(TAYLOR_TERMS):
            matrix += weights[term] * power
            lasting += later[term] * power
            power = self.step @ power
        gone = lasting @ self.leaving
        time_in_each = start @ lasting / self.fastest
        for _ in range(squarings):
            time_in_each += time_in_each @ matrix
            gone += matrix @ gone
            matrix = matrix @ matrix
            totals = matrix.sum(axis=1) + gone  # Each squaring would double the rounding of this 1.
            matrix /= totals[:, None]
            gone /= totals
        return matrix, time_in_each

    def solve(self, start: Array) -> tuple[Array, Array]:
        """The weight in each state at the end, and the time spent in each."""
        self.effort.spend(self.seconds)
        if not self.is_stiff:
            return self._by_steps(start)
        matrix, time_in_each = self.squared(start, self.squarings)
        return start @ matrix, time_in_each
