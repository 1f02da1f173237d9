"""Derivatives as trees, so that they can be compiled; and what stochastic calculus needs of them."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cache

from raretail_engine.equations.algebra import Algebra, Term, Vector, over_sites, sum_of, where
from raretail_engine.equations.functions import OPERATIONS, REDUCTIONS
from raretail_engine.equations.tree import DRAWS, Dynamics, Node

_ARITHMETIC = ("+", "-", "*", "negative")


def _partials(node: Node) -> list[Term]:
    if node.op == "lag":  # As in the interpreter, the past does not move with the present.
        return [Term(0)]
    if node.op in ("interp", "interp_slope"):
        return [Term(replace(node, op="interp_slope") if node.op == "interp" else 0)]
    return [Term(partial) for partial in OPERATIONS[node.op].derivative(Term(node), *map(Term, node.args))]


def _chained(node: Node, partial: Term, slope: Term) -> Term:
    """A zero factor wins over one that is not finite: a root's at 0, or a branch's that was not taken."""
    product: Term = partial * slope
    if node.op in _ARITHMETIC or product.is_zero:
        return product
    return where(partial != 0, product, 0) if node.op == "where" else where(slope != 0, product, 0)


def _by_site(algebra: Algebra, reduction: Node) -> Term:
    """The derivative of a reduction by each site of its argument."""
    (ring,) = reduction.args
    if reduction.op in ("sum", "mean"):
        return Term(1 / ring.rows if REDUCTIONS[reduction.op].is_average else 1)
    is_extreme = algebra.named(Term(ring) == Term(reduction))
    share: Term = is_extreme / over_sites(is_extreme, ring.size)
    return share


def _forward(algebra: Algebra, node: Node, slope_of: Callable[[Node], Term]) -> Term:
    slopes = [algebra.compact(slope_of(arg)) for arg in node.args]
    if all(slope.is_zero for slope in slopes):
        return Term(0)
    return sum_of([_chained(node, *pair) for pair in zip(_partials(node), slopes, strict=True)])


def along(algebra: Algebra, direction: Vector) -> Callable[[Node], Term]:
    """Gives each expression's derivative along a direction in the state."""

    @cache
    def let(index: int) -> Term:
        return algebra.named(slope(algebra.lets[index]))

    def slope(node: Node) -> Term:
        if node.op in ("state", "let"):
            return algebra.seen_from(node, let(node.index) if node.op == "let" else direction.get(node.index, Term(0)))
        if node.op in REDUCTIONS:
            inner = slope(node.args[0])
            return inner if inner.is_zero else over_sites(_by_site(algebra, node) * inner, node.args[0].size)
        if node.op == "@":
            inner = slope(node.args[0])
            return (
                inner if inner.is_zero else Term(replace(node, args=(algebra.as_ring(inner, node.args[0].size).node,)))
            )
        return _forward(algebra, node, slope)

    def in_order(node: Node) -> Term:
        node = algebra.in_short_parts(node).node
        for index in algebra.lets_used(node):  # Earliest first, so that recursion stays shallow.
            let(index)
        return slope(node)

    return in_order


