"""Jumps are exact at any step. But selections fall on steps, so the observable must not move far within one."""

import math

import numpy as np

from raretail_engine.models.problem import Problem
from raretail_engine.spec.method import Auto
from raretail_engine.storage.records import Arrays

PAIRS = 16
FORGOTTEN = 0.12  # What a step may take off the observable's correlation with itself.
MOVES_TO_THE_THRESHOLD = 20  # At least, each as large as a step's usual one.
MOST_STEPS = 2048


def matters(problem: Problem) -> bool:
    return problem.traits.has_jumps and problem.is_continuous and isinstance(problem.spec.method, Auto)


def times_to_look(problem: Problem) -> list[float] | None:
    """Pairs of neighbouring steps, all through the horizon."""
    if not matters(problem):
        return None
    ends = np.linspace(0, problem.steps, PAIRS + 1).round()[1:]
    return [float(step) * problem.dt for end in ends for step in (end - 1, end)]


def refinement_for_selections(problem: Problem, paths: Arrays, thresholds: list[float]) -> int:
    if not matters(problem):
        return 1
    with np.errstate(all="ignore"):
        values = paths["values"][0, 1:].astype(float)
        before, after = values[::2], values[1::2]
        moves = (after - before).var(axis=1).mean()
        factors = [moves / (before.var(axis=1) + after.var(axis=1)).mean() / FORGOTTEN]
        if problem.is_first_passage and thresholds:
            distance = np.abs(np.array(thresholds) - np.median(paths["values"][0, 0])).max()
            factors.append(moves * (MOVES_TO_THE_THRESHOLD / distance) ** 2)
    factor = min(max([1, *(factor for factor in factors if math.isfinite(factor))]), MOST_STEPS)
    return max(min(1 << math.ceil(math.log2(factor)), MOST_STEPS // problem.steps), 1)
