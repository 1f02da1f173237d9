"""The default budget: ten minutes for a job that can meet its target in them, and far less for one that cannot.

Seconds are reckoned from the equations and never measured, so that every machine makes the same plan.
"""

import math

from raretail_engine.estimates.pooling import Pooled
from raretail_engine.models.problem import Problem
from raretail_engine.spec.method import FixedMethod, selections_of

DEFAULT_SECONDS = 600
SECONDS_PER_UNKNOWN_STEP = 3e-7
USUAL_SLOWNESS = 3  # Of a shared machine, beside the figure that a model gives for a recent CPU.
SECONDS_PER_SELECTION = 2.5e-8  # Of one particle.
USUAL_TRAJECTORIES = 2_000_000  # What pilots plan for, and the most for a model whose speed is not known.
FEWEST_TRAJECTORIES = 20_000
LIKELY_REFINEMENT = 16  # Of a first step that raretail chose.
SHORTEST_TRAJECTORY = 64
HOPELESS_SHARE = 0.03  # Of the budget. That much goes even to a point that cannot meet its target.
UNSEEN_FAMILIES = 3  # That may be expected where none came.
MEASURING_SHARE = 0.1  # Of the families wanted, from which an error is believed.
ERROR_DOUBT = 2.0  # A factor on a measured variance.


def _affordable(problem: Problem) -> int:
    return int(DEFAULT_SECONDS / (problem.traits.seconds_per_step or SECONDS_PER_UNKNOWN_STEP))


def usual_budget(problem: Problem) -> int:
    steps = problem.trajectory_steps
    likely_steps = max(steps * (LIKELY_REFINEMENT if problem.is_continuous else 1), SHORTEST_TRAJECTORY)
    return max(min(USUAL_TRAJECTORIES * likely_steps, _affordable(problem)), FEWEST_TRAJECTORIES * steps)


def default_budget(problem: Problem) -> int:
    is_known = problem.traits.seconds_per_step is not None
    return max(usual_budget(problem), _affordable(problem) // USUAL_SLOWNESS * is_known)


def seconds_per_step(problem: Problem, method: FixedMethod) -> float:
    selections = selections_of(method) or 1
    stops = 1 + (selections if isinstance(selections, int) else len(selections))
    of_the_model = problem.traits.seconds_per_step or SECONDS_PER_UNKNOWN_STEP
    return USUAL_SLOWNESS * of_the_model + SECONDS_PER_SELECTION * stops / problem.trajectory_steps


def least_growth(pooled: Pooled, target: float, families: float) -> float:
    """How many times as many runs a point needs at best: its families may have been few by bad luck."""
    by_families = families / (pooled.families + 2 * math.sqrt(pooled.families) + UNSEEN_FAMILIES)
    is_measured = pooled.relative_error and pooled.families >= MEASURING_SHARE * families
    return max(by_families, ((pooled.relative_error or 0) / target) ** 2 / ERROR_DOUBT if is_measured else 0)
