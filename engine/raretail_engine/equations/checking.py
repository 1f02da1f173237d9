"""Syntax to a checked tree: names, shapes, indices and constants."""

import ast
import math
from dataclasses import dataclass, field, replace
from functools import reduce

from raretail_engine.equations.functions import FUNCTIONS, REDUCTIONS, WORKAROUNDS
from raretail_engine.equations.interpreter import fold
from raretail_engine.equations.syntax import Syntax
from raretail_engine.equations.tree import DRAWS, Node, apply
from raretail_engine.errors import quoted, suggestion

_OPERATORS: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_TESTS: dict[type, str] = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_ARGUMENTS = {
    **{name: function.arguments for name, function in FUNCTIONS.items()},
    **dict.fromkeys(REDUCTIONS, 1),
    **dict.fromkeys(DRAWS, 0),
}
SITE_INDEX = Node("i")


def parameter(value: float) -> Node:
    """A value known before the run, which the compiled code must nevertheless not contain."""
    return Node("parameter", number=float(value))


@dataclass
class Scope:
    """The names an expression may use, and what its expressions have claimed of constants and draws."""

    names: dict[str, Node]
    constants: list[float]
    ring_sizes: set[int] = field(default_factory=set)
    drawn: dict[str, int] = field(default_factory=lambda: dict.fromkeys(DRAWS, 0))

    def draw(self, kind: str, size: int | None) -> Node:
        node = Node(kind, size=size, index=self.drawn[kind])
        self.drawn[kind] += node.rows
        return node

    def table(self, values: list[float]) -> Node:
        self.constants.extend(values)
        return Node("table", size=len(values), index=len(self.constants) - len(values))

    def check(self, syntax: Syntax, size: int | None = None) -> Node:
        """The tree of an expression. Draws and `i` take `size` sites, unless a ring beside them says otherwise."""
        checker = _Checker(syntax, self)
        node = checker.visit(syntax.root)
        return node if node.op in ("number", "parameter") else checker.settle(node, node.size or size)

    def lift(self, node: Node) -> Node:
        """Moves parameter values out of the tree, so that changing one compiles nothing."""
        if node.op == "parameter":
            self.constants.append(node.number)
            return Node("constant", index=len(self.constants) - 1)
        return replace(node, args=tuple(map(self.lift, node.args))) if node.args else node


