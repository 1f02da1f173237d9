"""Jumps as trees: the map that applies the one that has fired, and a ceiling on rates that change between jumps."""

from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

from raretail_engine.equations.algebra import Algebra, Term, over_sites, sum_of
from raretail_engine.equations.changes import Change, changed_state
from raretail_engine.equations.intervals import Intervals, UnboundedError
from raretail_engine.equations.tree import Dynamics, Jumps, Node
from raretail_engine.errors import refusal


class Reaction(NamedTuple):
    field: str
    rate: Node
    changes: list[Change]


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
    firsts = accumulate((reaction.rate.rows for reaction in reactions), initial=0)
    fired = [
        Node("fired", size=reaction.rate.size, index=row) for reaction, row in zip(reactions, firsts, strict=False)
    ]
    state = changed_state(algebra, [(node, each.changes) for node, each in zip(fired, reactions, strict=True)])
    landing = tuple(replace(equation, change=state[equation.row].node, noises=()) for equation in dynamics.equations)
    draws = tuple(dynamics.draws_in([change.amount for change in reaction.changes]) for reaction in reactions)
    rates = tuple(reaction.rate for reaction in reactions)
    jumps = Jumps(rates, draws, landing, *_ceiling(algebra, dynamics, reactions))
    return replace(dynamics, lets=tuple(algebra.lets), jumps=jumps)
