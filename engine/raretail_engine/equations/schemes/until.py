"""The test that ends a path, and its boundaries, which noise can carry a path over and back between two steps."""

from collections.abc import Iterator
from dataclasses import dataclass

from raretail_engine.equations.algebra import STEP, Algebra, Term, where
from raretail_engine.equations.schemes.watching import covariance, effects_of_noises
from raretail_engine.equations.tree import Node

TESTS = ("<", "<=", ">", ">=", "==", "!=", "and", "or", "not")


@dataclass(frozen=True)
class Boundary:
    margin: Node  # Above 0 where one comparison holds...
    decides: Node  # ...and not 0 where the whole test then does.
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


def margins_of(algebra: Algebra, test: Node, sign: int = 1) -> Iterator[tuple[Term, Term]]:
    """For each comparison: how far it is into holding, and whether the rest of the test lets that decide.

    With a `sign` of -1, of the test's opposite.
    """
    test = written_out(algebra.lets, test)
    if test.op in ("<", "<=", ">", ">="):
        low, high = test.args if "<" in test.op else test.args[::-1]
        yield algebra.named(Term((Term(high) - Term(low)) * sign)), Term(1)
    elif test.op == "not":
        yield from margins_of(algebra, test.args[0], -sign)
    elif test.op in ("and", "or"):
        needs_both = (test.op == "and") == (sign > 0)
        for own, other in (test.args, test.args[::-1]):
            allows = algebra.named(Term(Term(other) != 0 if sign > 0 else Term(other) == 0)) if needs_both else Term(1)
            yield from ((margin, Term(decides * allows)) for margin, decides in margins_of(algebra, own, sign))


def watched(algebra: Algebra, test: Node, observable: Node) -> Until:
    on_the_observable = effects_of_noises(algebra, observable)
    boundaries = []
    for margin, decides in margins_of(algebra, test):
        effects = effects_of_noises(algebra, margin.node)
        if not (variance := algebra.named(covariance(effects, effects))).is_zero:
            pull = where(Term(variance > 0), covariance(effects, on_the_observable) / variance, 0)
            boundaries.append(Boundary(margin.node, decides.node, Term(variance * STEP).node, pull.node))
    return Until(test, tuple(boundaries))
