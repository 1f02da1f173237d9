"""The committor: the probability of going on to the event, as a function of the score at each stop.

The score is treated as a Markov chain whose steps are those that the pilot's particles took. The committor at a point
of a grid is the mean of the next stop's committor over the steps of the particles nearest to it. Only averages of
positive numbers are taken, so errors do not grow on the way back, and jumps and ties need no special care.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from raretail_engine.models.problem import Problem
from raretail_engine.planning.learning.regression import Floats, Score, Transition, is_open, present_value

GRID_POINTS = 28  # Evenly spaced, and as many again at the score's quantiles.
# A grid point's neighbours are one in this many of the particles, within bounds.
NEIGHBOUR_PART = 8
MIN_NEIGHBOURS = 30
MAX_NEIGHBOURS = 250
LOG_NEVER = -3000.0
# Keep a slope finite where neighbours tie: as a share of the grid's squared range, and where that is 0.
LEAST_RELATIVE_SPREAD = 1e-12
LEAST_SPREAD = 1e-300
# The event's edge is blurred by these shares of one step's spread and of the whole population's.
EDGE_STEP_SHARE = 0.5
EDGE_POPULATION_SHARE = 1e-3
FURTHEST_FROM_EDGE = 1e6


@dataclass(frozen=True)
class LogCommittor:
    grid: Floats
    values: Floats

    def __call__(self, score: Floats) -> Floats:
        result: Floats = np.interp(score, self.grid, self.values)
        return result


def _neighbours(score: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """A grid that covers the range and is finer where particles are, with those nearest to each point."""
    order = np.argsort(score)
    dense = score[order[np.linspace(0, len(score) - 1, GRID_POINTS).astype(int)]]
    grid = np.union1d(np.linspace(dense[0], dense[-1], GRID_POINTS), dense)
    width = min(max(len(score) // NEIGHBOUR_PART, MIN_NEIGHBOURS), MAX_NEIGHBOURS, len(score))
    middle = sum(np.searchsorted(score[order], grid, side) for side in ("left", "right")) // 2
    return grid, order[np.clip(middle - width // 2, 0, len(score) - width)[:, None] + np.arange(width)]


def _moved_to(grid: Floats, before: Floats, after: Floats) -> Floats:
    """Where the neighbours would have gone from the grid point itself. Without this, bins would blur the steps."""
    centred = before - before.mean(axis=1, keepdims=True)
    spread = np.square(centred).sum(axis=1, keepdims=True)
    spread = spread + LEAST_RELATIVE_SPREAD * (grid[-1] - grid[0]) ** 2 + LEAST_SPREAD
    slope = np.maximum((centred * (after - after[:, :1])).sum(axis=1, keepdims=True) / spread, 0)
    moved: Floats = after + slope * (grid[:, None] - before)
    return moved


def _log_soft_edge(after: Floats, population: Floats, level: float) -> Floats:
    """In place of the event itself, so that even scores from which nobody passed are ranked."""
    softness = float(np.median(after.std(axis=1))) * EDGE_STEP_SHARE + EDGE_POPULATION_SHARE * population.std()
    edge: Floats = log_ndtr(np.clip((after - level) / (softness or 1.0), -FURTHEST_FROM_EDGE, FURTHEST_FROM_EDGE))
    return edge


class _Moves(NamedTuple):
    """From each point of a grid: where its neighbours went, and whether that decided them."""

    grid: Floats
    after: Floats
    population: Floats
    is_decided: NDArray[np.bool_]


def _moves(problem: Problem, step: Transition, score: Score, next_score: Score | None, level: float) -> _Moves:
    now, later = step
    scores = score.of(now)
    population = next_score.of(later) if next_score else present_value(problem, later)
    was_open = is_open(problem, now.outcome, level)[later.parent]
    children = np.flatnonzero(was_open) if was_open.any() else np.arange(len(was_open))
    grid, nearest = _neighbours(scores[later.parent[children]])
    near = children[nearest]
    before = scores[later.parent[near]]
    is_behind = before <= grid[:, None] if problem.is_first_passage else before >= grid[:, None]
    is_decided = is_behind & ~is_open(problem, later.outcome[near].ravel(), level).reshape(near.shape)
    return _Moves(grid, _moved_to(grid, before, population[near]), population, is_decided)


def learn_committors(
    problem: Problem, steps: list[Transition], scores: list[Score], level: float
) -> list[LogCommittor]:
    """For each stop but the last."""
    committors: list[LogCommittor] = []
    known: dict[tuple[int, ...], _Moves] = {}  # Pooled steps and a given score are the same at every stop.
    for stop, step in reversed(list(enumerate(steps))):
        next_score = scores[stop + 1] if committors else None
        if (key := (id(step), id(scores[stop]), id(next_score))) not in known:
            known = {key: _moves(problem, step, scores[stop], next_score, level)}
        grid, after, population, is_decided = known[key]
        log_next = committors[-1](after) if committors else _log_soft_edge(after, population, level)
        log_next[is_decided] = 0.0 if problem.is_first_passage else LOG_NEVER
        largest = log_next.max(axis=1)
        total = np.log(np.exp(log_next - largest[:, None]).sum(axis=1)) + largest
        committors.append(LogCommittor(grid, total - math.log(after.shape[1])))
    return committors[::-1]
