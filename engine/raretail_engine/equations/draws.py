"""Random draws, checked: by their own arguments or by mean and deviation, and whole or truncated."""

import ast
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from raretail_engine.equations.algebra import Term
from raretail_engine.equations.functions import OPERATIONS
from raretail_engine.equations.indexing import Viewpoint
from raretail_engine.equations.laws import LAWS, Law
from raretail_engine.equations.quantiles import bisected
from raretail_engine.equations.scope import KNOWN
from raretail_engine.equations.tree import DRAWS, Node, apply

if TYPE_CHECKING:
    from raretail_engine.equations.checking import Checker

FURTHEST_SOLVED = 37.0  # In standard deviations. Beyond it a tail underflows.
NO_BOUND = 1e9  # Likewise, where a bound is infinite.
LARGE_DRAW = 2.0  # The normal behind a draw that is large but not rare...
ABSURD = 1e9  # ...which is seldom meant to be this many times its law's largest argument.
BY_MOMENTS = "To give the mean and the standard deviation themselves, write {}(mean=..., sd=...)."


def _form(name: str) -> str:
    return f"{name}({', '.join(LAWS[name].arguments)})"


def _are_known(nodes: list[Node]) -> bool:
    return all(node.op in KNOWN for node in nodes)


def _at_draw(checker: "Checker", node: Node, draw: Any) -> Any:
    """The value of a law whose arguments are known."""
    if node.op in DRAWS or not node.args:
        return draw if node.op in DRAWS else checker.scope.value_of(node)
    with np.errstate(all="ignore"):
        return OPERATIONS[node.op].numpy(*(_at_draw(checker, arg, draw) for arg in node.args))


def _worked_out(
    checker: "Checker", at: ast.Call, function: Callable[..., tuple[Any, ...]], given: list[Node]
) -> list[Node]:
    """On numbers where they are known, and otherwise on trees. Those may then use an argument more than once."""
    if _are_known(given):
        with np.errstate(all="ignore"):
            return [checker.known(at, value) for value in function(*map(checker.scope.value_of, given))]
    if any(arg.uses(*DRAWS) for arg in given):
        raise checker.fault(at, "a draw inside this one needs a name of its own, under model.let")

    def folded(node: Node) -> Node:
        return checker.combine(at, node.op, *map(folded, node.args)) if node.op in OPERATIONS else node

    return [folded(term.node) for term in function(*map(Term, given))]


def _visited(checker: "Checker", at: ast.Call, expressions: list[ast.expr]) -> list[Node]:
    """Numbers become parameters, so that a bad one is named as an argument, and not as a constant that overflows."""
    given = [checker.visit(expression) for expression in expressions]
    checker.same_extent(at, *given)
    return [checker.known(at, arg.number) if arg.op == "number" else arg for arg in given]


def _by_moments(checker: "Checker", at: ast.Call, name: str) -> list[Node]:
    law = LAWS[name]
    named = {checker.syntax.leaves.get(keyword.arg or ""): keyword.value for keyword in at.keywords}
    if not law.by_moments:
        raise checker.fault(at, f"{name} has no keywords; write {_form(name)}")
    if at.args or len(at.keywords) != 2 or set(named) != {"mean", "sd"}:
        raise checker.fault(at, f"write either {name}(mean=..., sd=...) or {_form(name)}")
    moments = _visited(checker, at, [named["mean"], named["sd"]])
    if name == "weibull" and not _are_known(moments):
        raise checker.fault(at, "the mean and sd of a weibull must be known before the run")
    given = _worked_out(checker, at, law.by_moments, moments)
    is_negative = moments[1].op in KNOWN and (checker.scope.value_of(moments[1]) < 0).any()
    if is_negative or not _is_valid(checker, law, given):
        raise checker.fault(at, f"no {name} law has this mean and sd")
    return given


def _is_valid(checker: "Checker", law: Law, given: list[Node]) -> bool:
    """Whether it has a value at an ordinary draw, as far as that can be told before the run."""
    return not _are_known(given) or bool(np.isfinite(_at_draw(checker, law.tree(Node(law.draw), *given), 0.5)).all())


def _note_an_absurd_size(checker: "Checker", at: ast.Call, name: str, given: list[Node]) -> None:
    law = LAWS[name]
    size = float(np.abs(_at_draw(checker, law.tree(Node(law.draw), *given), LARGE_DRAW)).max())
    if not size > ABSURD * max(1.0, *(float(np.abs(checker.scope.value_of(arg)).max()) for arg in given)):
        return
    advice = BY_MOMENTS.format(name) if law.by_moments else "Check their order."
    hint = f"{checker.syntax.field} often draws numbers as large as {size:.0e}, since it is {_form(name)}. {advice}"
    checker.scope.hints.append(hint)