def sensitivities(algebra: Algebra, root: Node) -> dict[Node, Term]:
    """A single number's derivative by every variable and draw. It goes backwards, so a ring costs one pass."""
    pulled: dict[Node, list[Term]] = defaultdict(list)

    def whole(op: str, index: int) -> Node:
        return Node(op, size=algebra.lets[index].size if op == "let" else algebra.sizes[index], index=index)

    def pull(node: Node, adjoint: Term, sites: int | None) -> None:
        """`adjoint` is the root's derivative by the node, at each of the `sites` where it is used."""
        if adjoint.is_zero or not node.uses("state", "let", *DRAWS):
            return
        if node.size is None and sites:
            adjoint = algebra.named(over_sites(adjoint, sites))
        adjoint = algebra.compact(adjoint)
        if node.op in DRAWS:
            pulled[node].append(adjoint)
        elif node.op in ("state", "let"):
            source = whole(node.op, node.index)
            if source.size and node.size is None:
                adjoint = where(Term(Node("i", size=source.size)) == node.number, adjoint, 0)
            pulled[source].append(algebra.shifted(adjoint, -int(node.number)) if node.size else adjoint)
        elif node.op in REDUCTIONS:
            pull(node.args[0], adjoint * _by_site(algebra, node), node.args[0].size)
        elif node.op == "@":
            (ring,) = node.args
            transposed = Node("@", (algebra.as_ring(adjoint, node.size).node,), ring.size, node.index, 1 - node.number)
            pull(ring, Term(transposed), ring.size)
        else:
            for arg, partial in zip(node.args, _partials(node), strict=True):
                product = adjoint * partial
                pull(arg, product if node.op in _ARITHMETIC else where(adjoint != 0, product, 0), node.size)

    root = algebra.in_short_parts(root).node
    pull(root, Term(1), None)
    for index in reversed(algebra.lets_used(root)):
        pull(algebra.lets[index], algebra.named(sum_of(pulled.pop(whole("let", index), []))), algebra.lets[index].size)
    leaves = [*(term.node for term in algebra.state.values()), *(leaf for leaf in pulled if leaf.op in DRAWS)]
    return {leaf: sum_of(pulled[leaf]) for leaf in leaves}


def gradient(algebra: Algebra, root: Node) -> Vector:
    found = sensitivities(algebra, root)
    return algebra.each_named({row: found[variable.node] for row, variable in algebra.state.items()})


def by_the_same_site(algebra: Algebra, root: Node, row: int) -> Term:
    """At each site i: the derivative of the root there by the variable at site i."""
    size = algebra.sizes[row] or 1

    @cache
    def let(index: int, offset: int) -> Term:
        return algebra.named(slope(algebra.lets[index], offset))

    def slope(node: Node, offset: int) -> Term:
        """By the variable at site i + offset."""
        if node.size is None:
            return algebra.shifted(gradient(algebra, node)[row], offset) if node.uses("state", "let") else Term(0)
        if node.op == "state":
            return Term(node.index == row and (offset - int(node.number)) % size == 0)
        if node.op == "let":
            return algebra.shifted(let(node.index, (offset - int(node.number)) % size), int(node.number))
        return _forward(algebra, node, lambda arg: slope(arg, offset))

    return slope(algebra.in_short_parts(root).node, 0)


def columns(algebra: Algebra) -> dict[Node, Vector]:
    """For each draw, its factor in each equation that it drives."""
    found: dict[Node, Vector] = defaultdict(dict)
    for equation in algebra.equations:
        for factor, draw in equation.noises:
            found[draw][equation.row] = Term(factor)
    return found


def self_advection(algebra: Algebra) -> Vector:
    """The sum over the noises k of (b_k . grad) b_k. Half of it is Ito's drift less Stratonovich's."""
    terms: dict[int, list[Term]] = {row: [] for row in algebra.sizes}
    for draw, column in columns(algebra).items():
        named = algebra.each_named(column)
        slope = along(algebra, named)
        for row, factor in column.items():
            if draw.size is None:
                terms[row].append(slope(factor.node))
            else:  # Each site's noise moves that site alone.
                slopes = {other: by_the_same_site(algebra, factor.node, other) for other in column}
                terms[row] += [where(named[other] != 0, slopes[other] * named[other], 0) for other in column]
    return {row: sum_of(found) for row, found in terms.items()}


def from_stratonovich(dynamics: Dynamics) -> Dynamics:
    algebra = Algebra(dynamics)
    extra = self_advection(algebra)
    equations = tuple(replace(e, change=(Term(e.change) + extra[e.row] * 0.5).node) for e in dynamics.equations)
    return replace(dynamics, equations=equations, lets=tuple(algebra.lets))
