"""Where plain trajectories beat selection in time, if not in steps: events that are not very rare, and alike sites."""

import math

import numpy as np

from raretail_engine.equations.structure import is_linear
from raretail_engine.planning.tuner.goals import goal
from raretail_engine.planning.tuner.learning import Floats
from raretail_engine.planning.tuner.pilots import Pilots
from raretail_engine.planning.tuner.rounds import WANTED_FAMILIES
from raretail_engine.planning.tuner.survey import path_times
from raretail_engine.samplers.particles.symmetric import at_any_site, sites_of
from raretail_engine.spec.method import SCOUTS_PER_TURN, Symmetric
from raretail_engine.storage.plan import Group

TUNING_SECONDS = 0.8  # About what learning scores and trying them takes, on the cheapest of models.
RAREST_PLAIN = 5e-4
HITS_TO_SPARE = 1.25
SCOUTS = 3  # Pilots, which together expect...
SCOUTED_HITS = 6  # ...so many hits at the probability from which brute force is the quicker.
GUESS_DOUBT = 30
NEAR_SHARES = (0.05, 0.005)  # The tail is continued through the levels that these shares of the survey pass.
MOST_SITES = 256
PICKS = 48
FEWEST_PICKS = 4
RUNS_AFFORDED = 10


def _guessed_probability(outcomes: Floats, level: float) -> float:
    nearer, further = np.quantile(outcomes, [1 - share for share in NEAR_SHARES])
    if level <= further or further <= nearer:
        return float(np.mean(outcomes > level))
    return float(NEAR_SHARES[1] * (NEAR_SHARES[1] / NEAR_SHARES[0]) ** ((level - further) / (further - nearer)))


def is_quicker_plainly(pilots: Pilots) -> bool:
    """Shifts of a linear model's draws, and a quick look at one variable, cost less than either."""
    problem = pilots.problem
    seconds = problem.traits.seconds_per_step
    if (
        not seconds
        or problem.traits.is_deterministic
        or pilots.is_looking_quickly
        or is_linear(problem.system.dynamics)
    ):
        return False
    needed = HITS_TO_SPARE * max(pilots.evidence.plan.tuner.pilot_target**-2, WANTED_FAMILIES)
    break_even = max(needed * seconds * problem.trajectory_steps / TUNING_SECONDS, RAREST_PLAIN)
    level = goal(pilots, pilots.survey)
    outcomes = pilots.outcomes(pilots.survey)
    guess = max(_guessed_probability(outcomes, level), float(np.mean(outcomes > level)))
    if needed / break_even > pilots.trajectories / 2 or guess < break_even / GUESS_DOUBT:
        return False
    size = math.ceil(SCOUTED_HITS / break_even / SCOUTS)
    for _ in range(SCOUTS):
        if np.count_nonzero(outcomes > level) < SCOUTED_HITS and pilots.can_afford(size):
            outcomes = np.concatenate([outcomes, pilots.outcomes(pilots.run(lambda: pilots.brute(size)))])
    return bool(np.count_nonzero(outcomes > level) >= SCOUTED_HITS)


def by_symmetry(pilots: Pilots) -> Symmetric | None:
    """In chaos, clones part more slowly than an event at one site builds."""
    problem = pilots.problem
    sites = sites_of(problem)
    has_own_ideas = pilots.auto.clone_noise or pilots.auto.score or problem.spec.checks.noise
    needs_twins = problem.twins and not pilots.evidence.plan.step.compares_distributions
    if has_own_ideas or needs_twins or not problem.spec.thresholds or sites > MOST_SITES or not at_any_site(problem):
        return None
    particles = min(PICKS * SCOUTS_PER_TURN * sites, pilots.trajectories // RUNS_AFFORDED)
    method = pilots.fitted(Group(role="estimate", method=Symmetric(particles=max(particles, 1)))).method
    if method.particles < FEWEST_PICKS * SCOUTS_PER_TURN * sites:
        return None
    return Symmetric(particles=method.particles, selections=path_times(problem))
