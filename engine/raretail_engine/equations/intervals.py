"""Bounds on expressions over one step, as trees: interval arithmetic.

Over time they are rigorous. A variable with drift or noise is given a range that it hardly ever leaves.
"""

import math
from dataclasses import replace
from functools import cache, partial, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from raretail_engine.equations.algebra import STEP, Algebra, Term, simplified, sum_of, where
from raretail_engine.equations.functions import REDUCTIONS
from raretail_engine.equations.tables import SUMMARY, place_of
from raretail_engine.equations.tree import Node

DRIFT_MARGIN = 2.0
NOISE_MARGIN = 5.0  # In standard deviations.
INCREASING = (
    *("+", "minimum", "maximum", "exp", "expm1", "exprel", "log", "log1p", "log10", "log2", "sqrt", "cbrt"),
    *("tanh", "sinh", "asin", "atan", "asinh", "acosh", "atanh", "erf", "floor", "ceil", "round", "trunc", "sign"),
    *REDUCTIONS,
)
# The extremes of these lie where each argument is at an end of its range; of those, also where one is zero.
AT_THE_ENDS = ("-", "negative", "*", "/", "<", "<=", ">", ">=", "acos", "erfc")
OR_AT_ZERO = ("abs", "cosh", "hypot", "**", "heaviside", "and", "or", "not")


class UnboundedError(Exception):
    pass


def _applied(op: str, *args: Term | float) -> Term:
    return Term(simplified(op, *(Term(arg).node for arg in args)))


_lesser = partial(_applied, "minimum")
_greater = partial(_applied, "maximum")


class Bounds(NamedTuple):
    low: Term
    high: Term

    @property
    def nearest_zero(self) -> Term:
        return _lesser(_greater(self.low, 0), self.high)


def _least_and_greatest(terms: list[Term]) -> Bounds:
    return Bounds(reduce(_lesser, terms), reduce(_greater, terms))


class Intervals:
    def __init__(self, algebra: Algebra) -> None:
        self.algebra = algebra
        self.flowing = {e.row: e for e in algebra.equations if e.noises or e.change != Node("number")}
        self.of_a_whole = cache(self._of_a_whole)

    def _named(self, bounds: Bounds | None) -> Bounds | None:
        return bounds and Bounds(*map(self.algebra.named, bounds))

    def _of_a_whole(self, op: str, index: int) -> Bounds | None:
        """A let, or a variable."""
        if op == "let":
            return self._named(self._of(self.algebra.lets[index]))
        if (equation := self.flowing.get(index)) is None:
            return None
        variance = sum_of([Term(noise.factor) * noise.factor for noise in equation.noises]) * STEP
        reach = DRIFT_MARGIN * np.abs(Term(equation.change)) * STEP + NOISE_MARGIN * np.sqrt(variance)
        reach = self.algebra.named(reach)
        return self._named(Bounds(Term(equation.variable) - reach, Term(equation.variable) + reach))

    def of(self, node: Node) -> Bounds | None:
        """None for what stays as it is until the next jump."""
        for index in self.algebra.lets_used(node):  # Earliest first, so that recursion stays shallow.
            self.of_a_whole("let", index)
        return self._of(node)

    def _of(self, node: Node) -> Bounds | None:
        if node.op == "t":
            return Bounds(Term(node), Term(node) + STEP)
        if node.op in ("state", "let"):
            whole = self.of_a_whole(node.op, node.index)
            return whole and Bounds(*(self.algebra.seen_from(node, end) for end in whole))
        found = [self._named(self._of(arg)) for arg in node.args]
        if not any(found):
            return None
        fixed = (self.algebra.compact(Term(arg)) for arg in node.args)
        return self._by_rule(node, [bounds or Bounds(term, term) for bounds, term in zip(found, fixed, strict=True)])

    def _at_corners(self, node: Node, args: list[Bounds], with_zero: bool) -> Bounds:
        points = [[a.low] if a.low is a.high else [*a, *[a.nearest_zero] * with_zero] for a in args]
        corners = [_applied(node.op, *corner) for corner in product(*points)]
        return _least_and_greatest(list(map(self.algebra.named, corners)))

    def _around_the_middle(self, node: Node, x: Bounds, limits: Bounds, steepest: Term) -> Bounds:
        middle = self.algebra.named(Term(replace(node, args=(Term((x.low + x.high) * 0.5).node,))))
        reach = (x.high - x.low) * 0.5 * steepest
        return Bounds(_greater(middle - reach, limits.low), _lesser(middle + reach, limits.high))

    def _by_rule(self, node: Node, args: list[Bounds]) -> Bounds:
        op, first, last = node.op, args[0], args[-1]
        if op in INCREASING:
            if op in ("sqrt", "log", "log10", "log2"):
                args = [Bounds(_greater(first.low, 0), first.high)]
            ends = zip(*args, strict=True)
            return Bounds(*(Term(Node(op, tuple(term.node for term in end), node.size)) for end in ends))
        if op in (*AT_THE_ENDS, *OR_AT_ZERO):
            low, high = self._at_corners(node, args, op in OR_AT_ZERO)
            has_a_pole = last.nearest_zero == 0 if op == "/" and last.low is not last.high else Term(0)
            return Bounds(where(has_a_pole, -math.inf, low), where(has_a_pole, math.inf, high))
        if op in ("sin", "cos"):
            return self._around_the_middle(node, first, Bounds(Term(-1), Term(1)), Term(1))
        if op == "interp":
            low, high, steepest = (Term(Node("constant", index=place_of(node, SUMMARY) + k)) for k in range(3))
            return self._around_the_middle(node, first, Bounds(low, high), steepest)
        if op == "where":
            is_true, is_false = first.nearest_zero != 0, (first.low == 0) * (first.high == 0)
            either = Bounds(_lesser(args[1].low, last.low), _greater(args[1].high, last.high))
            choices = zip(args[1], last, either, strict=True)
            return Bounds(*(where(is_true, a, where(is_false, b, both)) for a, b, both in choices))
        if op in ("==", "!="):
            may_meet = (first.low <= last.high) * (last.low <= first.high)
            must_meet = (first.low == last.high) * (last.low == first.high)
            return Bounds(must_meet, may_meet) if op == "==" else Bounds(1 - may_meet, 1 - must_meet)
        if op == "mod" and last.low is last.high:
            is_one_turn = np.floor(first.low / last.low) == np.floor(first.high / last.low)
            low, high = (_applied("mod", end, last.low) for end in first)
            return Bounds(
                where(is_one_turn, low, _lesser(last.low, 0)), where(is_one_turn, high, _greater(last.low, 0))
            )
        if any(leaf.op == "state" and leaf.index in self.flowing for leaf in self._nodes(node)):
            return Bounds(*(self.algebra.as_ring(Term(end), node.size) for end in (-math.inf, math.inf)))
        raise UnboundedError(op)

    def _nodes(self, root: Node) -> list[Node]:
        roots = (root, *(self.algebra.lets[index] for index in self.algebra.lets_used(root)))
        return [node for each in roots for node in each.walk()]
