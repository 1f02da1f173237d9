"""Trees evaluated in NumPy, with exact derivatives where asked. For planning, not for particles."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raretail_engine.equations.functions import OPERATIONS, REDUCTIONS, Reduction
from raretail_engine.equations.tables import looked_up
from raretail_engine.equations.tree import DRAWS, Node, lets_used

Array = NDArray[np.float64]
# A value, of shape (sites or 1, points), and its derivatives, of shape (directions, sites or 1, points).
Dual = tuple[Any, Any | None]


def fold(op: str, numbers: list[float]) -> float:
    """In floating point, so that 9**9**9 is an instant overflow and not a long computation."""
    with np.errstate(all="ignore"):
        return float(OPERATIONS[op].numpy(*map(np.float64, numbers)))


class Interpreter:
    """Evaluates at many points at once. `inputs` gives `state`, `normal` and `uniform` by rows, `t` and `so_far`."""

    def __init__(self, lets: Sequence[Node], constants: Array, inputs: dict[str, Dual]) -> None:
        self.lets = lets
        self.constants = constants
        self.inputs = inputs
        self.known_lets: dict[int, Dual] = {}

    def __call__(self, node: Node) -> Dual:
        with np.errstate(all="ignore"):
            return self.visit(node)

    def visit(self, node: Node) -> Dual:
        if node.op in REDUCTIONS:
            return self.reduce(REDUCTIONS[node.op], *self.visit(node.args[0]))
        if node.op == "lag":  # The past is not known here. It is taken to be as the present, but not to move with it.
            return self.leaf(replace(node, op="state"))[0] + 0 * self.visit(node.args[0])[0], None
        if not node.args:
            return self.leaf(node)
        if node.op == "@":
            return self.times_a_matrix(node)
        if node.op in ("interp", "interp_slope"):
            x, slope = self.visit(node.args[0])
            value, steepness = looked_up(node, self.constants, x)
            return (value, None if slope is None else slope * steepness) if node.op == "interp" else (steepness, None)
        values, slopes = zip(*map(self.visit, node.args), strict=True)
        function = OPERATIONS[node.op]
        result = function.numpy(*values).astype(np.float64, copy=False)
        if len(result) < node.rows:  # A ring that is the same at every site.
            result = np.repeat(result, node.rows, axis=0)
        if all(slope is None for slope in slopes):
            return result, None
        pairs = zip(function.derivative(result, *values), slopes, strict=True)
        # A zero factor wins over an infinite one: the branch that `where` did not take has no say.
        terms = [np.where((a == 0) | (b == 0), 0.0, a * b) for a, b in pairs if b is not None]
        return result, sum(terms, np.zeros_like(result))

    def times_a_matrix(self, node: Node) -> Dual:
        (ring,) = node.args
        numbers = self.constants[node.index : node.index + node.rows * ring.rows]
        matrix = numbers.reshape(ring.rows, -1).T if node.number else numbers.reshape(node.rows, -1)
        value, slope = self.visit(ring)
        sites = np.zeros((ring.rows, 1))
        product = np.einsum("ab,bn->an", matrix, value + sites)
        return product, None if slope is None else np.einsum("ab,dbn->dan", matrix, slope + sites)

    def leaf(self, node: Node) -> Dual:
        if node.op == "number":
            return np.full((1, 1), node.number), None
        if node.op in ("constant", "table"):
            return self.constants[node.index : node.index + node.rows, None], None
        if node.op == "i":
            return np.arange(float(node.rows))[:, None], None
        if node.op not in ("state", "let", "fired", *DRAWS):
            return self.inputs[node.op]
        sites = (np.arange(node.rows) + int(node.number)) % node.size if node.size else np.array([int(node.number)])
        if node.op == "let":
            if node.index not in self.known_lets:
                # Earliest first, so that a chain of lets does not deepen the recursion.
                for index in lets_used(self.lets, node):
                    self.known_lets[index] = self.known_lets.get(index) or self.visit(self.lets[index])
            value, slope = self.known_lets[node.index]
        else:
            (value, slope) = self.inputs[node.op]
            sites = sites + node.index
        return value[sites], None if slope is None else slope[:, sites]

    @staticmethod
    def reduce(reduction: Reduction, value: Any, slope: Any | None) -> Dual:
        result = reduction.numpy(value, axis=0, keepdims=True)
        if slope is None:
            return result, None
        return result, (slope * reduction.derivative(result, value)).sum(axis=1, keepdims=True)
