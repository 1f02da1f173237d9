"""Building new trees from a model's own: arithmetic, and the same expressions at another state."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import Any

from numpy.lib.mixins import NDArrayOperatorsMixin

from raretail_engine.equations.functions import OPERATIONS
from raretail_engine.equations.interpreter import fold
from raretail_engine.equations.tree import DT, Dynamics, Equation, Node, apply, lets_used, total

ZERO = Node("number")
ONE = Node("number", number=1.0)
LONG_TERM = 16
_NAMES = {function.numpy: name for name, function in OPERATIONS.items()}


def simplified(op: str, *args: Node) -> Node:
    """Drops zeros and ones, of which derivatives are full."""
    if all(arg.op == "number" for arg in args):
        return Node("number", number=fold(op, [arg.number for arg in args]))
    first, last = args[0], args[-1]
    if (op == "*" and ZERO in args) or (op == "/" and first == ZERO):
        return ZERO
    if (op in ("+", "-") and last == ZERO) or (op in ("*", "/", "**") and last == ONE):
        return first
    if (op == "+" and first == ZERO) or (op == "*" and first == ONE):
        return last
    if op == "where" and (first.op == "number" or args[1] == last):
        return args[1] if first.number else last
    return apply(op, *args)


class Term(NDArrayOperatorsMixin):
    """A tree that takes Python's operators, and the NumPy functions that the language has."""

    def __init__(self, value: "Node | Term | float") -> None:
        self.node: Node = (
            value.node
            if isinstance(value, Term)
            else value
            if isinstance(value, Node)
            else Node("number", number=float(value))
        )

    def __array_ufunc__(self, function: Any, _: str, *args: Any) -> "Term":
        return Term(simplified(_NAMES[function], *(Term(arg).node for arg in args)))

    def __iadd__(self, other: Any) -> Any:
        return self + other

    @property
    def is_zero(self) -> bool:
        return self.node == ZERO


STEP = Term(Node("constant", index=DT))


def where(test: Term, if_true: Term | float, if_false: Term | float) -> Term:
    return Term(simplified("where", test.node, Term(if_true).node, Term(if_false).node))


def applied(op: str, *args: Term | Node | float) -> Term:
    return Term(simplified(op, *(Term(arg).node for arg in args)))


both, either = partial(applied, "and"), partial(applied, "or")
larger, smaller = partial(applied, "maximum"), partial(applied, "minimum")


def sum_of(terms: list[Term]) -> Term:
    return Term(total([term.node for term in terms if not term.is_zero] or [ZERO]))


def over_sites(term: Term, size: int | None) -> Term:
    """The sum over a ring of `size` sites, at all of which the term may be the same."""
    return Term(Node("sum", (term.node,))) if term.node.size else term * (size or 1)


# A term for each variable, by its first row. One that is the same at every site may have no size.
Vector = dict[int, Term]


class Algebra:
    """Adds lets to a model's own, so that what is used twice, or at a neighbouring site, is computed once."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.equations = dynamics.equations
        self.lets = list(dynamics.lets)
        self.sizes = {equation.row: equation.size for equation in dynamics.equations}
        self.state: Vector = {equation.row: Term(equation.variable) for equation in dynamics.equations}
        # The same expression, with its long parts named. Its derivative can then refer to them, and stays short.
        self.in_short_parts = self.rewriter(lambda node: self.compact(Term(node)).node)

    def named(self, term: Term) -> Term:
        node = term.node
        is_plain = node.op in ("number", "constant") or (
            node.op in ("state", "let") and not (node.size and node.number)
        )
        if is_plain:
            return term
        self.lets.append(node)
        return Term(Node("let", size=node.size, index=len(self.lets) - 1))

    def compact(self, term: Term) -> Term:
        """Named if it is long. A derivative uses its parts more than once, and would otherwise double at each level."""
        return self.named(term) if any(islice(term.node.walk(), LONG_TERM, None)) else term

    def as_ring(self, term: Term, size: int | None) -> Term:
        """Named, and with this many sites even if it is the same at all of them."""
        return self.named(term if term.node.size == size else Term(Node("+", (term.node, ZERO), size)))

    def each_named(self, vector: Vector) -> Vector:
        return {row: self.named(term) for row, term in vector.items()}

    def shifted(self, term: Term, offset: int) -> Term:
        """At site i + offset."""
        size = term.node.size
        return Term(replace(self.named(term).node, number=float(offset % size))) if size and offset % size else term

    def seen_from(self, leaf: Node, whole: Term) -> Term:
        """What a leaf such as x[i-1] or x[0] picks out of a term that stands in for all of x."""
        if whole.node.size is None:
            return whole
        return Term(replace(self.named(whole).node, size=leaf.size, number=leaf.number))

    def rewriter(self, rule: Callable[[Node], Node]) -> Callable[[Node], Term]:
        """Applies a rule to every node, leaves first, in copies of the lets that it changes."""

        @cache
        def let(index: int) -> Term | None:
            rewritten = rewrite(self.lets[index])
            return None if rewritten is self.lets[index] else self.named(Term(rewritten))

        def rewrite(node: Node) -> Node:
            if node.op == "let":
                return node if (new := let(node.index)) is None else self.seen_from(node, new).node
            args = tuple(map(rewrite, node.args))
            return rule(node if all(a is b for a, b in zip(args, node.args, strict=True)) else replace(node, args=args))

        def in_order(node: Node) -> Term:
            for index in self.lets_used(node):  # Earliest first, so that recursion stays shallow.
                let(index)
            return Term(rewrite(node))

        return in_order

    def lets_used(self, *roots: Node) -> list[int]:
        return lets_used(self.lets, *roots)

    def at_the_step_end(self, point: Vector) -> Callable[[Node], Term]:
        """Expressions at a trial point, one step later. A root gives 0 there if the point is outside its domain."""

        def rule(node: Node) -> Node:
            if node.op == "state":
                return self.seen_from(node, point[node.index]).node
            if node.op == "t":
                return apply("+", node, STEP.node)
            if node.op == "lag":
                return replace(node, args=(apply("-", node.args[0], STEP.node),))
            if is_root(node):
                return replace(node, args=(_at_least_zero(node), *node.args[1:]))
            return node

        return self.rewriter(rule)


def with_named_operands(dynamics: Dynamics) -> Dynamics:
    """What a matrix multiplies is then worked out once, and not again for each row."""
    if not dynamics.depends_on(dynamics.step_roots, "@"):
        return dynamics
    algebra = Algebra(dynamics)
    operand = cache(lambda ring: algebra.named(Term(ring)).node)
    rewrite = algebra.rewriter(lambda node: replace(node, args=(operand(node.args[0]),)) if node.op == "@" else node)

    def rewritten(equation: Equation) -> Equation:
        noises = tuple(noise._replace(factor=rewrite(noise.factor).node) for noise in equation.noises)
        return replace(equation, change=rewrite(equation.change).node, noises=noises)

    equations = tuple(map(rewritten, dynamics.equations))
    return replace(dynamics, equations=equations, lets=tuple(algebra.lets))


def is_root(node: Node) -> bool:
    """A square root, or a power that may not be whole."""
    is_whole_power = node.op == "**" and node.args[1].op == "number" and node.args[1].number.is_integer()
    return node.op in ("sqrt", "**") and not is_whole_power


def _at_least_zero(root: Node) -> Node:
    base = root.args[0]
    guarded = Term(apply("maximum", base, ZERO))
    if root.op == "sqrt":
        return guarded.node
    exponent = root.args[1]
    return where(Term(simplified("floor", exponent)) == Term(exponent), Term(base), guarded).node
