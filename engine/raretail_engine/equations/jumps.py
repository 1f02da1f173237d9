"""Jumps as trees: the map that applies the one that has fired, and a ceiling on rates that change between jumps."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from raretail_engine.equations.algebra import Algebra, Term, over_sites, sum_of, where
from raretail_engine.equations.intervals import Intervals, UnboundedError
from raretail_engine.equations.tree import Dynamics, Jumps, Node
from raretail_engine.errors import refusal


class Change(NamedTuple):
    target: Node
    amount: Node


class Reaction(NamedTuple):
    field: str
    rate: Node
    changes: list[Change]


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


def _ceiling(algebra: Algebra, dynamics: Dynamics, reactions: list[Reaction]) -> tuple[Node | None, bool]:
    intervals = Intervals(algebra)
    highest = []
    is_steady = True
    for field, rate, _ in reactions:
        try:
            bounds = intervals.of(rate)
        except UnboundedError as error:
            raise refusal(field, f"exact jumps need a bound on the rate, and none is known for {error} of t") from None
        is_steady &= bounds is None
        highest.append(over_sites(bounds.high if bounds else Term(rate), rate.size))
    nodes = dynamics.nodes(*(reaction.rate for reaction in reactions))
    follows_flow = any(node.op == "state" and node.index in intervals.flowing for node in nodes)
    return None if is_steady else sum_of(highest).node, follows_flow


def with_jumps(dynamics: Dynamics, reactions: list[Reaction]) -> Dynamics:
    algebra = Algebra(dynamics)
    gains: dict[int, list[Term]] = defaultdict(list)
    row = 0
    for _, rate, changes in reactions:
        fired = Term(Node("fired", size=rate.size, index=row))
        row += rate.rows
        for target, amount in changes:
            # A product is quicker, but the amount of a jump that has not fired need not be finite.
            gain = fired * amount if amount.op in ("number", "constant") else where(fired, Term(amount), 0)
            for variable, term in _scattered(algebra, target, gain, rate.size):
                gains[variable].append(term)
    landing = tuple(
        replace(equation, change=(Term(equation.variable) + sum_of(gains[equation.row])).node, noises=())
        for equation in dynamics.equations
    )
    draws = tuple(dynamics.draws_in([change.amount for change in reaction.changes]) for reaction in reactions)
    rates = tuple(reaction.rate for reaction in reactions)
    jumps = Jumps(rates, draws, landing, *_ceiling(algebra, dynamics, reactions))
    return replace(dynamics, lets=tuple(algebra.lets), jumps=jumps)
