"""The trapezoidal rule, made implicit in the drift's linear part: weak order 2, and stable for stiff systems.

With L the Jacobian at the initial state and M = (1 - L h/2)^-1, which is computed once:

    k = M (a h + B dW)
    x' = x + k + M ((a(x + k) - a(x) - L k) h / 2 + the terms of `weak2` for noise that varies)

The order holds for any L. For a linear drift the bracket vanishes, no step is unstable, an oscillation keeps its
energy, and the stationary covariance is exact at any step.
"""

from dataclasses import dataclass

import numpy as np

from raretail_engine.equations.algebra import STEP, Term, Vector, over_sites, sum_of
from raretail_engine.equations.interpreter import Array
from raretail_engine.equations.schemes.weak2 import Increments
from raretail_engine.equations.structure import has_linear_drift
from raretail_engine.equations.tree import Equation, Node

MAX_IMPLICIT_ROWS = 256  # M is dense.


def _rows(equation: Equation) -> slice:
    return slice(equation.row, equation.row + equation.rows)


@dataclass(frozen=True)
class Resolvent:
    """M. Its blocks, one for each pair of variables, lie among the constants from `first` on."""

    equations: tuple[Equation, ...]
    jacobian: Array
    first: int

    def _blocks(self) -> list[tuple[Equation, Equation]]:
        """Those that are not zero: where one variable drives the other, directly or not."""
        reaches = np.eye(len(self.jacobian)) + (self.jacobian != 0)
        for _ in range(len(reaches).bit_length()):
            reaches = np.sign(reaches @ reaches)
        return [(a, b) for a in self.equations for b in self.equations if reaches[_rows(a), _rows(b)].any()]

    def numbers(self, dt: float) -> list[float]:
        matrix = np.linalg.inv(np.eye(len(self.jacobian)) - self.jacobian * dt / 2)
        return [float(number) for a, b in self._blocks() for number in matrix[_rows(a), _rows(b)].ravel()]

    def times(self, parts: Increments, vector: Vector) -> Vector:
        algebra = parts.algebra
        named = {row: algebra.as_ring(term, algebra.sizes[row]) for row, term in vector.items()}
        terms: dict[int, list[Term]] = {row: [] for row in vector}
        index = self.first
        for a, b in self._blocks():
            if a.size and b.size:
                terms[a.row].append(Term(Node("@", (named[b.row].node,), a.size, index)))
            else:
                product = Term(Node("table", size=a.size or b.size, index=index)) * named[b.row]
                terms[a.row].append(over_sites(product, b.size) if b.size else product)
            index += a.rows * b.rows
        return algebra.each_named({row: sum_of(found) for row, found in terms.items()})


def implicit_step(parts: Increments, resolvent: Resolvent) -> Vector:
    drifted = {row: drift * STEP for row, drift in parts.drift.items()}
    first = resolvent.times(parts, {row: drifted[row] + parts.noise[row] for row in drifted})
    trial = parts.moved(first)
    rest = parts.noise_change(lambda: resolvent.times(parts, drifted))
    if not has_linear_drift(parts.dynamics):
        # M L h/2 = M - 1, so L itself is never needed.
        of_drift = parts.drift_change(trial)
        second = resolvent.times(parts, {row: of_drift[row] + rest[row] - first[row] for row in rest})
        return {row: trial[row] + (first[row] + second[row]) for row in trial}
    if all(term.is_zero for term in rest.values()):
        return trial
    return parts.moved(first, resolvent.times(parts, rest))
