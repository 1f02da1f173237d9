"""Calls and matrix products, checked: functions, reductions, random draws, `interp` and `lag`."""

import ast
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from raretail_engine.equations import draws, tables
from raretail_engine.equations.functions import FUNCTIONS, REDUCTIONS
from raretail_engine.equations.indexing import HERE, Viewpoint, whole
from raretail_engine.equations.laws import LAWS
from raretail_engine.equations.scope import KNOWN, parameter
from raretail_engine.equations.sites import Extent
from raretail_engine.equations.tree import DRAWS, Node, apply
from raretail_engine.equations.words import (
    ALWAYS_CALLED,
    CALLABLE,
    RUNNING,
    SPELLINGS,
    about_a_function,
    without_prefix,
)

if TYPE_CHECKING:
    from raretail_engine.equations.checking import Checker

HALF = Node("number", number=0.5)
MOST_MATRICES = 16  # In one product.


def _arguments(checker: "Checker", at: ast.Call, name: str, count: int, hint: str = "") -> list[Node]:
    if len(at.args) != count:
        raise checker.fault(at, f"{name} takes {count} argument{'s' * (count > 1)}{hint}")
    return [checker.visit(arg) for arg in at.args]


def _reduction(checker: "Checker", at: ast.Call, name: str) -> Node:
    with checker.looking(checker.viewpoint._replace(offsets=HERE)):
        (ring,) = _arguments(checker, at, name, 1)
    ring = checker.settle(ring, Extent.of(ring))
    if ring.size is None:
        message = f"{name} reduces over the sites of a ring, but this is a single number; over time, use `over`"
        raise checker.fault(at, message)
    if ring.op != "array":
        return Node(name, (ring,))
    with np.errstate(all="ignore"):
        return checker.known(at, REDUCTIONS[name].numpy(checker.scope.value_of(ring)))


def _truncated(checker: "Checker", at: ast.Call) -> Node:
    inner = at.args[0] if len(at.args) == 3 else None
    if not isinstance(inner, ast.Call) or (name := _name_called(checker, inner)) not in LAWS:
        raise checker.fault(at, "truncated takes one draw and its bounds, as in truncated(normal(1, 0.5), 0, inf)")
    return draws.truncated(checker, at, inner, name)


def _interp(checker: "Checker", at: ast.Call) -> Node:
    if len(at.args) != 3:
        raise checker.fault(at, "interp takes 3 arguments: interp(t, times, values)")
    with checker.looking(Viewpoint()):
        lists = [checker.visit(arg) for arg in at.args[1:]]
    for node, arg in zip(lists, at.args[1:], strict=True):
        if node.op != "array" or node.columns or not checker.scope.is_finite(node):
            raise checker.fault(arg, "interp needs a list parameter here, of finite numbers")
    times, values = map(checker.scope.value_of, lists)
    if len(times) != len(values):
        raise checker.fault(at, f"interp has {len(times)} times but {len(values)} values")
    if len(backward := np.flatnonzero(times[1:] <= times[:-1])):
        earlier, later = times[backward[0] :][:2]
        raise checker.fault(at.args[1], f"the times must increase, but {earlier:.10g} is followed by {later:.10g}")
    x = checker.visit(at.args[0])
    if x.op in KNOWN:
        return checker.known(at, np.interp(checker.scope.value_of(x), times, values))
    place = checker.scope.place(("interp", lists[0].index, lists[1].index), tables.laid_out(times, values))
    return replace(apply("interp", x), index=place, number=len(times) + 1)


def _lag(checker: "Checker", at: ast.Call) -> Node:
    if len(at.args) not in (2, 3):
        raise checker.fault(at, "lag takes 2 arguments, lag(x, delay), and a third for the longest if the delay varies")
    delay, longest = checker.visit(at.args[1]), checker.visit(at.args[-1])
    if longest.op not in ("number", "parameter") or not 0 <= longest.number < 1e100:
        hint = "; for one that varies, give the longest too, as in lag(x, delay, 5)" * (len(at.args) == 2)
        raise checker.fault(at.args[-1], f"a delay is a number or an expression of parameters, and not negative{hint}")
    if delay.size or delay.uses(*DRAWS, "axis"):
        raise checker.fault(at.args[1], "a delay is a single number, with no draw in it; keep a draw in a variable")
    if delay.op in KNOWN and not 0 <= delay.number <= longest.number:
        raise checker.fault(at.args[1], f"this delay is not between 0 and the longest, {longest.number:g}")
    seen = checker.viewpoint
    if delay.op in KNOWN:
        seen = seen._replace(delay=seen.delay + delay.number)
    else:
        seen = seen._replace(varying=(*seen.varying, apply("delay", delay, parameter(longest.number))))
    with checker.looking(seen):
        return checker.visit(at.args[0])


def _running_extreme(checker: "Checker", at: ast.Call, name: str) -> Node:
    if len(at.args) != 1:
        raise checker.fault(at, f"{name} takes 1 argument")
    if not (variable := checker.scope.extremes.get(checker.syntax.spelling(at))):
        raise checker.fault(at, f"this {name} must also be in the model's equations, the observable or `until`")
    return whole(checker, variable, at)


def _begins_with_time(checker: "Checker", at: ast.Call) -> bool:
    """As in x(t) or x(t - tau)."""
    first = at.args[0].left if at.args and isinstance(at.args[0], ast.BinOp) else next(iter(at.args), None)
    return first is not None and checker.syntax.name(first) == "t"


