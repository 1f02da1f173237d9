"""Lists more and more states, until the bounds meet or that stops looking likely."""

import math
from contextlib import suppress

import numpy as np

from raretail_engine.estimates.bounds import LEAST_PROBABILITY
from raretail_engine.models.problem import Problem
from raretail_engine.samplers.listing.chain import Chain
from raretail_engine.samplers.listing.effort import TooDearError
from raretail_engine.samplers.listing.questions import Projection, Solution
from raretail_engine.spec.job import rarest_probability

FIRST_STATES = 32
# Of the answer: what may be missing from it. The first holds while listing is quick.
TIGHT, LOOSE = 1e-6, 1e-3
# Where nothing bounds what lies beyond the list, it goes much further while that is quick, to find any second well.
FAR_TIGHTER = 1e-60
QUICK_SECONDS = 0.15
# After its first moments it goes on only while less leaks out at each doubling, or that goes through few states.
TRIAL_SECONDS = 0.02
FALLING = 0.7
NARROW_EDGE = 0.03


def _gap(problem: Problem, solution: Solution) -> float:
    if solution.never or solution.missing < LEAST_PROBABILITY:
        return 0.0
    if not problem.spec.thresholds:
        return solution.missing / rarest_probability(problem.spec)
    return solution.missing / solution.value if solution.value else math.inf


def _first_open(projection: Projection, levels: list[float]) -> Solution | None:
    """The first solution whose bounds are too far apart."""
    chain = projection.chain
    spec = chain.problem.spec
    tightest = FAR_TIGHTER if spec.passage_time or spec.long_run else TIGHT
    wanted = tightest if chain.effort.spent < QUICK_SECONDS else LOOSE
    solutions = map(projection.solve, levels)
    return next((s for s in solutions if _gap(chain.problem, s) > wanted), None)


def _range_that_matters(problem: Problem, levels: list[float]) -> tuple[float, float] | None:
    if problem.spec.spin_up:
        return None
    return min(levels) if problem.is_survival else -math.inf, max(levels) if problem.is_first_passage else math.inf


def list_states(chain: Chain, levels: list[float]) -> bool:
    """Says whether the list holds enough of the weight to be worth solving at every level."""
    problem = chain.problem
    hardest_first = sorted(levels, reverse=not problem.is_survival) or [-math.inf if problem.is_survival else math.inf]
    within = _range_that_matters(problem, hardest_first)
    leaks = np.ones(1)
    leaked = math.inf
    solvable = chain.is_expanded.copy()
    with suppress(TooDearError):
        while chain.grow(leaks, max(int(solvable.sum()), FIRST_STATES), within):
            if not (solution := _first_open(Projection(chain), hardest_first)):
                return True
            solvable = chain.is_expanded.copy()
            leaks = solution.leaks
            is_falling = leaks.sum() < FALLING * leaked
            leaked = float(leaks.sum())
            is_narrow = 1 / np.square(leaks / leaked).sum() < NARROW_EDGE * solvable.sum()
            if not (is_narrow or is_falling or chain.effort.spent < TRIAL_SECONDS):
                break
    chain.shrink_to(solvable)
    return leaked < FALLING
