"""Keeps a variable with square-root noise where the root exists.

A variable has a bound where a root in its noise ends and all of its noise vanishes: 0 for sqrt(x), and also 1 for
sqrt(x*(1 - x)). The equations cannot cross it unless the drift there points outward, but a finite step can. Where
the drift vanishes there too, the bound absorbs.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from raretail_engine.equations.algebra import STEP, Algebra, Term, is_root, sum_of, where
from raretail_engine.equations.interpreter import Array
from raretail_engine.equations.schemes.start import interpreter_at
from raretail_engine.equations.system import System
from raretail_engine.equations.tree import Equation, Node, apply

MAX_PARTS = 60  # Of the roots' arguments, that are searched for zeros.
NEAR = 1e-6  # Of the variable's scale.
VANISHED = 0.1  # Of the noise that near a bound.
DIGITS = 12
# A step's variance over its squared mean distance from a bound: from the first it is near, and from the second it may
# end on the bound.
NEAR_A_BOUND = 0.25
MAY_END = 1.5
_SAMPLES = np.array([-1.0, 0.0, 1.0, 0.37])


@dataclass(frozen=True)
class Bound:
    value: float
    side: int  # 1 if the variable stays above, and -1 if below.
    absorbs: bool


def _along(system: System, state: Array, row: int, values: Array, nodes: list[Node], site: int) -> Array:
    """The nodes at one site, as one number of the state takes these values."""
    states = np.repeat(state[:, None], len(values), axis=1)
    states[row + site] = values
    evaluate = interpreter_at(system, states, 1.0)
    return np.array([np.broadcast_to(evaluate(node)[0][site % node.rows], len(values)) for node in nodes])


def _zeros(system: System, equation: Equation, state: Array, scale: float) -> set[float]:
    """Of those parts of the roots' arguments that are at most quadratic in the variable."""
    dynamics = system.dynamics
    roots = [node for node in dynamics.nodes(*(noise.factor for noise in equation.noises)) if is_root(node)]
    parts = list(islice(dynamics.nodes(*(root.args[0] for root in roots)), MAX_PARTS))
    zeros = set()
    for values in _along(system, state, equation.row, scale * _SAMPLES, parts, 0):
        if not np.isfinite(values).all():
            continue
        powers = np.polyfit(_SAMPLES[:3], values[:3], 2)
        size = np.abs(powers).max()
        if size and abs(np.polyval(powers, _SAMPLES[3]) - values[3]) < 1e-9 * size:
            found = np.roots(np.where(np.abs(powers) > 1e-13 * size, powers, 0))
            zeros |= {float(f"{scale * zero.real:.{DIGITS}g}") for zero in found if not zero.imag}
    return zeros


def _side(noises: Array) -> int:
    """From each noise just below a point, at it, and just above: where the variable lives, or 0 if it is no bound."""
    sizes = np.abs(np.nan_to_num(noises))
    for side, (outside, at, inside) in ((1, sizes.T), (-1, sizes.T[::-1])):
        if ((outside == 0) & (inside > 0)).any() and (at <= VANISHED * inside).all():
            return side
    return 0


def bounds_of(system: System, equation: Equation, initial: Array) -> list[Bound]:
    """A bound must hold at the first and the last site, and for unlike values of the other variables."""
    factors = [noise.factor for noise in equation.noises]
    if not any(map(is_root, system.dynamics.nodes(*factors))) or not np.isfinite(initial).all():
        return []
    start = initial[equation.row]
    scale = abs(start) or 1.0
    others = [np.where(initial == 0, shift, initial * (1 - shift)) for shift in (0.013, 0.029)]
    bounds = []
    for zero in sorted(_zeros(system, equation, others[0], scale)):
        near = zero + NEAR * max(scale, abs(zero)) * np.array([-1, 0, 1])
        sites = (0, equation.rows - 1)
        sides = {_side(_along(system, s, equation.row, near, factors, k)) for s, k in zip(others, sites, strict=True)}
        if len(sides) == 1 and (side := sides.pop()) and side * (start - zero) >= 0:
            # A zero that is not a whole number was rounded, perhaps to the wrong side.
            value = zero if zero.is_integer() else zero + side * abs(zero) * 10.0 ** (2 - DIGITS)
            (drifts,) = np.abs(_along(system, others[0], equation.row, near, [equation.change], 0))
            bounds.append(Bound(value, side, absorbs=bool(drifts[1] <= VANISHED * drifts[1 + side])))
    return bounds


def near_an_absorbing_bound(
    algebra: Algebra, equation: Equation, new: Term, noise: Term, bound: Node, side: int
) -> Term:
    """There the step follows a law that stays within the bound, and has the right mean and variance (Andersen, 2008).

    Cutting a normal step off would add to its mean, and the mean is what decides the chance of escaping the bound.
    """
    mean = algebra.named(Term(side * (Term(equation.variable) + Term(equation.change) * STEP - bound)))
    variance = algebra.named(Term(sum_of([Term(n.factor) * n.factor for n in equation.noises]) * STEP))
    ratio = algebra.named(Term(variance / (mean * mean)))
    draw = algebra.named(Term(side * noise / np.sqrt(variance)))
    offset = algebra.named(Term(np.sqrt(2 / ratio - 1 + np.sqrt(2 / ratio * (2 / ratio - 1)))))
    squared = mean / (1 + offset * offset) * (offset + draw) * (offset + draw)
    log_survival = np.log(2 / (ratio + 1)) - Term(apply("log_normal_cdf", (-draw).node))
    exponential = mean * (ratio + 1) * 0.5 * np.maximum(log_survival, 0)
    matched = Term(bound) + side * where(Term(ratio > MAY_END), exponential, squared)
    return where(Term((ratio > NEAR_A_BOUND) * (mean > 0)), matched, new)


def kept_within(algebra: Algebra, equation: Equation, new: Term, bound: Node, side: int) -> Term:
    """A step that passes the bound ends on it, unless the drift there would have carried it across."""

    def on_the_bound(node: Node) -> Node:
        is_this_site = node.op == "state" and node.index == equation.row and node.size == equation.size
        return bound if is_this_site and not node.number else node

    is_inward = side * algebra.rewriter(on_the_bound)(equation.change) >= 0
    was_within = side * (Term(equation.variable) - bound) >= 0
    new = algebra.named(new)
    return where(is_inward * was_within * (side * (new - bound) < 0), Term(bound), new)
