"""Jumps are exact at any step. But selections fall on steps, so the observable must not forget much within one."""

import math

import numpy as np

from raretail_engine.problem import Problem
from raretail_engine.records import Arrays
from raretail_engine.spec.method import Auto

PAIRS = 16
FORGOTTEN = 0.12  # What a step may take off the observable's correlation with itself.
MOST_STEPS = 2048


def matters(problem: Problem) -> bool:
    return problem.traits.has_jumps and problem.is_continuous and isinstance(problem.spec.method, Auto)


def times_to_look(problem: Problem) -> list[float] | None:
    """Pairs of neighbouring steps, all through the horizon."""
    if not matters(problem):
        return None
    ends = np.linspace(0, problem.steps, PAIRS + 1).round()[1:]
    return [float(step) * problem.dt for end in ends for step in (end - 1, end)]


def refinement_for_selections(problem: Problem, paths: Arrays) -> int:
    if not matters(problem):
        return 1
    with np.errstate(all="ignore"):
        values = paths["values"][0, 1:].astype(float)
        before, after = values[::2], values[1::2]
        forgotten = (after - before).var(axis=1).sum() / (before.var(axis=1) + after.var(axis=1)).sum()
    if not forgotten > FORGOTTEN:
        return 1
    return max(min(2 ** math.ceil(math.log2(forgotten / FORGOTTEN)), MOST_STEPS // problem.steps), 1)
