"""Lists more and more states, until the bounds meet or that stops looking likely."""

import math
from contextlib import suppress

import numpy as np

from raretail_engine.equations.interpreter import Array
from raretail_engine.estimates.bounds import LEAST_PROBABILITY, SEARCHED
from raretail_engine.models.problem import Problem
from raretail_engine.samplers.listing.chain import Chain
from raretail_engine.samplers.listing.effort import TooDearError
from raretail_engine.samplers.listing.questions import Projection, Solution
from raretail_engine.spec.job import rarest_probability

FIRST_STATES = 32
# Of the answer: what may be missing from it. The first holds while listing is quick.
TIGHT, LOOSE = 1e-6, 1e-3
# Where nothing bounds what lies beyond the list, it goes much further to find any second well: to the first of these
# while that is quick, and to `SEARCHED` along a narrow edge. A part of it also goes to states however unlikely.
FAR_TIGHTER = 1e-200
BROAD_PART = 4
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


def _is_narrow(chain: Chain, leaks: Array) -> bool:
    """Whether the weight that leaves the list goes through few states."""
    return bool(1 / np.square(leaks / leaks.sum()).sum() < NARROW_EDGE * chain.is_expanded.sum())


def _is_open(chain: Chain, solution: Solution) -> bool:
    """Whether its bounds are still too far apart."""
    gap = _gap(chain.problem, solution)
    is_quick = chain.effort.spent < QUICK_SECONDS
    if not chain.problem.is_endless:
        return gap > (TIGHT if is_quick else LOOSE)
    return gap > (FAR_TIGHTER if is_quick else SEARCHED if _is_narrow(chain, solution.leaks) else LOOSE)


def _range_that_matters(problem: Problem, levels: list[float]) -> tuple[float, float] | None:
    if problem.spec.spin_up:
        return None
    return min(levels) if problem.is_survival else -math.inf, max(levels) if problem.is_first_passage else math.inf


def list_states(chain: Chain, levels: list[float]) -> bool:
    """Says whether the list holds enough of the weight to be worth solving at every level."""
    problem = chain.problem
    hardest_first = sorted(levels, reverse=not problem.is_survival) or [-math.inf if problem.is_survival else math.inf]
    chain.within = _range_that_matters(problem, hardest_first)
    leaks = np.ones(1)
    leaked = math.inf
    solvable = chain.is_expanded.copy()
    with suppress(TooDearError):
        while chain.grow(leaks, max(int(solvable.sum()), FIRST_STATES)):
            chain.broaden(int(chain.is_expanded.sum()) // BROAD_PART * problem.is_endless)
            solutions = map(Projection(chain).solve, hardest_first)
            if not (solution := next((each for each in solutions if _is_open(chain, each)), None)):
                return True
            solvable = chain.is_expanded.copy()
            leaks = solution.leaks
            is_falling = leaks.sum() < FALLING * leaked
            leaked = float(leaks.sum())
            if not (_is_narrow(chain, leaks) or is_falling or chain.effort.spent < TRIAL_SECONDS):
                break
    chain.shrink_to(solvable)
    return leaked < FALLING