def _arguments(checker: "Checker", at: ast.Call, name: str) -> list[Node]:
    law = LAWS[name]
    if checker.viewpoint != Viewpoint():
        raise checker.fault(at, "a random draw has no past, and no value beyond an edge; keep it in a variable")
    if at.keywords:
        return _by_moments(checker, at, name)
    left_out = len(law.arguments) - len(at.args)
    if left_out not in (0, len(law.defaults)):
        raise checker.fault(at, f"{_form(name)} is a random draw, and takes {len(law.arguments)} argument(s)")
    given = _visited(checker, at, at.args) + [checker.known(at, default) for default in law.defaults[:left_out]]
    if not _is_valid(checker, law, given):
        advice = f", and draws that do not overflow. {BY_MOMENTS.format(name)}" if law.by_moments else ""
        raise checker.fault(at, f"{_form(name)} needs {law.needs}{advice}")
    if _are_known(given):
        _note_an_absurd_size(checker, at, name, given)
    return given


def draw(checker: "Checker", at: ast.Call, name: str) -> Node:
    given = _arguments(checker, at, name)
    drawn = Node(LAWS[name].draw, index=-1)
    return drawn if name in DRAWS and not (at.args or at.keywords) else LAWS[name].tree(drawn, *given)


def _bound(checker: "Checker", at: ast.Call, typed: ast.expr, side: int) -> Node | None:
    """None for an infinite one."""
    is_negated = isinstance(typed, ast.UnaryOp) and isinstance(typed.op, ast.USub)
    name = checker.syntax.name(typed.operand if isinstance(typed, ast.UnaryOp) else typed)
    if name in ("inf", "np.inf", "math.inf") and name not in checker.scope.names and is_negated == (side < 0):
        return None
    return _visited(checker, at, [typed])[0]


def _bound_of_the_normal(checker: "Checker", at: ast.Call, law: Law, given: list[Node], bound: Node, side: int) -> Node:
    """A count that lies on a bound is within it."""
    if to_normal := law.to_normal:
        (found,) = _worked_out(
            checker, at, lambda *args: (np.minimum(np.maximum(to_normal(*args), -NO_BOUND), NO_BOUND),), [bound, *given]
        )
        return found
    if not _are_known([bound, *given]):
        raise checker.fault(at, "only a normal, lognormal or uniform draw can be truncated by what varies in a run")
    tree = law.tree(Node("normal"), *given)
    value = checker.scope.value_of(bound)
    is_before = np.less if side < 0 else np.less_equal
    reach = np.full(np.broadcast(value, _at_draw(checker, tree, 0.0)).shape, FURTHEST_SOLVED)
    return checker.known(at, bisected(lambda z: is_before(_at_draw(checker, tree, z), value), -reach, reach))


def _within(checker: "Checker", at: ast.Call, node: Node, bounds: dict[int, Node | None]) -> Node:
    for side, bound in bounds.items():
        node = checker.combine(at, "maximum" if side < 0 else "minimum", node, bound) if bound else node
    return node


def truncated(checker: "Checker", at: ast.Call, inner: ast.Call, name: str) -> Node:
    """The normal behind the draw is itself truncated, so nothing is rejected and any tail is reached."""
    law = LAWS[name]
    given = _arguments(checker, inner, name)
    bounds = {side: _bound(checker, at, typed, side) for side, typed in zip((-1, 1), at.args[1:], strict=True)}
    checker.same_extent(at, *given, *filter(None, bounds.values()))
    if any(node.uses(*DRAWS) for node in (*given, *filter(None, bounds.values()))):
        raise checker.fault(at, "a draw inside this one needs a name of its own, under model.let")
    if law.draw == "uniform":
        ends = [_within(checker, at, end, bounds) for end in given]
        if not _are_known(ends):  # Bounds that leave no room give no number, so that the run fails.
            width = apply("-", ends[1], ends[0])
            ends[1] = apply("*", ends[1], apply("/", width, width))
    else:
        ends = [
            _bound_of_the_normal(checker, at, law, given, bound, side) if bound else checker.known(at, side * NO_BOUND)
            for side, bound in bounds.items()
        ]
    if _are_known(ends) and not np.less(*map(checker.scope.value_of, ends)).all():
        raise checker.fault(at, f"this {name} law has no probability between these bounds")
    drawn = Node(law.draw, index=-1)
    tree = law.tree(drawn, *ends) if law.draw == "uniform" else law.tree(apply("truncated", drawn, *ends), *given)
    return _within(checker, at, tree, bounds)  # Rounding could otherwise leave it just outside.
