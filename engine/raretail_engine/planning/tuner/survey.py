"""Stage 1. Plain trajectories show whether selection has anything to offer."""

from enum import Enum, auto

import numpy as np

from raretail_engine.plan import Group
from raretail_engine.planning.tuner.goals import goal
from raretail_engine.planning.tuner.pilots import PARTICLES_PER_RUN, REACHED, SURVEY, Pilots
from raretail_engine.planning.tuner.scores import Scores
from raretail_engine.spec.method import BruteForce, FixedMethod, Genealogical
from raretail_engine.spec.rules import Learned

NEVER_SELECT = 1e-9  # As a threshold on the effective sample size.
# From these probabilities on, brute force is the cheaper. Tuning costs more in chaos, and gains less.
NOISY_COMMON = 0.02
DETERMINISTIC_COMMON = 0.002
FORESEEABLE = 0.95  # The share of the outcome's spread that the first stop foretells.
# Brute force: trajectories shorter than this come in larger runs, and the budget holds at least so many runs.
SHORT_TRAJECTORY_STEPS = 64
RUNS_AFFORDED = 40
MAX_PATH_TIMES = 32


class WhyBruteForce(Enum):
    COMMON = auto()
    ONE_STEP = auto()
    NO_SPREAD = auto()
    START_DECIDES = auto()
    NO_HARMLESS_NOISE = auto()
    SELECTION_LOST = auto()


def _plain_trajectories(pilots: Pilots) -> Group:
    """They keep their features, but the effective sample size never calls for a selection."""
    idle = Learned(features=pilots.features, coefficients=[[0.0] * len(pilots.features)] * pilots.stops)
    method = Genealogical(weights=[idle], selections=pilots.stops, ess_threshold=NEVER_SELECT)
    return pilots.traced(method, pilots.size, tentative=False)


def _start_decides(pilots: Pilots, scores: Scores) -> bool:
    """Whether the outcome can be foreseen from the first stop, as it cannot in chaos."""
    forecast = scores.from_the_survey("forecast").scores[1].of(pilots.history(SURVEY)[1])
    return bool(forecast.std() > FORESEEABLE * pilots.outcomes(SURVEY).std())


def survey(pilots: Pilots, scores: Scores) -> WhyBruteForce | None:
    outcomes = pilots.outcomes(pilots.run(lambda: _plain_trajectories(pilots)))
    is_deterministic = pilots.problem.traits.is_deterministic
    common = DETERMINISTIC_COMMON if is_deterministic else NOISY_COMMON
    if np.count_nonzero(outcomes > goal(pilots, SURVEY)) >= min(max(REACHED, common * len(outcomes)), len(outcomes)):
        return WhyBruteForce.COMMON
    if pilots.stops == 1:
        return WhyBruteForce.ONE_STEP
    if not outcomes.std():
        return WhyBruteForce.NO_SPREAD
    if is_deterministic and not pilots.auto.clone_noise and _start_decides(pilots, scores):
        return WhyBruteForce.START_DECIDES
    return None


def brute_force(pilots: Pilots) -> FixedMethod:
    problem = pilots.problem
    wanted = PARTICLES_PER_RUN * max(1, SHORT_TRAJECTORY_STEPS // problem.trajectory_steps)
    particles = max(1, min(wanted, pilots.trajectories // RUNS_AFFORDED))
    path_times = max(k for k in range(1, MAX_PATH_TIMES + 1) if problem.steps % k == 0)
    return pilots.fitted(Group(role="estimate", method=BruteForce(particles=particles, selections=path_times))).method
