"""Stage 2. Searches the equations for routes, and tries sending particles along them by shifting their draws."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from raretail_engine.equations.structure import is_linear
from raretail_engine.estimates.pooling import HARMLESS_SHAPE, Pooled
from raretail_engine.estimates.weight_tails import shape_at
from raretail_engine.planning.tuner.goals import grid_between
from raretail_engine.planning.tuner.pilots import FEWEST_PARTICLES, Pilots
from raretail_engine.planning.tuner.survey import path_times
from raretail_engine.samplers.routes.runner import Findings, bytes_to_search, numbers_in_a_path
from raretail_engine.samplers.routes.search import MAX_NUMBERS
from raretail_engine.samplers.shift_table import size_of
from raretail_engine.spec.method import BruteForce, Importance
from raretail_engine.storage.plan import Group

FEWEST_STARTS = 8  # That must fit in memory, for a search to be made.
SEARCH_TRAJECTORIES = 30_000
SEARCH_SHARE = 0.5  # Of what pilots may still spend.
LEAST_SEARCH_TRAJECTORIES = 1000  # A budget that cannot spare these is left to selection.
FIRST_TRIAL = 1000
TRIAL_GROWTH = 4
TRIALS = 3
# A trial shows how well the shifts work once it has this many effective samples. With fewer than the second number,
# one that is larger would not have them either. Dynamics that bend need a second trial, to show the weights' tail.
TRUSTED = 25
PROMISING = 1.5
RUN_NUMBERS = 2_000_000  # Projections that a run keeps.
RUN_STEPS = 250_000  # A run is about this long, within the bounds on its particles.
MIN_PARTICLES = 256
MAX_PARTICLES = 2048


@dataclass(frozen=True)
class Guide:
    method: Importance
    thresholds: list[float]
    threshold: float  # The rarest.
    pilot: int
    trial: Pooled  # At that threshold.
    weight_shape: float

    @property
    def is_trusted(self) -> bool:
        return self.trial.families >= TRUSTED and self.weight_shape < HARMLESS_SHAPE

    @property
    def paths_per_family(self) -> float:
        return self.trial.trials / self.trial.families if self.trial.reached else math.inf


def can_be_guided(pilots: Pilots) -> bool:
    problem = pilots.problem
    dynamics = problem.system.dynamics
    draws = dynamics.normals + dynamics.uniforms
    if not (problem.traits.is_differentiable and draws) or problem.is_survival or pilots.auto.clone_noise:
        return False
    # One noisy variable has one way over each side of its range. Selection by its own value finds both, and follows
    # a bending drift better than a fixed shift can.
    has_one_way = problem.is_first_passage and problem.is_differential and dynamics.rows == draws == 1
    if has_one_way and not is_linear(dynamics):
        return False
    fits = bytes_to_search(problem) <= pilots.limits.max_run_bytes
    return fits and FEWEST_STARTS * numbers_in_a_path(problem) <= MAX_NUMBERS


def _search(pilots: Pilots) -> Findings:
    def group() -> Group:
        budget = BruteForce(particles=min(SEARCH_TRAJECTORIES, int(SEARCH_SHARE * pilots.affordable)), replicas=1)
        return Group(role="pilot", method=budget, searches=True, tentative=True)

    return Findings.of(pilots.evidence.part(pilots.run(group), "trace")[0])


def _trial(pilots: Pilots, method: Importance, size: int) -> Group:
    replicas = math.ceil(size / method.particles)
    sized = method.model_copy(update={"particles": size // replicas, "replicas": replicas})
    return pilots.fitted(Group(role="pilot", method=sized, tentative=True))


def guide(pilots: Pilots) -> Guide | None:
    if not can_be_guided(pilots) or not pilots.can_afford(LEAST_SEARCH_TRAJECTORIES + FIRST_TRIAL):
        return None
    findings = _search(pilots)
    if not findings.shifts or findings.level is None:
        return None
    problem = pilots.problem
    evidence = pilots.evidence
    median = float(np.median(pilots.outcomes(pilots.survey)))
    thresholds = evidence.plan.thresholds or grid_between(evidence, median, findings.level)
    rarest = max(thresholds, key=lambda threshold: evidence.sign * threshold)
    wanted = min(max(RUN_STEPS // problem.trajectory_steps, MIN_PARTICLES), MAX_PARTICLES)
    particles = max(FEWEST_PARTICLES, min(wanted, RUN_NUMBERS // size_of(problem, findings.shifts)[0]))
    method = Importance(shifts=findings.shifts, particles=particles, selections=path_times(problem))
    trial = Pooled()
    pilot = 0
    for size in (FIRST_TRIAL * TRIAL_GROWTH**k for k in range(TRIALS)):
        if not pilots.can_afford(size):
            break
        pilot = pilots.run(partial(_trial, pilots, method, size))
        if pilots.frontier(pilot) == -math.inf:
            return None
        trial = evidence.pooled(pilot, [rarest])[0]
        is_enough = trial.families >= TRUSTED and (size > FIRST_TRIAL or is_linear(problem.system.dynamics))
        if is_enough or trial.families < PROMISING * math.sqrt(size / FIRST_TRIAL):
            break
    fitted = pilots.fitted(Group(role="estimate", method=method)).method
    assert isinstance(fitted, Importance)
    if not trial.reached:
        return None
    return Guide(fitted, thresholds, rarest, pilot, trial, shape_at(evidence, pilot, evidence.sign * rarest))
