"""The test that ends a path, and its boundaries, which noise can carry a path over and back between two steps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from raretail_engine.equations.algebra import STEP, Algebra, Term, where
from raretail_engine.equations.schemes.watching import covariance, effects_of_noises
from raretail_engine.equations.tree import Node

TESTS = ("<", "<=", ">", ">=", "==", "!=", "and", "or", "not")
FAR = 1e100  # The margin of a test that has no boundary to approach.


@dataclass(frozen=True)
class Boundary:
    margin: Node  # Above 0 where the test holds.
    variance: Node  # Of the margin's noise over one step.
    pull: Node  # How far that noise moves the observable, for each unit of the margin.


@dataclass(frozen=True)
class Until:
    holds: Node
    boundaries: tuple[Boundary, ...] = ()


def written_out(lets: list[Node] | tuple[Node, ...], node: Node) -> Node:
    while node.op == "let" and lets[node.index].size is None:
        node = lets[node.index]
    return node


def _margin(algebra: Algebra, test: Node) -> Term:
    test = written_out(algebra.lets, test)
    if test.op in ("<", "<=", ">", ">="):
        low, high = test.args if "<" in test.op else test.args[::-1]
        return Term(Term(high) - Term(low))
    if test.op in ("and", "or", "not"):
        margins = [algebra.named(_margin(algebra, arg)) for arg in test.args]
        return Term({"and": np.minimum, "or": np.maximum, "not": np.negative}[test.op](*margins))
    return where(Term(test), FAR, -FAR)


def margins_of(algebra: Algebra, test: Node) -> Iterator[Term]:
    """One for each alternative, since these may be in unlike units."""
    test = written_out(algebra.lets, test)
    if test.op == "or":
        for alternative in test.args:
            yield from margins_of(algebra, alternative)
    else:
        yield algebra.named(_margin(algebra, test))


def watched(algebra: Algebra, test: Node, observable: Node) -> Until:
    on_the_observable = effects_of_noises(algebra, observable)
    boundaries = []
    for margin in margins_of(algebra, test):
        effects = effects_of_noises(algebra, margin.node)
        if not (variance := algebra.named(covariance(effects, effects))).is_zero:
            pull = where(Term(variance > 0), covariance(effects, on_the_observable) / variance, 0)
            boundaries.append(Boundary(margin.node, Term(variance * STEP).node, pull.node))
    return Until(test, tuple(boundaries))
