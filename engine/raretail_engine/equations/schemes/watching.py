"""What the observable does between two steps, where it is nearly a Brownian bridge."""

from dataclasses import dataclass

from raretail_engine.equations.algebra import STEP, Algebra, Term, over_sites, sum_of
from raretail_engine.equations.calculus import by_the_same_site, columns, gradient
from raretail_engine.equations.tree import Node


@dataclass(frozen=True)
class Watch:
    variance: Node  # Of the observable's noise over one step.
    noise: Node  # Its noise for the step's draws, over the root of the step.


def effects_of_noises(algebra: Algebra, root: Node) -> dict[Node, Term]:
    """By draw: the factor of its dW in the change of the root."""
    slopes = gradient(algebra, root)
    effects = {}
    for draw, column in columns(algebra).items():
        terms = [
            slopes[row] * factor if draw.size else over_sites(slopes[row] * factor, algebra.sizes[row])
            for row, factor in column.items()
        ]
        effects[draw] = algebra.named(sum_of(terms))
    return effects


def effects_at_each_site(algebra: Algebra, ring: Node) -> dict[Node, Term]:
    """Likewise for a ring, as far as the variables of its size move it at their own site."""
    effects = {}
    for draw, column in columns(algebra).items():
        rows = [row for row in column if algebra.sizes[row] == ring.size]
        effects[draw] = algebra.named(sum_of([by_the_same_site(algebra, ring, row) * column[row] for row in rows]))
    return effects


def covariance(a: dict[Node, Term], b: dict[Node, Term]) -> Term:
    """In a unit of time, of two things on which the noises have these effects."""
    return sum_of([over_sites(a[draw] * b[draw], draw.size) for draw in a])


def watch_of(algebra: Algebra, observable: Node) -> Watch | None:
    """None if no noise moves the observable directly. Then it is smooth, and the step's bias shows what is missed."""
    effects = effects_of_noises(algebra, observable)
    variance = covariance(effects, effects)
    noises = [over_sites(effect * draw, draw.size) for draw, effect in effects.items()]
    return None if variance.is_zero else Watch(Term(variance * STEP).node, sum_of(noises).node)
