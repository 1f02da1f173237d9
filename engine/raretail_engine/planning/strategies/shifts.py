"""Searches the equations for routes, and sends particles along them by shifting their draws."""

import math
from functools import partial

from raretail_engine.equations.structure import is_linear
from raretail_engine.estimates.pooling import HARMLESS_SHAPE, Pooled
from raretail_engine.estimates.weight_tails import shape_at
from raretail_engine.planning.job import FEWEST_PARTICLES, Job
from raretail_engine.planning.learning.pilots import Pilots
from raretail_engine.planning.strategies import Candidate, can_tune, estimate_of, wanted_families
from raretail_engine.results.rows import threshold_in_words
from raretail_engine.samplers.routes.runner import FoundRoutes, bytes_to_search, numbers_in_a_path
from raretail_engine.samplers.routes.search import MAX_NUMBERS
from raretail_engine.samplers.shift_table import size_of
from raretail_engine.spec.method import BruteForce, Importance
from raretail_engine.storage.plan import Group

FEWEST_STARTS = 8  # That must fit in memory, for a search to be made.
SEARCH_TRAJECTORIES = 30_000
TRIAL_SIZES = (1000, 4000, 16_000)
# A trial shows how well the shifts work once it has this many effective samples. With fewer than the second number,
# one that is larger would not have them either.
TRUSTED = 25
PROMISING = 1.5
# Selection's cost is judged on a few families, and flatters it. A trial that is not trusted flatters shifts more.
TRUSTED_DISCOUNT = 0.5
UNTRUSTED_PENALTY = 10
RUN_NUMBERS = 2_000_000  # Projections that a run keeps.
RUN_STEPS = 250_000  # A run is about this long, within the bounds on its particles.
MIN_PARTICLES = 256
MAX_PARTICLES = 2048


def applies(job: Job) -> bool:
    problem = job.problem
    dynamics = problem.system.dynamics
    draws = dynamics.normals + dynamics.uniforms
    has_noise = getattr(problem.spec.method, "clone_noise", None)
    if not (can_tune(job) and problem.traits.is_differentiable and draws) or problem.is_survival or has_noise:
        return False
    # One noisy variable has one way over each side of its range. Selection by its own value finds both, and follows
    # a bending drift better than a fixed shift can.
    has_one_way = problem.is_first_passage and problem.is_differential and dynamics.rows == draws == 1
    if has_one_way and not is_linear(dynamics):
        return False
    fits = bytes_to_search(problem) <= job.limits.max_run_bytes
    return fits and FEWEST_STARTS * numbers_in_a_path(problem) <= MAX_NUMBERS


def _search(pilots: Pilots) -> FoundRoutes:
    def group() -> Group:
        spare = pilots.job.budget.for_pilots / pilots.problem.trajectory_steps
        budget = BruteForce(particles=int(min(SEARCH_TRAJECTORIES, spare / 2)), replicas=1)
        return Group(role="pilot", method=budget, searches=True, tentative=True)

    pilot = pilots.run("the search for routes", group, 2 * TRIAL_SIZES[0])
    return FoundRoutes() if pilot is None else FoundRoutes.of(pilots.job.evidence.part(pilot, "trace")[0])


def _trial(method: Importance, size: int) -> Group:
    replicas = math.ceil(size / method.particles)
    return Group(role="pilot", method=method, tentative=True).with_method(particles=size // replicas, replicas=replicas)


def _summary(pilots: Pilots, method: Importance, threshold: float) -> list[str]:
    routes = len({shift.route for shift in method.shifts})
    along = "the most likely path" if routes == 1 else f"the most likely paths of {routes} routes"
    return [
        f"Importance sampling with the draws shifted along {along} to {threshold_in_words(threshold)}, "
        f"tuned on {pilots.spent:,} pilot trajectories.",
        f"{1 - sum(shift.share for shift in method.shifts):.0%} of the particles keep the model's own draws, which "
        "bounds the weights.",
    ]


def propose(pilots: Pilots, earlier: list[Candidate]) -> Candidate | None:
    job = pilots.job
    problem = job.problem
    found = _search(pilots)
    if not found.shifts or found.level is None:
        return None
    thresholds = pilots.thresholds_up_to(found.level)
    level = min(max(job.evidence.sign * threshold for threshold in thresholds), job.goal)
    wanted = min(max(RUN_STEPS // problem.trajectory_steps, MIN_PARTICLES), MAX_PARTICLES)
    particles = max(FEWEST_PARTICLES, min(wanted, RUN_NUMBERS // size_of(problem, found.shifts)[0]))
    method = Importance(shifts=found.shifts, particles=particles, selections=pilots.path_times)
    trial, last = Pooled(), 0
    for size in TRIAL_SIZES:
        if (pilot := pilots.run(f"{size} shifted paths", partial(_trial, method, size), size)) is None:
            break
        if pilots.frontier(pilot) == -math.inf:
            return None
        trial, last = job.evidence.pooled(pilot, [job.evidence.sign * level])[0], pilot
        # Dynamics that bend need a second trial, to show the tail of the weights.
        is_enough = trial.families >= TRUSTED and (size > TRIAL_SIZES[0] or is_linear(problem.system.dynamics))
        if is_enough or trial.families < PROMISING * math.sqrt(size / TRIAL_SIZES[0]):
            break
    if not trial.reached:
        return None
    job.record(has_searched=True)
    is_trusted = trial.families >= TRUSTED and shape_at(job.evidence, last, level) < HARMLESS_SHAPE
    cost = wanted_families(method) * trial.trials / trial.families
    return Candidate(
        estimate_of(job, method),
        _summary(pilots, method, job.evidence.sign * level),
        cost=cost * (TRUSTED_DISCOUNT if is_trusted else UNTRUSTED_PENALTY),
        # In a Gaussian state only the observable can hide a route, and the search has been down each of its branches.
        is_decisive=is_trusted and (is_linear(problem.system.dynamics) or problem.traits.is_deterministic),
        is_trusted=is_trusted,
        thresholds=thresholds,
        pilots=[last],
        certain=pilots.certain,
    )
