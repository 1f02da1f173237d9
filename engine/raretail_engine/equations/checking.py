"""Syntax to a checked tree: names, shapes and constants. `calls.py` and `indexing.py` do their parts of it."""

import ast
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce

import numpy as np

from raretail_engine.equations import calls, indexing
from raretail_engine.equations.functions import OPERATIONS, REDUCTIONS
from raretail_engine.equations.indexing import Viewpoint
from raretail_engine.equations.scope import KNOWN, Scope
from raretail_engine.equations.sites import Extent, coordinate
from raretail_engine.equations.syntax import MAX_DEPTH, Syntax
from raretail_engine.equations.tree import DRAWS, Node, apply
from raretail_engine.equations.words import CALLABLE, about_a_name, without_prefix
from raretail_engine.errors import SpecError

MAX_NODES = 5000
MAX_FOLDED_NUMBERS = 5_000_000
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.Mod: "mod"}
_TESTS: dict[type, str] = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_NUMBERS = {"pi": math.pi, "π": math.pi, "e": math.e}
SINGLE = Extent()


def check(scope: Scope, syntax: Syntax, extent: Extent = SINGLE) -> Node:
    """The tree of an expression. Draws, `i` and `j` take this extent, unless a ring beside them says otherwise."""
    checker = Checker(syntax, scope)
    node = checker.visit(syntax.root)
    return checker.settle(node, Extent.of(node) if node.size else extent)


class Checker:
    def __init__(self, syntax: Syntax, scope: Scope) -> None:
        self.syntax = syntax
        self.scope = scope
        self.viewpoint = Viewpoint()
        self.depth = 0
        self.visits = 0

    def fault(self, at: ast.expr, message: str) -> SpecError:
        return self.syntax.fault(at, message)

    @contextmanager
    def looking(self, viewpoint: Viewpoint, syntax: Syntax | None = None) -> Iterator[None]:
        before = self.viewpoint, self.syntax
        self.viewpoint = viewpoint
        self.syntax = syntax or self.syntax
        yield
        self.viewpoint, self.syntax = before

    def visit(self, node: ast.expr) -> Node:
        self.depth += 1
        self.visits += 1
        if self.depth > MAX_DEPTH or self.visits > MAX_NODES:
            raise self.fault(node, "written out for each neighbour or delay, this let is too long or too deep")
        checked = self._visit(node)
        self.depth -= 1
        return checked

    def _visit(self, node: ast.expr) -> Node:
        match node:
            case ast.Name():
                leaf = self.syntax.leaves[node.id]
                return indexing.whole(self, leaf, node) if isinstance(leaf, str) else Node("number", number=leaf)
            case ast.BinOp(op=ast.MatMult()):
                return calls.matrix_product(self, node)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self.combine(node, _OPERATORS[type(op)], self.visit(left), self.visit(right))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.visit(operand)
            case ast.UnaryOp(op, operand):
                return self.combine(node, "not" if isinstance(op, ast.Not) else "negative", self.visit(operand))
            case ast.BoolOp(op, values):
                return self.chain(node, "and" if isinstance(op, ast.And) else "or", [self.visit(v) for v in values])
            case ast.Compare(left, ops, rest):
                sides = [self.visit(side) for side in (left, *rest)]
                if len(sides) > 3 or any(side.uses(*DRAWS, "and") for side in sides[1:-1]):
                    raise self.fault(node, "write this as separate comparisons joined by 'and'")
                tests = [self.combine(node, _TESTS[type(op)], *sides[k : k + 2]) for k, op in enumerate(ops)]
                return self.chain(node, "and", tests)
            case ast.Call():
                return calls.call(self, node)
            case ast.Subscript():
                return indexing.subscript(self, node)
            case ast.List():
                raise self.fault(node, "a list goes under model.parameters, and is used by its name")
        hint = "; decimals are written with a point" if isinstance(node, ast.Tuple) else ""
        raise self.fault(node, f"this is not part of the equation language{hint}")

    def lookup(self, name: str, at: ast.expr) -> Node:
        if name in self.scope.names:
            return self.scope.names[name]
        if without_prefix(name) in _NUMBERS:
            return Node("number", number=_NUMBERS[without_prefix(name)])
        if name in CALLABLE:
            raise self.fault(at, f"{name} is a function; write {name}(...), or define a parameter of this name")
        raise self.fault(at, about_a_name(name, self.scope.own_names))

    def chain(self, at: ast.expr, op: str, operands: list[Node]) -> Node:
        if len(operands) > 20:
            raise self.fault(at, f"more than 20 are joined by '{op}'; name some of them under let")
        return reduce(lambda left, right: self.combine(at, op, left, right), operands)

    def same_extent(self, at: ast.expr, *args: Node) -> Extent:
        first, *others = sorted({Extent.of(arg) for arg in args if arg.size}) or [SINGLE]
        if others:
            hint = "a matrix times a ring is A @ x" if first.columns or others[0].columns else "reduce one with sum"
            raise self.fault(at, f"{first} and {others[0]} sites cannot be combined; {hint}")
        return first

    def known(self, at: ast.expr, values: np.ndarray | float) -> Node:
        if np.size(values) > 1 and sum(array.size for array in self.scope.arrays) > MAX_FOLDED_NUMBERS:
            raise self.fault(at, f"working out the lists takes more than {MAX_FOLDED_NUMBERS:,} numbers")
        return self.scope.known(values)

    def combine(self, at: ast.expr, op: str, *args: Node) -> Node:
        self.same_extent(at, *args)
        if not all(arg.op in KNOWN for arg in args):
            return apply(op, *args)
        with np.errstate(all="ignore"):  # In floating point, 9**9**9 is an instant overflow and no long computation.
            value = OPERATIONS[op].numpy(*map(self.scope.value_of, args))
        if any(arg.op != "number" for arg in args):
            return self.known(at, value)  # Perhaps not finite, but a `where` may discard it.
        if not math.isfinite(value):
            raise self.fault(at, "this constant is not a finite number")
        return Node("number", number=float(value))

    def _extent_for_an_index(self) -> Extent:
        extents = {extent for extent, _ in self.scope.boundaries.values()}
        if len(extents) != 1:
            raise self.fault(self.syntax.root, "i is a site's index, but no single ring is meant here")
        return extents.pop()

    def settle(self, node: Node, extent: Extent) -> Node:
        """Gives draws their rows, and `i` and `j` their ring, which only the whole expression can tell."""
        if extent.size is None and any(leaf.op == "axis" for leaf in node.walk()):
            extent = self._extent_for_an_index()
        if node.op in DRAWS and node.index < 0:
            return self.scope.draw(node.op, extent)
        if node.op == "axis":
            if node.index >= len(extent.sides):
                raise self.fault(self.syntax.root, "j is a grid's column, but this is a ring")
            return coordinate(extent, node.index)
        if not node.args or node.op in (*REDUCTIONS, "@", "lag"):
            return node
        settled = apply(node.op, *(self.settle(arg, extent) for arg in node.args))
        return replace(node, args=settled.args, size=settled.size or node.size, columns=settled.columns or node.columns)
