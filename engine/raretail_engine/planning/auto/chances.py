"""The chance of going on to the event, as a function of the score at each stop.

The score is treated as a Markov chain whose steps are those that the pilot's particles took. The chance at a point
of a grid is the mean of the next stop's chances over the steps of the particles nearest to it. Only averages of
positive numbers are taken, so errors do not grow on the way back, and jumps and ties need no special care.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from raretail_engine.planning.auto.learning import Floats, Score, Transition, is_open, present_value
from raretail_engine.problem import Problem

GRID_POINTS = 28
MIN_NEIGHBOURS = 30
MAX_NEIGHBOURS = 250
LOG_NEVER = -3000.0


@dataclass(frozen=True)
class Chance:
    """Gives the logarithm."""

    grid: Floats
    log_chance: Floats

    def __call__(self, score: Floats) -> Floats:
        result: Floats = np.interp(score, self.grid, self.log_chance)
        return result


def _neighbours(score: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """A grid that covers the range and is finer where particles are, with those nearest to each point."""
    order = np.argsort(score)
    dense = score[order[np.linspace(0, len(score) - 1, GRID_POINTS).astype(int)]]
    grid = np.union1d(np.linspace(dense[0], dense[-1], GRID_POINTS), dense)
    width = min(max(len(score) // 8, MIN_NEIGHBOURS), MAX_NEIGHBOURS, len(score))
    middle = sum(np.searchsorted(score[order], grid, side) for side in ("left", "right")) // 2
    return grid, order[np.clip(middle - width // 2, 0, len(score) - width)[:, None] + np.arange(width)]


def _moved_to(grid: Floats, before: Floats, after: Floats) -> Floats:
    """Where the neighbours would have gone from the grid point itself. Without this, bins would blur the steps."""
    centred = before - before.mean(axis=1, keepdims=True)
    spread = np.square(centred).sum(axis=1, keepdims=True) + 1e-12 * (grid[-1] - grid[0]) ** 2 + 1e-300
    slope = np.maximum((centred * after).sum(axis=1, keepdims=True) / spread, 0)
    moved: Floats = after + slope * (grid[:, None] - before)
    return moved


def learn_chances(problem: Problem, steps: list[Transition], scores: list[Score], level: float) -> list[Chance]:
    """For each stop but the last."""
    chances: list[Chance] = []
    for stop, (now, later) in reversed(list(enumerate(steps))):
        score = scores[stop].of(now)
        next_score = scores[stop + 1].of(later) if chances else present_value(problem, later)
        was_open = is_open(problem, now.outcome, level)[later.parent]
        children = np.flatnonzero(was_open) if was_open.any() else np.arange(len(was_open))
        grid, near = _neighbours(score[later.parent[children]])
        before = score[later.parent[children[near]]]
        near = children[near]
        after = _moved_to(grid, before, next_score[near])
        if chances:
            log_next = chances[-1](after)
        else:  # A soft edge, so that even scores from which nobody passed are ranked.
            softness = float(np.median(after.std(axis=1))) / 2 + 1e-3 * next_score.std() or 1.0
            log_next = log_ndtr(np.clip((after - level) / softness, -1e6, 1e6))
        is_decided = ~is_open(problem, later.outcome[near], level)
        if problem.banks:
            log_next[is_decided & (before <= grid[:, None])] = 0.0
        elif problem.stays:
            log_next[is_decided & (before >= grid[:, None])] = LOG_NEVER
        largest = log_next.max(axis=1)
        total = np.log(np.exp(log_next - largest[:, None]).sum(axis=1)) + largest
        chances.append(Chance(grid, total - math.log(near.shape[1])))
    return chances[::-1]
