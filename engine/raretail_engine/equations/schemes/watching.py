"""What the observable does between two steps, where it is nearly a Brownian bridge."""

from dataclasses import dataclass

from raretail_engine.equations.algebra import STEP, Algebra, Term, over_sites, sum_of
from raretail_engine.equations.calculus import columns, gradient
from raretail_engine.equations.tree import Node


@dataclass(frozen=True)
class Watch:
    variance: Node  # Of the observable's noise over one step.
    noise: Node  # Its noise for the step's draws, over the root of the step.


def watch_of(algebra: Algebra, observable: Node) -> Watch | None:
    """None if no noise moves the observable directly. Then it is smooth, and the step's bias shows what is missed."""
    slopes = gradient(algebra, observable)
    variances = []
    noises = []
    for draw, column in columns(algebra).items():
        terms = [
            slopes[row] * factor if draw.size else over_sites(slopes[row] * factor, algebra.sizes[row])
            for row, factor in column.items()
        ]
        effect = algebra.named(sum_of(terms))
        variances.append(over_sites(effect * effect, draw.size))
        noises.append(over_sites(effect * draw, draw.size))
    variance = sum_of(variances)
    return None if variance.is_zero else Watch(Term(variance * STEP).node, sum_of(noises).node)
