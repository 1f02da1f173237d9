"""Solves for paths that go on until they leave a set of states, by eliminating the states.

As in the method of Grassmann, Taksar and Heyman, the rate of leaving a state is always found as a sum, and nothing is
subtracted. So tiny numbers keep their digits, however stiff the rates are.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from raretail_engine.equations.interpreter import Array
from raretail_engine.samplers.listing.chain import Indices
from raretail_engine.samplers.listing.effort import Effort, seconds_for

BLOCK = 48
DENSE_SHARE = 0.03  # Of its entries: a matrix with more is quicker in dense blocks.
MOST_DENSE_STATES = 3000
GOLDEN_FRACTION = 0.6180339887


class _Step(NamedTuple):
    """Some states that were eliminated together. The matrices are dense or sparse."""

    gone: Indices
    kept: Indices
    times: Any  # From each of those gone, the time in each of them before the path leaves them.
    inward: Any
    outward: Any


def _times_within(rates: Array, leaving: Array) -> Array:
    """The inverse of diag(total rate) - rates, by Gauss and Jordan."""
    count = len(rates)
    table = np.hstack([rates, leaving[:, None], np.eye(count)])
    for state in range(count):
        table[state] /= table[state, state + 1 : count + 1].sum()
        into = table[:, state].copy()
        into[state] = 0
        table += into[:, None] * table[state]
    return table[:, count + 1 :]


def _unlinked(rates: Any) -> Any:
    """States with no move between them, each with fewer moves than its neighbours, so that few new moves arise."""
    links = (rates + rates.T).tocsr()
    degrees = np.diff(links.indptr)
    order = degrees + np.arange(len(degrees)) * GOLDEN_FRACTION % 1
    least_beside = np.minimum.reduceat(np.append(order[links.indices], np.inf), links.indptr[:-1])
    return (order < least_beside) | (degrees == 0)


class Elimination:
    """`rates` are those between the states, and `leaving` those out of them. Every path must leave in the end."""

    def __init__(self, rates: Any, leaving: Array, effort: Effort) -> None:
        self.steps: list[_Step] = []
        self.effort = effort
        states = np.arange(len(leaving))
        while len(states) > MOST_DENSE_STATES or (len(states) > BLOCK and rates.nnz < DENSE_SHARE * len(states) ** 2):
            states, rates, leaving = self._sparse_step(states, rates, leaving)
        effort.spend(
            seconds_for(calls=5 * len(states), entries=len(states) ** 3 / 3 / BLOCK, products=len(states) ** 3 / 3)
        )
        rates = rates.toarray()
        while len(states):
            states, rates, leaving = self._dense_step(states, rates, leaving)

    def _sparse_step(self, states: Indices, rates: Any, leaving: Array) -> tuple[Indices, Any, Array]:
        self.effort.spend(seconds_for(calls=300, entries=40 * rates.nnz))
        is_gone = _unlinked(rates)
        outward = rates[is_gone][:, ~is_gone]
        from_the_kept = rates[~is_gone]
        inward = from_the_kept[:, is_gone]
        times = sparse.diags_array(1 / (outward.sum(axis=1) + leaving[is_gone])).tocsr()
        self.steps.append(_Step(states[is_gone], states[~is_gone], times, inward, outward))
        rates = (from_the_kept[:, ~is_gone] + inward @ (times @ outward)).tocsr()
        rates.data[rates.indices == np.repeat(np.arange(rates.shape[0]), np.diff(rates.indptr))] = 0
        rates.eliminate_zeros()
        return states[~is_gone], rates, leaving[~is_gone] + inward @ (times @ leaving[is_gone])

    def _dense_step(self, states: Indices, rates: Array, leaving: Array) -> tuple[Indices, Array, Array]:
        """A move from a state to itself changes nothing, and is never read."""
        outward, inward = rates[:BLOCK, BLOCK:], rates[BLOCK:, :BLOCK]
        times = _times_within(rates[:BLOCK, :BLOCK], leaving[:BLOCK] + outward.sum(axis=1))
        self.steps.append(_Step(states[:BLOCK], states[BLOCK:], times, inward, outward))
        rates[BLOCK:, BLOCK:] += inward @ (times @ outward)
        return states[BLOCK:], rates[BLOCK:, BLOCK:], leaving[BLOCK:] + inward @ (times @ leaving[:BLOCK])

    def time_in_each(self, start: Array) -> Array:
        """For paths that begin with these weights."""
        found = start.copy()
        for step in self.steps:
            found[step.kept] += found[step.gone] @ step.times @ step.outward
        for step in reversed(self.steps):
            found[step.gone] = (found[step.gone] + found[step.kept] @ step.inward) @ step.times
        return found

    def chance_of(self, wanted: Array) -> Array:
        """From each state, of leaving by moves that have these rates."""
        found = wanted.copy()
        for step in self.steps:
            found[step.kept] += step.inward @ (step.times @ found[step.gone])
        for step in reversed(self.steps):
            found[step.gone] = step.times @ (found[step.gone] + step.outward @ found[step.kept])
        return found
