"""Design points: where a function of standard normals first passes a level, nearest to the origin.

There is one for each way to the event. The iteration is that of Hasofer, Lind, Rackwitz and Fiessler, with a step that
is halved until a merit function falls. Many starts go side by side, one in each column.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
# From points, and the numbers of the starts that they belong to: the function's values, and if asked its gradients.
Evaluate = Callable[[Floats, NDArray[np.intp], bool], tuple[Floats, Floats]]

LONGEST_STEP = 4.0  # In standard deviations, or half the way from the origin if that is more.
SETTLED = 0.05  # A step this short ends the search; so does a share of the step that is halved to this.
LEAST_SHARE = 1 / 64
NEAR_ENOUGH = 1.0  # From the level, for a point that has not settled to be of use.
SAME = 1.0  # Two points this near each other are one.
PENALTY = 2.0  # Times the distance. Above 1, the merit function's least value is at the design point.
HALVINGS = 7


def lengths(points: Floats) -> Floats:
    result: Floats = np.sqrt(np.einsum("dn,dn->n", points, points))
    return result


def unit(points: Floats) -> Floats:
    """Zero where there is no direction."""
    largest = np.abs(points).max(axis=0)
    scaled = points / np.where(largest > 0, largest, 1)
    return scaled / np.maximum(lengths(scaled), 1)


@dataclass
class Search:
    """`free` marks the coordinates that may move, where some may not. `kinds` keeps unlike starts from merging."""

    evaluate: Evaluate
    points: Floats
    level: float
    kinds: NDArray[np.intp]
    free: Flags | None = None

    def _measure(self, points: Floats, starts: NDArray[np.intp]) -> tuple[Floats, Floats, Floats]:
        """How far each is short of the level; the gradient's direction; and its length."""
        values, gradients = self.evaluate(points, starts, True)
        gradients = np.nan_to_num(
            gradients if self.free is None else gradients * self.free[:, starts], posinf=0, neginf=0
        )
        direction = unit(gradients)
        return self.level - values, direction, np.einsum("dn,dn->n", direction, gradients)

    def _steps(self, starts: NDArray[np.intp], short: Floats, direction: Floats, slope: Floats) -> Floats:
        """To the design point of the tangent plane. Where the function is flat there is none to take."""
        points = self.points[:, starts] if self.free is None else self.points[:, starts] * self.free[:, starts]
        reach = np.einsum("dn,dn->n", direction, points) + short / slope
        steps = np.nan_to_num(np.maximum(reach, 0) * direction - points, posinf=0, neginf=0) * (slope > 0)
        longest = np.maximum(LONGEST_STEP, lengths(points) / 2)
        result: Floats = steps * (longest / np.maximum(lengths(steps), longest))
        return result

    def _merit(self, points: Floats, short: Floats, penalty: Floats) -> Floats:
        merit: Floats = lengths(points) ** 2 / 2 + penalty * np.maximum(short, 0)
        return np.nan_to_num(merit, nan=np.inf)

    def repeats(self, starts: NDArray[np.intp]) -> Flags:
        """Which of these have come to where an earlier one of their kind is."""
        points = self.points[:, starts]
        products = np.einsum("dm,dn->mn", points, points)
        squares = products.diagonal()
        is_same = (squares + squares[:, None] - 2 * products < SAME**2) & (
            self.kinds[starts] == self.kinds[starts, None]
        )
        return np.array(np.tril(is_same, -1).any(axis=1))

    def run(self, iterations: int, may_go_on: Callable[[], bool] = lambda: True) -> NDArray[np.intp]:
        """Moves the points, and gives the numbers of the distinct ones that have come to the level."""
        kept = np.arange(self.points.shape[1])
        with np.errstate(all="ignore"):
            short, direction, slope = self._measure(self.points, kept)
            steps = self._steps(kept, short, direction, slope)
            share = np.ones(len(kept))
            for _ in range(iterations):
                kept = kept[np.isfinite(short[kept]) & ~self.repeats(kept)]
                moving = kept[(lengths(steps[:, kept]) > SETTLED) & (share[kept] >= LEAST_SHARE)]
                if not len(moving) or not may_go_on():
                    break
                before = self.points[:, moving]
                tried = before + steps[:, moving] * share[moving]
                new_short, direction, new_slope = self._measure(tried, moving)
                penalty = PENALTY * np.maximum(lengths(before), lengths(before + steps[:, moving])) / slope[moving]
                is_better = self._merit(tried, new_short, penalty) < self._merit(before, short[moving], penalty)
                better = moving[is_better]
                self.points[:, better] = tried[:, is_better]
                short[better] = new_short[is_better]
                slope[better] = new_slope[is_better]
                steps[:, better] = self._steps(better, short[better], direction[:, is_better], slope[better])
                share[moving] = np.where(is_better, np.minimum(2 * share[moving], 1), share[moving] / 2)
            kept = kept[short[kept] <= NEAR_ENOUGH * slope[kept]]
        kept = kept[np.argsort(lengths(self.points[:, kept]), kind="stable")]
        return kept[~self.repeats(kept)]


def drawn_in(
    evaluate: Evaluate, fixed: Floats, rays: Floats, goals: Floats | float, starts: NDArray[np.intp]
) -> Floats:
    """The least share of each ray, added to `fixed`, that passes its goal, or 1. It needs no gradient."""
    low = np.zeros(len(starts))
    high = np.ones(len(starts))
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        passes = ~(evaluate(fixed + rays * middle, starts, False)[0] <= goals)  # What has diverged went too far.
        low = np.where(passes, low, middle)
        high = np.where(passes, middle, high)
    return high