class _Checker:
    def __init__(self, syntax: Syntax, scope: Scope) -> None:
        self.syntax = syntax
        self.scope = scope

    def visit(self, node: ast.expr) -> Node:
        match node:
            case ast.Name():
                leaf = self.syntax.leaves[node.id]
                return self.lookup(leaf, node) if isinstance(leaf, str) else Node("number", number=leaf)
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
                    raise self.syntax.fault(node, "write this as separate comparisons joined by 'and'")
                tests = [self.combine(node, _TESTS[type(op)], *sides[k : k + 2]) for k, op in enumerate(ops)]
                return self.chain(node, "and", tests)
            case ast.Call():
                return self.call(node)
            case ast.Subscript():
                return self.subscript(node)
        hint = "; decimals are written with a point" if isinstance(node, ast.Tuple) else ""
        raise self.syntax.fault(node, f"this is not part of the equation language{hint}")

    def lookup(self, name: str, at: ast.expr) -> Node:
        if name in self.scope.names:
            return self.scope.names[name]
        if name in _ARGUMENTS:
            raise self.syntax.fault(at, f"{name} is a function; write {name}(...)")
        raise self.syntax.fault(at, f"unknown name {quoted(name)}; {suggestion(name, self.scope.names)}")

    def chain(self, at: ast.expr, op: str, operands: list[Node]) -> Node:
        if len(operands) > 20:
            raise self.syntax.fault(at, f"more than 20 tests are joined by '{op}'; name some of them under let")
        return reduce(lambda left, right: self.combine(at, op, left, right), operands)

    def combine(self, at: ast.expr, op: str, *args: Node) -> Node:
        if len(sizes := sorted({arg.size for arg in args if arg.size})) > 1:
            message = f"rings of {sizes[0]} and {sizes[1]} sites cannot be combined; reduce one with sum or mean"
            raise self.syntax.fault(at, message)
        if not all(arg.op in ("number", "parameter") for arg in args):
            return apply(op, *args)
        value = fold(op, [arg.number for arg in args])
        if any(arg.op == "parameter" for arg in args):
            return parameter(value)  # Perhaps not finite, but a `where` may discard it.
        if not math.isfinite(value):
            raise self.syntax.fault(at, "this constant is not a finite number")
        return Node("number", number=value)

    def call(self, node: ast.Call) -> Node:
        name = self.syntax.name(node.func)
        if name is None or (name not in _ARGUMENTS and name in self.scope.names):
            raise self.syntax.fault(node, "this is not a function; write * for a product, or [ ] for a site")
        if name not in _ARGUMENTS:
            hint = f"write {WORKAROUNDS[name]}" if name in WORKAROUNDS else suggestion(name, _ARGUMENTS)
            raise self.syntax.fault(node, f"unknown function {quoted(name)}; {hint}")
        if node.keywords or len(node.args) != _ARGUMENTS[name]:
            hint = f"; for two values write {name}imum(a, b)" if name in ("min", "max") else ""
            raise self.syntax.fault(node, f"{name} takes {_ARGUMENTS[name]} argument(s){hint}")
        args = [self.visit(arg) for arg in node.args]
        if name in DRAWS:
            return Node(name, index=-1)
        if name not in REDUCTIONS:
            return self.combine(node, name, *args)
        ring = self.settle(args[0], args[0].size)
        if ring.size is None:
            raise self.syntax.fault(
                node, f"{name} reduces over the sites of a ring, but this is a single number; over time, use `over`"
            )
        return Node(name, (ring,))

    def subscript(self, node: ast.Subscript) -> Node:
        ring = self.visit(node.value)
        if self.syntax.name(node.value) is None or ring.size is None:
            raise self.syntax.fault(node, "only the name of a ring can be indexed; give the variable a size")
        moves, offset = self.linear_in_site(self.visit(node.slice), node.slice)
        if moves not in (0, 1) or not offset.is_integer():
            raise self.syntax.fault(node.slice, "an index is a whole number, or i plus or minus a whole number")
        if not moves and not -ring.size <= offset < ring.size:
            raise self.syntax.fault(node.slice, f"the ring has sites 0 to {ring.size - 1}, not {offset:g}")
        return replace(ring, size=ring.size if moves else None, number=offset % ring.size)

    def linear_in_site(self, index: Node, at: ast.expr) -> tuple[int, float]:
        if index.op in ("number", "parameter"):
            return 0, index.number
        if index == SITE_INDEX:
            return 1, 0.0
        if index.op not in ("+", "-"):
            raise self.syntax.fault(at, "an index is a whole number, or i plus or minus a whole number")
        (left_moves, left), (right_moves, right) = (self.linear_in_site(arg, at) for arg in index.args)
        sign = 1 if index.op == "+" else -1
        return left_moves + sign * right_moves, left + sign * right

    def settle(self, node: Node, size: int | None) -> Node:
        """Gives draws their rows and `i` its ring, which only the whole expression can tell."""
        if size is None and any(leaf == SITE_INDEX for leaf in node.walk()):
            if len(self.scope.ring_sizes) != 1:
                raise self.syntax.fault(self.syntax.root, "i is a site's index, but no single ring is meant here")
            (size,) = self.scope.ring_sizes
        if node.op in DRAWS and node.index < 0:
            return self.scope.draw(node.op, size)
        if node == SITE_INDEX:
            return replace(node, size=size)
        if not node.args or node.op in REDUCTIONS:
            return node
        return apply(node.op, *(self.settle(arg, size) for arg in node.args))
