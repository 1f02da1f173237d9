"""Genealogical particle analysis in plain NumPy. Read this first: `particles/loop.py` is the same thing, made fast.

N particles start with weights w = 1/N. For k = 1, ..., n:

    move       x_i ~ M_k(x_i, .)                        the model's own dynamics
    weight     g_i > 0, from the whole population       the expected number of children
    resample   n_i children of i, with E[n_i] = g_i     each at x_i, with the weight w_i / g_i

The last move is not followed by a selection. Since E[n_i] w_i / g_i = w_i, no selection changes the expectation of
sum_i w_i f(x_i). So that sum is an unbiased estimate of E[f(X_n)], whatever g is; g decides only the variance.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Move = Callable[[int, Floats], Floats]  # k, states -> states
Weight = Callable[[int, Floats, Floats], Floats]  # k, states, weights -> expected children
Resample = Callable[[int, Floats], Indices]  # k, expected children -> each child's parent


def genealogical(
    states: Floats, moves: int, move: Move, weight: Weight, resample: Resample
) -> tuple[Floats, Floats, Indices]:
    """The final states, their weights, and the ancestor of each at time 0."""
    weights = np.full(len(states), 1 / len(states))
    families = np.arange(len(states))
    for k in range(1, moves):
        states = move(k, states)
        expected = weight(k, states, weights)
        parents = resample(k, expected)
        states = states[parents]
        weights = weights[parents] / expected[parents]
        families = families[parents]
    return move(moves, states), weights, families


def tilted(potential: Callable[[int, Floats], Floats], particles: int) -> Weight:
    """g_i = N w_i exp(V_i) / sum_j w_j exp(V_j): the children follow the model's law tilted by exp(V)."""

    def weight(k: int, states: Floats, weights: Floats) -> Floats:
        shares = weights * np.exp(potential(k, states))
        return particles * shares / float(shares.sum())

    return weight


def systematic(expected: Floats, uniform: float) -> Indices:
    """Lays the expected numbers end to end from `uniform`, and gives a child for each whole number passed."""
    children = np.diff(np.floor(uniform + np.cumsum(expected)), prepend=0).astype(int)
    return np.repeat(np.arange(len(expected)), children)
