"""A few plain trajectories, to look at before anything is spent."""

import time
from typing import NamedTuple

import numpy as np

from raretail_engine.errors import JobFailedError, refusal
from raretail_engine.models.problem import Problem
from raretail_engine.replay.sample import Floats
from raretail_engine.samplers.particles.run import ParticleRunner
from raretail_engine.samplers.particles.structures import Clock
from raretail_engine.samplers.settings import Settings
from raretail_engine.spec.job import Checks
from raretail_engine.spec.method import BruteForce
from raretail_engine.spec.timeline import stop_steps

PATHS = 6
LOOKS = 200
SECONDS = 5.0


class Preview(NamedTuple):
    times: Floats
    values: Floats  # By path and time.


def preview(problem: Problem) -> Preview:
    """Of the observable, as far as a few seconds reach. `until` does not end them."""
    if problem.traits.takes_segments:
        raise refusal("model", "an outside simulator has no preview, since its segments are costly")
    method = BruteForce(particles=PATHS, replicas=1, selections=LOOKS)
    changes: dict[str, object] = {
        "until": None,
        "passage_time": None,
        "checks": Checks(),
        "method": method,
        "paths": [],
    }
    problem = problem.changed(horizon=problem.horizon, **changes).with_first_step()
    run = ParticleRunner(Settings(problem, method), []).start(0, 0)
    deadline = time.monotonic() + SECONDS
    try:
        while not (is_over := run.proceed()) and time.monotonic() < deadline:
            pass
    except JobFailedError as error:
        raise refusal("model", str(error)) from None
    if (seen := int(run.now.clock[Clock.STOP]) + is_over) < 2:
        raise refusal("model", f"{SECONDS:g} s were too few for a preview")
    times = np.array(stop_steps(LOOKS, problem.horizon, problem.steps)[:seen]) * problem.dt
    return Preview(times, run.past.values[0, run.past.starts[:seen] + np.arange(PATHS)[:, None]])
