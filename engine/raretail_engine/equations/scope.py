"""The names that expressions may use, and what they have claimed of constants, draws and histories."""

import math
from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, field, fields, replace

import numpy as np

from raretail_engine.equations.interpreter import Array
from raretail_engine.equations.sites import Boundary, Extent
from raretail_engine.equations.syntax import Syntax, parse
from raretail_engine.equations.tree import DRAWS, Node

KNOWN = ("number", "parameter", "array")  # Before the run.


def parameter(value: float) -> Node:
    """A value known before the run, which the compiled code must nevertheless not contain."""
    return Node("parameter", number=float(value))


@dataclass
class Scope:
    names: dict[str, Node]
    constants: list[float]
    own_names: set[str] = field(default_factory=set)  # Those that the spec defines.
    lets: dict[str, Syntax] = field(default_factory=dict)
    boundaries: dict[int, tuple[Extent, Boundary]] = field(default_factory=dict)  # Of rings and grids, by first row.
    drawn: dict[str, int] = field(default_factory=lambda: dict.fromkeys(DRAWS, 0))
    delays: set[tuple[int, float]] = field(default_factory=set)  # With the first row of the variable.
    extremes: dict[str, str] = field(default_factory=dict)  # The variable that holds each running one, by spelling.
    event_times: list[float] = field(default_factory=list)
    event_periods: list[float] = field(default_factory=list)
    event_gaps: list[float] = field(default_factory=list)  # Between one event's firings. A step holds only one.
    hints: list[str] = field(default_factory=list)  # About what is legal, and seldom meant.
    is_discrete: bool = False
    arrays: list[Array] = field(default_factory=list)  # What `array` nodes stand for...
    places: dict[tuple[str, int, int], int] = field(default_factory=dict)  # ...and where among the constants.

    def fork(self) -> "Scope":
        return replace(self, **{each.name: copy(getattr(self, each.name)) for each in fields(self)})

    def parse(self, text: str, field: str) -> Syntax:
        return parse(text, field, self.own_names)

    def draw(self, kind: str, extent: Extent) -> Node:
        node = Node(kind, size=extent.size, index=self.drawn[kind], columns=extent.columns)
        self.drawn[kind] += node.rows
        return node

    def known(self, values: Array | float) -> Node:
        """A number, a list or a matrix."""
        array = np.asarray(values, float)
        if not array.ndim:
            return parameter(float(array))
        self.arrays.append(array)
        return Node("array", size=array.size, index=len(self.arrays) - 1, columns=array.shape[-1] * (array.ndim > 1))

    def value_of(self, node: Node) -> Array:
        return self.arrays[node.index] if node.op == "array" else np.array(node.number)

    def is_finite(self, node: Node) -> bool:
        return bool(np.isfinite(self.arrays[node.index]).all()) if node.op == "array" else math.isfinite(node.number)

    def place(self, key: tuple[str, int, int], numbers: Iterable[float]) -> int:
        """Where the numbers lie among the constants. They are added once."""
        if key not in self.places:
            self.places[key] = len(self.constants)
            self.constants.extend(map(float, numbers))
        return self.places[key]

    def lift(self, node: Node) -> Node:
        """Moves parameter values out of the tree, so that changing one compiles nothing."""
        if node.op == "parameter":
            self.constants.append(node.number)
            return Node("constant", index=len(self.constants) - 1)
        if node.op == "array":
            return replace(node, op="table", index=self.place(("table", node.index, 0), self.value_of(node).flat))
        return replace(node, args=tuple(map(self.lift, node.args))) if node.args else node
