"""A table for `interp`, as it lies among the constants.

Each segment has its start, its value there and its slope, and each of the three is a row. The first and last segments
are flat, and reach to infinity. After the rows come the least value, the greatest, and the steepest slope's size.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from raretail_engine.equations.tree import Node

STARTS, VALUES, SLOPES, SUMMARY = range(4)


def laid_out(times: NDArray[np.float64], values: NDArray[np.float64]) -> NDArray[np.float64]:
    with np.errstate(all="ignore"):
        slopes = np.pad(np.diff(values) / np.diff(times), 1)
    summary = [values.min(), values.max(), np.abs(slopes).max()]
    return np.concatenate([times[:1], times, values[:1], values, slopes, summary])


def place_of(node: Node, row: int) -> int:
    return node.index + row * int(node.number)


def segment_of(node: Node, constants: NDArray[np.float64], x: Any) -> Any:
    return np.searchsorted(constants[node.index + 1 : place_of(node, VALUES)], x, side="right")


def looked_up(node: Node, constants: NDArray[np.float64], x: Any) -> tuple[Any, Any]:
    """The value and the slope."""
    starts, values, slopes = constants[node.index : place_of(node, SUMMARY)].reshape(SUMMARY, -1)
    return np.interp(x, starts[1:], values[1:]), slopes[segment_of(node, constants, x)]
