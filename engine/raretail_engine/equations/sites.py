"""Rings and grids, and what lies beyond their edges.

Trees know only rings. A neighbour across an edge is a choice, by the site's index, among offsets round the ring. So
derivatives, schemes and kernels need know nothing of grids or boundaries.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

from raretail_engine.equations.tree import Node, apply

Edge = Literal["periodic", "no_flux"] | Node  # Or the value of every site beyond the edge.
Boundary = tuple[tuple[Edge, Edge], ...]  # The low and the high edge of each of two axes. A ring's second wraps round.
PERIODIC: Boundary = (("periodic", "periodic"),) * 2
FURTHEST_MIRRORED = 8  # Each site further is one more choice.


class Extent(NamedTuple):
    """No size is a single number, and no columns a ring."""

    size: int | None = None
    columns: int = 0

    @classmethod
    def of(cls, node: Node) -> "Extent":
        return cls(node.size, node.columns if node.size else 0)

    @property
    def sides(self) -> tuple[int, ...]:
        if self.size is None:
            return ()
        return (self.size // self.columns, self.columns) if self.columns else (self.size,)

    def __str__(self) -> str:
        return " x ".join(map(str, self.sides))

    def index_of(self, site: int) -> str:
        """As it is typed."""
        return "[{}, {}]".format(*divmod(site, self.columns)) if self.columns else f"[{site}]" * bool(self.size)


def _number(value: float) -> Node:
    return Node("number", number=float(value))


def coordinate(extent: Extent, axis: int) -> Node:
    site = Node("i", size=extent.size, columns=extent.columns)
    if not extent.columns:
        return site
    row = apply("floor", apply("*", apply("+", site, _number(0.5)), _number(1 / extent.columns)))
    return apply("-", site, apply("*", row, _number(extent.columns))) if axis else row


def _is_before(extent: Extent, axis: int, bound: int) -> Node:
    """Whether the coordinate is below the bound. Rows follow each other, so theirs need not be worked out."""
    if axis == 0:
        return apply("<", Node("i", size=extent.size, columns=extent.columns), _number(bound * (extent.columns or 1)))
    return apply("<", coordinate(extent, axis), _number(bound))


def _stretches(side: int, offset: int, boundary: Edge, wraps_by_itself: bool) -> list[tuple[int, int | None]]:
    """Where each stretch of an axis ends, and its way to the neighbour: None if that is the boundary's value."""
    if boundary == "periodic":
        offset %= side
        is_whole = wraps_by_itself or not offset
        return [(side, offset)] if is_whole else [(side - offset, offset), (side, offset - side)]
    inside = range(max(-offset, 0), min(side - offset, side))
    if boundary != "no_flux":
        ends = [(inside.start, None), (inside.stop, offset), (side, None)] if inside else [(side, None)]
        return [pair for pair, start in zip(ends, (0, inside.start, inside.stop), strict=False) if pair[0] > start]

    def mirrored(site: int) -> tuple[int, int | None]:
        turned = (site + offset) % (2 * side)
        return site + 1, min(turned, 2 * side - 1 - turned) - site

    if not inside:
        return list(map(mirrored, range(side)))
    return [*map(mirrored, range(inside.start)), (inside.stop, offset), *map(mirrored, range(inside.stop, side))]


def neighbour(whole: Node, offsets: tuple[int, ...], boundary: Boundary) -> Node:
    """At each site, the value of a variable or a let at these offsets along its axes."""
    extent = Extent.of(whole)

    def along(axis: int, moved: int) -> Node:
        if axis == len(extent.sides):
            return replace(whole, number=float(moved % whole.rows))
        stride = extent.columns if extent.columns and axis == 0 else 1
        chosen = None
        edge = boundary[axis][offsets[axis] > 0]
        for end, way in reversed(_stretches(extent.sides[axis], offsets[axis], edge, wraps_by_itself=axis == 0)):
            there = edge if way is None else along(axis + 1, moved + way * stride)
            assert isinstance(there, Node)
            chosen = there if chosen is None else apply("where", _is_before(extent, axis, end), there, chosen)
        assert chosen
        return chosen

    found = along(0, 0)
    return found if found.size else Node("+", (found, _number(0)), extent.size, columns=extent.columns)
