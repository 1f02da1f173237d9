"""For passage times: how long paths take to forget their start, and which thresholds can simply be waited for."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.depth_regression import distance_from_the_usual
from raretail_engine.planning.learning.pilots import NoTimeError
from raretail_engine.planning.learning.regression import Floats
from raretail_engine.planning.learning.splitting_pilots import SplittingPilots
from raretail_engine.spec.method import Cycles, Splitting
from raretail_engine.storage.plan import Group

WALKERS = 256
SURVEYED_STEPS = (2**8, 2**10, 2**12, 2**14, 2**16, 2**18)
SPARE_STEPS = 16  # Times the last survey's cost, that the next must be able to spend, so that no walker is cut off.
FEWEST_WAITING = 16
COMMON_HAZARD = 0.05  # Of passing in the survey's second half. From here on, plain paths are about as cheap.


class Relaxation(NamedTuple):
    cycles: Cycles | None  # None if every threshold is common.
    last_common: float  # The highest level that plain paths can wait for, or minus infinity.


def survey_of(pilots: SplittingPilots, duration: float) -> Group:
    method = Splitting(
        particles=min(WALKERS, pilots.particles),
        killed_fraction=0,
        features=pilots.features,
        coefficients=pilots.first_coefficients,
        cycles=Cycles(burn_in=duration, distance=[0.0] * len(pilots.features)),
    )
    return pilots.group(method, traces=True)


def remembered(job: Job, survey: int) -> str | None:
    """A feature that had not forgotten its start by the end of the survey."""
    features = getattr(job.plan.groups[survey].method, "features", [])
    return next((features[k] for run in job.evidence.part(survey, "paths") for k in run["remembered"]), None)


def _last_common(levels: list[float], passed_at: Floats, half: float) -> float:
    waiting = np.count_nonzero(passed_at > half, axis=0)
    passing = waiting - np.count_nonzero(np.isinf(passed_at), axis=0)
    is_common = (waiting - passing < FEWEST_WAITING) | (passing >= COMMON_HAZARD * waiting)
    return max((level for level, common in zip(levels, is_common, strict=True) if common), default=-math.inf)


def relaxation(pilots: SplittingPilots) -> Relaxation:
    """Surveys ever longer, until no feature remembers its start."""
    job = pilots.job
    dt = job.problem.dt * pilots.coarsening
    found = None
    cost = 0.0
    for steps in SURVEYED_STEPS:
        needed = math.inf if cost > pilots.allowance else cost
        if (
            survey := job.pilot(f"{steps} steps", partial(survey_of, pilots, steps * dt), needed, "relaxation")
        ) is None:
            break
        (trace,) = job.evidence.part(survey, "trace")
        last_common = _last_common(job.levels, trace["passed_at"], steps / 2)
        if last_common == job.levels[-1] or len(trace["points"]) < FEWEST_WAITING:
            return Relaxation(None, job.levels[-1])
        late = trace["points"][:, trace["points"].shape[1] // 2 + 1 :]
        distance = distance_from_the_usual(late.reshape(-1, late.shape[2]), pilots.plain_features)
        if not remembered(job, survey):
            return Relaxation(Cycles(burn_in=steps * dt / 2, distance=distance), last_common)
        found = Relaxation(Cycles(burn_in=SURVEYED_STEPS[0] * dt / 2, distance=distance), last_common)
        cost = SPARE_STEPS * job.evidence.steps_of(survey)
    if not found:
        raise NoTimeError
    return found
