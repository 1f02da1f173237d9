"""Brute force: for events that are not very rare, and wherever nothing else can be trusted."""

import math
from dataclasses import replace
from typing import NoReturn

import numpy as np

from raretail_engine.equations.structure import is_linear
from raretail_engine.planning.first_step import with_twins
from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.pilots import PARTICLES_PER_RUN, REACHED, Pilots
from raretail_engine.planning.learning.regression import Floats
from raretail_engine.planning.strategies import WANTED_FAMILIES, Candidate, can_tune, estimate_of
from raretail_engine.spec.job import target_error
from raretail_engine.spec.method import BruteForce, FixedMethod, Splitting, Symmetric

# From these probabilities on, brute force takes the fewer steps. Tuning costs more in chaos, and gains less.
NOISY_COMMON = 0.02
DETERMINISTIC_COMMON = 0.002
# It takes less time down to a lower one, since learning scores takes about so long on the cheapest of models.
TUNING_SECONDS = 0.8
RAREST_PLAIN = 5e-4
SPARE_HITS = 1.25
SCOUTS = 3  # Pilots, which together expect...
SCOUTED_HITS = 6  # ...so many hits at the probability from which brute force is the quicker.
GUESS_DOUBT = 30
NEAR_SHARES = (0.05, 0.005)  # The tail is continued through the levels that these shares of the survey pass.
# A run has about so many steps, for a common event and for a rare one. The budget holds at least so many runs.
RUN_STEPS = (128_000, 4_000_000)
MOST_PARTICLES = 50_000
RUNS_AFFORDED = 40

applies = can_tune


def is_plain(method: FixedMethod) -> bool:
    return isinstance(method, BruteForce | Symmetric) or (isinstance(method, Splitting) and not method.killed_fraction)


def _hits_needed(job: Job) -> float:
    return SPARE_HITS * max(target_error(job.problem.spec) ** -2, WANTED_FAMILIES)


def brute_force(pilots: Pilots, why: str, is_rare: bool = True) -> Candidate:
    job = pilots.job
    wanted = max(min(RUN_STEPS[is_rare] // job.problem.trajectory_steps, MOST_PARTICLES), PARTICLES_PER_RUN)
    particles = max(1, min(wanted, job.budget.trajectories // RUNS_AFFORDED))
    method: FixedMethod = BruteForce(particles=particles, selections=pilots.path_times)
    if job.problem.always_splits:
        method = Splitting(particles=particles, killed_fraction=0).within(job.budget.left / 4)
    return Candidate(estimate_of(job, method), [f"Brute force, because {why}."])


def brute_force_fits(job: Job, probability: float) -> bool:
    """Whether it would meet the target in what is left of the budget."""
    trajectories = job.budget.to_spare / job.problem.trajectory_steps
    return job.budget.has_a_target and job.may_start_again and trajectories * probability > 2 * _hits_needed(job)


def start_again_plainly(job: Job, why: str) -> NoReturn:
    plain = brute_force(Pilots(job), why)
    estimates = [with_twins(job.problem, job.plan, group) for group in plain.estimates]
    job.start_again(estimates, plain.summary, certain=None, alternatives=[])


def _guessed_probability(outcomes: Floats, level: float) -> float:
    nearer, further = np.quantile(outcomes, [1 - share for share in NEAR_SHARES])
    if level <= further or further <= nearer:
        return float(np.mean(outcomes > level))
    return float(NEAR_SHARES[1] * (NEAR_SHARES[1] / NEAR_SHARES[0]) ** ((level - further) / (further - nearer)))


def _is_quicker(pilots: Pilots, outcomes: Floats, level: float) -> bool:
    """Shifts of a linear model's draws, and a quick look at one variable, take less time than brute force would."""
    job = pilots.job
    problem = job.problem
    seconds = problem.traits.seconds_per_step
    if not seconds or problem.traits.is_deterministic or pilots.is_quick or is_linear(problem.system.dynamics):
        return False
    break_even = max(_hits_needed(job) * seconds * problem.trajectory_steps / TUNING_SECONDS, RAREST_PLAIN)
    guess = max(_guessed_probability(outcomes, level), float(np.mean(outcomes > level)))
    if _hits_needed(job) / break_even > job.budget.trajectories / 2 or guess < break_even / GUESS_DOUBT:
        return False
    size = math.ceil(SCOUTED_HITS / break_even / SCOUTS)
    hits = np.count_nonzero(outcomes > level)
    for number in range(SCOUTS):
        if hits < SCOUTED_HITS and (pilot := pilots.run(f"scouting {number}", lambda: pilots.brute(size), size)):
            hits += np.count_nonzero(job.outcomes(pilot) > level)
    return bool(hits >= SCOUTED_HITS)


def propose(pilots: Pilots, earlier: list[Candidate]) -> Candidate:
    outcomes = pilots.job.outcomes(pilots.survey)
    level = pilots.goal(pilots.survey)
    common = DETERMINISTIC_COMMON if pilots.problem.traits.is_deterministic else NOISY_COMMON
    is_common = np.count_nonzero(outcomes > level) >= min(max(REACHED, common * len(outcomes)), len(outcomes))
    thresholds = pilots.thresholds_reached_by(pilots.survey)
    if is_common or _is_quicker(pilots, outcomes, level):
        plain = brute_force(pilots, "the event is so common that tuning would not pay", is_rare=False)
        return replace(plain, cost=0, is_decisive=True, thresholds=thresholds)
    return replace(brute_force(pilots, "no other method came further"), thresholds=thresholds)
