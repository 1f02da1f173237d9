"""What jumps and events do to the state, as trees."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from raretail_engine.equations.algebra import Algebra, Term, Vector, over_sites, sum_of, where
from raretail_engine.equations.tree import Node


class Change(NamedTuple):
    target: Node
    amount: Node
    replaces: bool = False  # Otherwise it is added.


def _scattered(algebra: Algebra, target: Node, amount: Term, sites: int | None) -> Iterator[tuple[int, Term]]:
    """What each variable gains when each of `sites` adds the amount to its target. Beyond a fixed edge it is lost."""
    if target.op == "where":
        test, inside, outside = target.args
        amount = algebra.named(amount)
        yield from _scattered(algebra, inside, where(Term(test), amount, 0), sites)
        yield from _scattered(algebra, outside, where(Term(test), 0, amount), sites)
    elif target.op == "state" and target.size:
        yield target.index, algebra.shifted(amount, -int(target.number))
    elif target.op == "state":
        total = over_sites(amount, sites)
        size = algebra.sizes[target.index]
        yield target.index, where(Term(Node("i", size=size)) == target.number, total, 0) if size else total


def changed_state(algebra: Algebra, causes: list[tuple[Node, list[Change]]]) -> Vector:
    """Each list has a node that is 1 where it is made. Of two new values the later wins, and amounts add to it."""
    state = dict(algebra.state)
    gains: dict[int, list[Term]] = defaultdict(list)
    for cause, changes in causes:
        fired = Term(cause)
        for target, amount, replaces in changes:
            # A product is quicker, but the amount of a change that is not made need not be finite.
            gain = fired * amount if amount.op in ("number", "constant") else where(fired, Term(amount), 0)
            marks = _scattered(algebra, target, fired, cause.size)
            for row, term in _scattered(algebra, target, gain, cause.size):
                if replaces:
                    state[row] = algebra.compact(where(next(marks)[1], term, state[row]))
                else:
                    gains[row].append(term)
    return {row: term + sum_of(gains[row]) for row, term in state.items()}
