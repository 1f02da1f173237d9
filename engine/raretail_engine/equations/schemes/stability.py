"""The drift's rates, from its Jacobian: they show stiffness, oscillation and instability before anything runs."""

import numpy as np
from numpy.typing import NDArray

from raretail_engine.equations.interpreter import Array
from raretail_engine.equations.schemes.implicit import MAX_IMPLICIT_ROWS
from raretail_engine.equations.schemes.start import interpreter_at
from raretail_engine.equations.system import System

Rates = NDArray[np.complex128]
# For a larger system, Arnoldi's method finds the outer rates, with at most this many vectors and numbers in them.
KRYLOV_VECTORS = 30
KRYLOV_NUMBERS = 4_000_000
INVARIANT = 1e-10  # What is left of a vector, when the space found so far holds all that the start can reach.


def _jacobian_times(system: System, state: Array, time: float, directions: Array) -> Array:
    """A row for each direction. Where a derivative is not finite, it counts as 0."""
    evaluate = interpreter_at(system, state[:, None], time, directions)
    products = np.zeros_like(directions)
    for equation in system.dynamics.equations:
        if (slopes := evaluate(equation.change)[1]) is not None:
            products[:, equation.row : equation.row + equation.rows] = slopes[:, :, 0]
    return np.nan_to_num(products, posinf=0, neginf=0)


def jacobian(system: System, state: Array, time: float) -> Array:
    return _jacobian_times(system, state, time, np.eye(len(state))).T


def _projected_jacobian(system: System, state: Array, time: float) -> Array:
    count = max(2, min(KRYLOV_VECTORS, KRYLOV_NUMBERS // len(state)))
    start = np.random.default_rng(0).normal(size=len(state))
    basis = [start / np.linalg.norm(start)]
    projected = np.zeros((count + 1, count))
    for k in range(count):
        (vector,) = _jacobian_times(system, state, time, basis[k][None])
        length = np.linalg.norm(vector)
        for j, earlier in enumerate(basis):
            projected[j, k] = (earlier * vector).sum()
            vector -= projected[j, k] * earlier
        projected[k + 1, k] = np.linalg.norm(vector)
        if not projected[k + 1, k] > INVARIANT * length:
            break
        basis.append(vector / projected[k + 1, k])
    return projected[: k + 1, : k + 1]


def rates_at(system: System, state: Array, time: float) -> Rates:
    with np.errstate(all="ignore"):
        matrix = (jacobian if len(state) <= MAX_IMPLICIT_ROWS else _projected_jacobian)(system, state, time)
        return np.linalg.eigvals(np.nan_to_num(matrix, posinf=0, neginf=0)).astype(complex)
