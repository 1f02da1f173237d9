"""The boundaries of a test, such as `until`, which a path can cross and leave again between two steps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from raretail_engine.equations.algebra import ONE, STEP, Algebra, Term, Vector, sum_of, where
from raretail_engine.equations.calculus import along, columns
from raretail_engine.equations.schemes.watching import covariance, effects_at_each_site, effects_of_noises
from raretail_engine.equations.structure import ORDERINGS
from raretail_engine.equations.tree import Node, apply

TESTS = (*ORDERINGS, "==", "!=", "and", "or", "not")
JUST_OVER = 1e-6  # In standard deviations of a step: how far over its boundary a path is taken to cross it.


@dataclass(frozen=True)
class Boundary:
    margin: Node  # Above 0 where one comparison holds...
    decides: Node  # ...and not 0 where the whole test would, were the path on the boundary.
    variance: Node  # Of the margin's noise over one step.
    pull: Node  # How far the way back to the boundary moves the observable, for each unit of the margin.
    way: tuple[tuple[int, Node], ...] = ()  # The same for each variable that noise moves there, by its first row.


@dataclass(frozen=True)
class Until:
    holds: Node
    boundaries: tuple[Boundary, ...] = ()


def written_out(lets: list[Node] | tuple[Node, ...], node: Node) -> Node:
    while node.op == "let" and lets[node.index].size == node.size and not node.number:
        node = lets[node.index]
    return node


def _as_a_window(algebra: Algebra, low: Node, high: Node) -> Node | None:
    """`abs(x) < c` and `x^2 < c` have a boundary on each side, and one step may pass both."""
    low = written_out(algebra.lets, low)
    is_a_square = (low.op == "*" and low.args[0] == low.args[1]) or (low.op == "**" and low.args[1].number == 2)
    if low.op != "abs" and not is_a_square:
        return None
    reach = apply("sqrt", apply("maximum", high, Node("number"))) if is_a_square else high
    return apply("and", apply("<", low.args[0], reach), apply("<", apply("negative", reach), low.args[0]))


def margins_of(algebra: Algebra, test: Node, sign: int = 1) -> Iterator[tuple[Term, Term]]:
    """For each comparison: how far it is into holding, and whether the rest of the test lets that decide.

    With a `sign` of -1, of the test's opposite.
    """
    test = written_out(algebra.lets, test)
    if test.op in ORDERINGS:
        low, high = test.args if ("<" in test.op) == (sign > 0) else test.args[::-1]
        if window := _as_a_window(algebra, low, high):
            yield from margins_of(algebra, window)
        else:
            yield algebra.named(Term(Term(high) - Term(low))), Term(1)
    elif test.op == "not":
        yield from margins_of(algebra, test.args[0], -sign)
    elif test.op in ("and", "or"):
        needs_both = (test.op == "and") == (sign > 0)
        for own, other in (test.args, test.args[::-1]):
            allows = algebra.named(Term(Term(other) != 0 if sign > 0 else Term(other) == 0)) if needs_both else Term(1)
            yield from ((margin, Term(decides * allows)) for margin, decides in margins_of(algebra, own, sign))


def further_on(algebra: Algebra, way: Vector, time: Term, share: Term) -> Callable[[Node], Term]:
    """Expressions at a point that lies this share of the way from the state, and of the time from t."""
    share = algebra.named(share)
    point = algebra.each_named({row: state + share * way.get(row, Term(0)) for row, state in algebra.state.items()})

    def rule(node: Node) -> Node:
        if node.op == "state":
            return algebra.seen_from(node, point[node.index]).node
        return Term(Term(node) + share * time).node if node.op == "t" else node

    return algebra.rewriter(rule)


def rate_of_change(algebra: Algebra, margin: Term) -> Term:
    """By the drifts, and by time itself."""
    drifts = algebra.each_named({equation.row: Term(equation.change) for equation in algebra.equations})
    by_time = (margin - further_on(algebra, {}, Term(1), -STEP)(margin.node)) / STEP
    return algebra.named(along(algebra, drifts)(margin.node) + by_time)


def _by_noise(algebra: Algebra, margin: Term, decides: Term, observable: Node) -> Boundary | None:
    """A margin that is a ring has a boundary at each site, and no pull."""
    sites = margin.node.size
    effects = (effects_at_each_site if sites else effects_of_noises)(algebra, margin.node)
    variance = sum_of([effect * effect for effect in effects.values()]) if sites else covariance(effects, effects)
    if (variance := algebra.named(variance)).is_zero:
        return None
    per_variance = algebra.named(where(Term(variance > 0), 1 / variance, 0))
    noises = columns(algebra).items()
    rows = [row for row, size in algebra.sizes.items() if sites in (None, size)]
    way = {row: sum_of([column[row] * effects[draw] for draw, column in noises if row in column]) for row in rows}
    on_the_boundary = further_on(algebra, way, Term(0), -margin * per_variance) if decides.node != ONE else Term
    pull = Term(0) if sites else covariance(effects, effects_of_noises(algebra, observable)) * per_variance
    shares = tuple((row, Term(term * per_variance).node) for row, term in way.items() if not term.is_zero)
    return Boundary(margin.node, on_the_boundary(decides.node).node, Term(variance * STEP).node, pull.node, shares)


def _by_drift(algebra: Algebra, margin: Term, decides: Term, observable: Node) -> Boundary | None:
    """A comparison that holds by itself still does at the end of the step, and needs no watching."""
    if decides.node == ONE or margin.node.size:
        return None
    way = {equation.row: Term(equation.change) for equation in algebra.equations}
    before = further_on(algebra, way, Term(1), -STEP)
    rise = algebra.named(Term(margin - before(margin.node)))
    per_rise = algebra.named(where(Term(rise != 0), 1 / rise, 0))
    on_the_boundary = further_on(algebra, way, Term(1), -STEP * margin * per_rise)
    pull = (Term(observable) - before(observable)) * per_rise
    return Boundary(margin.node, on_the_boundary(decides.node).node, Node("number"), pull.node)


def boundaries_of(
    algebra: Algebra, test: Node, observable: Node, is_on_an_edge: Callable[[Node], bool] = lambda _: False
) -> tuple[Boundary, ...]:
    """An edge that absorbs needs no watching, since no path leaves it again."""
    margins = [pair for pair in margins_of(algebra, test) if not is_on_an_edge(pair[0].node)]
    found = (_by_noise(algebra, *pair, observable) or _by_drift(algebra, *pair, observable) for pair in margins)
    return tuple(filter(None, found))
