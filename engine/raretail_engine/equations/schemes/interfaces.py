"""Steps across a place where a variable's noise jumps, as between two media.

In units of its noise on each side, the variable is a skew Brownian motion. One that has touched the interface is on the
calmer side the more often, by the ratio of the noises (Lejay, 2006). A plain step misses that, and converges only as
the root of the step.
"""

from collections.abc import Iterator

import numpy as np

from raretail_engine.equations.algebra import STEP, Algebra, Term, sum_of, where
from raretail_engine.equations.calculus import along
from raretail_engine.equations.structure import ORDERINGS, moves_with_the_flow
from raretail_engine.equations.tree import Dynamics, Equation, Node, apply


def interfaces_of(dynamics: Dynamics) -> Iterator[tuple[Equation, Node]]:
    """The comparisons in the noise of each single variable that shares its draws with no other."""
    draws = [noise.draw for equation in dynamics.equations for noise in equation.noises]
    for equation in dynamics.equations:
        if equation.size is None and all(draws.count(noise.draw) == 1 for noise in equation.noises):
            nodes = dict.fromkeys(dynamics.nodes(*(noise.factor for noise in equation.noises)))
            tests = (node for node in nodes if node.op in ORDERINGS and moves_with_the_flow(dynamics, node))
            yield from ((equation, test) for test in tests if equation.variable in dynamics.nodes(test))


def correction_at(algebra: Algebra, equation: Equation, test: Node, noise: Term, uniform: Node) -> Term:
    """What to add to a step whose noise is `noise`."""
    low, high = test.args if "<" in test.op else test.args[::-1]
    margin = algebra.named(Term(Term(high) - low))
    slope = algebra.named(along(algebra, {equation.row: Term(1)})(margin.node))
    side = algebra.named(where(Term(test), 1, -1) * np.sign(slope))
    beyond = algebra.rewriter(lambda node: apply("not", node) if node == test else node)
    here, there = (
        algebra.named(Term(np.sqrt(sum_of([Term(factor * factor) for factor in factors]))))
        for factors in ([Term(n.factor) for n in equation.noises], [beyond(n.factor) for n in equation.noises])
    )
    # Distances from the interface, in units of the noise on this side.
    start = algebra.named(Term(np.abs(margin / slope) / here))
    end = algebra.named(Term(start + side * noise / here))
    stays = algebra.named(Term(end > 0))
    has_touched = where(stays, Term(np.exp(-2 * start * end / STEP)), 1)
    excess = where(stays, here - there, there - here) / (here + there)
    is_turned_back = algebra.named(Term(1 - Term(uniform) < has_touched * excess))
    reached = where(Term(stays != is_turned_back), here, -there) * np.abs(end)
    return where(Term((slope != 0) * (here > 0)), side * (reached - here * end), 0)