def _name_called(checker: "Checker", at: ast.Call) -> str:
    typed = checker.syntax.name(at.func)
    name = SPELLINGS.get(bare := without_prefix(typed or ""), bare)
    is_taken = typed in checker.scope.names and typed not in ALWAYS_CALLED
    if typed is None or (is_taken and (name not in CALLABLE or len(at.args) == 1)):
        hint = f", or np.{typed} for the function" * (name in CALLABLE and name not in LAWS)
        if typed and checker.lookup(typed, at).op in ("state", "let") and _begins_with_time(checker, at):
            hint = f". At another time, it is lag({typed}, delay); now, it is just {typed}"
        raise checker.fault(at, f"this is not a function; write * for a product, or [ ] for a site{hint}")
    if name not in CALLABLE:
        raise checker.fault(at, about_a_function(bare))
    if any(keyword.arg is None for keyword in at.keywords):
        raise checker.fault(at, "** cannot begin an argument")
    if at.keywords and name not in LAWS:
        raise checker.fault(at, "only random draws take the keywords mean and sd")
    # NumPy's take an axis or a size where ours would take a value.
    is_numpy = typed.startswith(("np.", "numpy."))
    if (is_numpy and name in ("min", "max") and len(at.args) > 1) or (name != bare and name in LAWS and at.args[1:]):
        raise checker.fault(at, f"{typed} takes other arguments in NumPy; write {name}")
    if (is_numpy and name == "weibull" and at.args[1:]) or (
        is_numpy and ".random." in typed and bare in ("power", "pareto")
    ):
        raise checker.fault(at, f"{typed} means something else in NumPy; see the manual's list of draws")
    return name


def call(checker: "Checker", at: ast.Call) -> Node:
    name = _name_called(checker, at)
    if name in ("min", "max") and len(at.args) > 1:
        return checker.chain(at, f"{name}imum", [checker.visit(arg) for arg in at.args])
    if name in REDUCTIONS:
        return _reduction(checker, at, name)
    if name in LAWS:
        return draws.draw(checker, at, name)
    if name == "truncated":
        return _truncated(checker, at)
    if name in RUNNING:
        return _running_extreme(checker, at, name)
    if name in ("interp", "lag"):
        return (_interp if name == "interp" else _lag)(checker, at)
    if name == "pow":
        return checker.combine(at, "**", *_arguments(checker, at, name, 2))
    if name == "clip":
        x, low, high = _arguments(checker, at, name, 3, ": clip(x, low, high)")
        return checker.combine(at, "minimum", checker.combine(at, "maximum", x, low), high)
    if name == "heaviside" and len(at.args) == 1:
        return checker.combine(at, name, checker.visit(at.args[0]), HALF)
    hint = "; to another base, write log(x)/log(base)" * (name == "log")
    return checker.combine(at, name, *_arguments(checker, at, name, FUNCTIONS[name].arguments, hint))


def _times_a_ring(checker: "Checker", at: ast.expr, matrix: Node, ring: Node, is_transposed: bool) -> Node:
    """A matrix may be a sum of known ones, each times a single number that varies, as a seasonal cycle is."""
    if matrix.op == "array":
        values = checker.scope.value_of(matrix).T if is_transposed else checker.scope.value_of(matrix)
        if not checker.scope.is_finite(matrix):
            raise checker.fault(at, "with these parameter values, the matrix is not finite")
        place = checker.scope.place(("matrix", matrix.index, is_transposed), values.flat)
        return Node("@", (ring,), len(values), place)
    are_matrices = [arg.size is not None for arg in matrix.args]
    is_linear = {"+": [True, True], "-": [True, True], "negative": [True], "/": [True, False]}.get(matrix.op)
    if are_matrices != is_linear and not (matrix.op == "*" and sum(are_matrices) == 1):
        raise checker.fault(at, "the matrix of @ is a parameter, or a sum of those, each times a single number")
    parts = [_times_a_ring(checker, at, arg, ring, is_transposed) if arg.size else arg for arg in matrix.args]
    return apply(matrix.op, *parts)


def matrix_product(checker: "Checker", at: ast.BinOp) -> Node:
    if any(checker.viewpoint.offsets):
        raise checker.fault(at, "a product with @ has no value beyond an edge")
    left, right = checker.visit(at.left), checker.visit(at.right)
    # What is the same at every site, such as normal(), takes as many as the other side needs.
    sides = Extent.of(left).sides, Extent.of(right).sides
    left = checker.settle(left, Extent.of(left) if left.size or not right.size else Extent(sides[1][0]))
    right = checker.settle(
        right, Extent.of(right) if right.size or not left.size else Extent(left.columns or left.size)
    )
    sides = Extent.of(left).sides, Extent.of(right).sides
    if not all(sides):
        raise checker.fault(at, "@ is for matrices, lists and rings; a single number is multiplied with *")
    if sides[0][-1] != sides[1][0]:
        raise checker.fault(at, f"@ cannot join {Extent.of(left)} numbers with {Extent.of(right)}")
    if left.op == right.op == "array":
        with np.errstate(all="ignore"):
            if left.rows * (right.columns or 1) > 1e8 or (left.rows // sides[1][0]) * (right.columns or 1) > 1e6:
                raise checker.fault(at, "this product of matrices is too large")
            return checker.known(at, checker.scope.value_of(left) @ checker.scope.value_of(right))
    if not (left.columns or right.columns):
        return Node("sum", (apply("*", left, right),))
    if left.columns and right.columns:
        raise checker.fault(at, "@ multiplies a matrix parameter with a ring, not with a grid")
    matrix, ring = (left, right) if left.columns else (right, left)
    count = sum(node.op == "array" for node in matrix.walk())
    checker.visits += max(count - 1, 0) * sum(1 for _ in ring.walk())
    if count > MOST_MATRICES:
        raise checker.fault(at, f"at most {MOST_MATRICES} matrices can be added up before @")
    return _times_a_ring(checker, at, matrix, ring, is_transposed=not left.columns)
