"""Weak order 2 for any noise: dx = a dt + B dW, where B has a column b_k for each noise.

It is the simplified weak Taylor scheme of order 2, with Heun's rule for the drift and differences for the second
derivatives. A vector c of random signs, each times the root of the step h, stands in for the sums over noises, so
the cost does not grow with their square. With y = x + a h:

    x' = x + (a(x) + a(y + B dW)) h / 2 + B dW
         + (B(y + B c) + B(y - B c) - 2 B) dW / 4                        how the noise changes during the step
         + (B'(B dW) dW - h sum_k b_k' b_k) / 2                          Milstein's term
         + (B'(B c) dW - B'(B dW) c) / (2 sqrt 2)                        with the moments of the Levy areas

Where the noises commute, the last line is zero and the signs can all be plus.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from raretail_engine.equations.algebra import STEP, Algebra, Term, Vector, sum_of, where
from raretail_engine.equations.calculus import along, self_advection
from raretail_engine.equations.structure import has_additive_noise, has_separate_noises, has_switches
from raretail_engine.equations.tree import Dynamics, Node

AREA_FACTOR = 1 / math.sqrt(8)


class Increments:
    """The parts of one step that do not depend on how the drift is treated."""

    def __init__(self, algebra: Algebra, dynamics: Dynamics) -> None:
        self.algebra = algebra
        self.dynamics = dynamics
        self.noise_jumps = has_switches(dynamics, dynamics.noise_factors)
        self.has_areas = not (has_separate_noises(dynamics) or self.noise_jumps)
        self.drift = algebra.each_named({e.row: Term(e.change) for e in dynamics.equations})
        self.factors = {factor: algebra.named(Term(factor)) for factor in dynamics.noise_factors}
        self.noise = algebra.each_named(self._applied(self.factors.__getitem__, self._wiener))

    @property
    def uniforms(self) -> int:
        """The rows of uniform draws, with those for the signs."""
        return self.dynamics.uniforms + self.dynamics.step_draws("normal") * self.has_areas

    @staticmethod
    def _wiener(draw: Node) -> Term:
        return Term(Term(draw) * np.sqrt(STEP))

    def _sign(self, draw: Node) -> Term:
        root = Term(np.sqrt(STEP))
        uniform = replace(draw, op="uniform", index=self.dynamics.uniforms + draw.index)
        return where(Term(uniform) < 0.5, -root, root) if self.has_areas else root

    def _applied(self, factor: Callable[[Node], Term], increment: Callable[[Node], Term]) -> Vector:
        """A matrix like B times a vector like dW."""
        return {
            equation.row: sum_of([factor(noise.factor) * increment(noise.draw) for noise in equation.noises])
            for equation in self.dynamics.equations
        }

    def moved(self, *changes: Vector) -> Vector:
        state = self.algebra.state
        return self.algebra.each_named({row: sum((c[row] for c in changes), state[row]) for row in state})

    def drift_change(self, point: Vector) -> Vector:
        """(a(point) - a(x)) h / 2"""
        there = self.algebra.at_the_step_end(point)
        return {e.row: (there(e.change) - self.drift[e.row]) * (STEP * 0.5) for e in self.dynamics.equations}

    def noise_change(self, drifted: Callable[[], Vector]) -> Vector:
        """The last three lines of the scheme. `drifted` gives y - x."""
        algebra = self.algebra
        if self.noise_jumps:  # Differences across a jump mean nothing, so the noise is taken where the step begins.
            return {row: Term(0) for row in self.noise}
        if has_additive_noise(self.dynamics):
            later = algebra.at_the_step_end(algebra.state)
            is_steady = not self.dynamics.depends_on(self.dynamics.noise_factors, "t")
            return self._applied(lambda f: Term(0) if is_steady else (later(f) - self.factors[f]) * 0.5, self._wiener)
        kick = algebra.each_named(self._applied(self.factors.__getitem__, self._sign))
        shift = algebra.each_named(drifted())
        above = algebra.at_the_step_end(self.moved(shift, kick))
        below = algebra.at_the_step_end(self.moved(shift, {row: -term for row, term in kick.items()}))
        area = AREA_FACTOR * self.has_areas

        def by_differences(factor: Node) -> Term:
            return Term(
                above(factor) * (0.25 + area / 2) + below(factor) * (0.25 - area / 2) - self.factors[factor] * 0.5
            )

        during = self._applied(by_differences, self._wiener)
        iterated = self._applied(along(algebra, self.noise), lambda k: self._wiener(k) * 0.5 - self._sign(k) * area)
        mean = self_advection(algebra)
        return {row: during[row] + iterated[row] - mean[row] * (STEP * 0.5) for row in during}


def weak2_step(parts: Increments) -> Vector:
    drifted = parts.algebra.each_named({row: drift * STEP for row, drift in parts.drift.items()})
    euler = parts.moved(drifted, parts.noise)
    of_drift = parts.drift_change(euler)
    of_noise = parts.noise_change(lambda: drifted)
    return {row: euler[row] + (of_drift[row] + of_noise[row]) for row in euler}
