"""Names as seen from another site or an earlier time: neighbours, single sites and delays."""

import ast
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from raretail_engine.equations.scope import parameter
from raretail_engine.equations.sites import FURTHEST_MIRRORED, PERIODIC, Extent, neighbour
from raretail_engine.equations.tree import DT, Node, apply, total

if TYPE_CHECKING:
    from raretail_engine.equations.checking import Checker

AXES = (Node("axis", index=0), Node("axis", index=1))  # i and j, until they are settled.
HERE = (0, 0)
FURTHEST_INDEX = 10**9


class Viewpoint(NamedTuple):
    """A let beyond an edge, or in the past, is written out in terms of the variables there."""

    offsets: tuple[int, ...] = HERE
    delay: float = 0.0
    varying: tuple[Node, ...] = ()  # Further delays, each a `delay` node with its longest.

    @property
    def is_past(self) -> bool:
        return bool(self.delay or self.varying)

    @property
    def whole_delay(self) -> Node:
        return total([parameter(self.delay), *self.varying])


def _wraps_round(checker: "Checker", node: Node, axis: int, at: ast.expr) -> bool:
    """A list wraps round, or is mirrored at the edge, as the variables of its shape have edges or not."""
    alike = (edges for extent, edges in checker.scope.boundaries.values() if extent == Extent.of(node))
    wraps = {edges[axis] == PERIODIC[axis] for edges in alike}
    if len(wraps) > 1:
        raise checker.fault(
            at, "some variables of this size wrap round and some do not, so this list has no neighbours"
        )
    return wraps != {False}


def _shifted_list(checker: "Checker", node: Node, offsets: tuple[int, ...], at: ast.expr) -> Node:
    values: Any = checker.scope.value_of(node)
    for axis, side in enumerate(values.shape):
        sites = (np.arange(side) + offsets[axis]) % (side if _wraps_round(checker, node, axis, at) else 2 * side)
        values = values.take(np.minimum(sites, 2 * side - 1 - sites), axis)
    return checker.known(at, values)


def _delayed(checker: "Checker", variable: Node) -> Node:
    """A delay that varies is at least a step, unless the model is a map: the step that is being taken has no past."""
    seen = checker.viewpoint
    if not seen.is_past:
        return variable
    checker.scope.delays.add((variable.index, seen.delay + sum(part.args[1].number for part in seen.varying)))
    is_raised = seen.varying and not checker.scope.is_discrete
    delay = apply("maximum", seen.whole_delay, Node("constant", index=DT)) if is_raised else seen.whole_delay
    return replace(variable, op="lag", args=(delay,))


def _has_edges(checker: "Checker", node: Node) -> bool:
    return any(extent == Extent.of(node) and edges != PERIODIC for extent, edges in checker.scope.boundaries.values())


def _seen(checker: "Checker", name: str, node: Node, offsets: tuple[int, ...], at: ast.expr) -> Node:
    is_moved = node.size is not None and any(offsets)
    if node.op == "state" and is_moved:
        boundary = checker.scope.boundaries[node.index][1]
        if any(
            abs(way) > FURTHEST_MIRRORED and "no_flux" in edges for way, edges in zip(offsets, boundary, strict=True)
        ):
            raise checker.fault(at, f"with no_flux, a neighbour is at most {FURTHEST_MIRRORED} sites away")
        found = neighbour(_delayed(checker, node), offsets, boundary)
        checker.visits += sum(1 for _ in found.walk()) // 4
        return found
    if node.op == "state":
        return _delayed(checker, node)
    if node.op == "let" and (checker.viewpoint.is_past or (is_moved and _has_edges(checker, node))):
        let = checker.scope.lets[name]
        with checker.looking(checker.viewpoint._replace(offsets=offsets if is_moved else HERE), let):
            return checker.settle(checker.visit(let.root), Extent.of(node))
    if not is_moved:
        return node
    return _shifted_list(checker, node, offsets, at) if node.op == "array" else neighbour(node, offsets, PERIODIC)


def whole(checker: "Checker", name: str, at: ast.expr) -> Node:
    """A name without an index."""
    node = checker.lookup(name, at)
    offsets = checker.viewpoint.offsets
    if node.op == "axis" and offsets[node.index]:
        return checker.combine(at, "+", node, Node("number", number=offsets[node.index]))
    if node.op == "t" and checker.viewpoint.is_past:
        return checker.combine(at, "-", node, checker.viewpoint.whole_delay)
    if node.op == "so_far" and checker.viewpoint.is_past:
        raise checker.fault(at, "so_far cannot be delayed")
    return _seen(checker, name, node, offsets, at)


def _linear(index: Node, axis: int) -> tuple[int, float] | None:
    """How many times the axis's own index it holds, and what else."""
    if index.op in ("number", "parameter"):
        return 0, index.number
    if index == AXES[axis]:
        return 1, 0.0
    sides = [_linear(arg, axis) for arg in index.args] if index.op in ("+", "-") else [None]
    if not (sides[0] and sides[-1]):
        return None
    sign = 1 if index.op == "+" else -1
    return sides[0][0] + sign * sides[-1][0], sides[0][1] + sign * sides[-1][1]


def _index(checker: "Checker", index: ast.expr, axis: int, side: int) -> tuple[bool, int]:
    """Whether it moves with the site; and its offset, or else the site."""
    found = _linear(checker.visit(index), axis)
    if found is None or found[0] not in (0, 1) or not found[1].is_integer() or abs(found[1]) > FURTHEST_INDEX:
        raise checker.fault(index, f"an index is a whole number, or {'ij'[axis]} plus or minus a whole number")
    moves, offset = found
    if not moves and not -side <= offset < side:
        raise checker.fault(index, f"the sites here are 0 to {side - 1}, not {offset:g}")
    return bool(moves), int(offset) if moves else int(offset) % side


def _picked(checker: "Checker", node: Node, site: int, at: ast.expr) -> Node:
    if node.op == "array":
        return parameter(checker.scope.value_of(node).flat[site])
    if node.op == "let" and checker.viewpoint.is_past:
        raise checker.fault(at, "one site of a let cannot be delayed; write it in terms of the variables' sites")
    return replace(_delayed(checker, node), size=None, number=float(site), columns=0)


def subscript(checker: "Checker", at: ast.Subscript) -> Node:
    name = checker.syntax.name(at.value)
    node = checker.lookup(name, at.value) if name else None
    if name is None or node is None or node.size is None:
        hint = "; two indices are written u[i, j]" if isinstance(at.value, ast.Subscript) else "; give it a size"
        raise checker.fault(at, f"only the name of a ring, a grid or a list can be indexed{hint}")
    sides = Extent.of(node).sides
    indices = at.slice.elts if isinstance(at.slice, ast.Tuple) else [at.slice]
    if len(indices) != len(sides):
        raise checker.fault(
            at, f"{name} takes " + (f"two indices, as in {name}[i, j]" if node.columns else "one index")
        )
    moves, numbers = zip(*(_index(checker, indices[axis], axis, side) for axis, side in enumerate(sides)), strict=True)
    if all(moves):
        return _seen(checker, name, node, (*numbers, 0)[:2], at)
    if any(moves):
        raise checker.fault(at, f"both indices move or neither does; for one row, write as in sum({name}*(i == 0))")
    return _picked(checker, node, int(np.ravel_multi_index(numbers, sides)), at)
