"""Checks a question about the long run, and guesses how long paths take to forget their start."""

import math

from raretail_engine.errors import refusal
from raretail_engine.models.kind import ModelKind
from raretail_engine.models.problem import Problem
from raretail_engine.spec.job import JobSpec, has_few_trajectories
from raretail_engine.spec.method import FEW_TRAJECTORIES, Auto

STEPS_TO_FORGET = 16
TIME_SCALES_TO_FORGET = 4


def first_horizon(spec: JobSpec, model: ModelKind) -> float:
    """It errs on the short side, since the job lengthens it as far as it must."""
    observable = spec.observable.model_copy(update={"expression": "0"})
    probe = Problem(spec, model).changed(horizon=1.0, dt=1.0, observable=observable)
    dt = spec.dt if isinstance(spec.dt, float) else model.dt
    if not (probe.traits.has_equations and probe.is_differential):
        return STEPS_TO_FORGET * (dt or 1.0)
    fastest = max([probe.timescales.fastest, *(cause.rate for cause in probe.causes)]) or 1.0
    horizon = 2.0 ** math.ceil(math.log2(TIME_SCALES_TO_FORGET / fastest))
    return dt * max(math.ceil(horizon / dt), STEPS_TO_FORGET) if dt else horizon


def check_long_run(problem: Problem) -> None:
    spec = problem.spec
    for key in ("until", "passage_time"):
        if getattr(spec, key):
            raise refusal(key, "the long run is that of paths which never end; leave this out")
    if spec.observable.over != "final":
        raise refusal("observable.over", "leave it out: the long run asks about the observable at one moment")
    if not isinstance(spec.method, Auto) or has_few_trajectories(spec):
        raise refusal("method", f"the long run needs the method auto, with {FEW_TRAJECTORIES:,} trajectories or more")
    if problem.depends_on_time:
        raise refusal(
            "long_run",
            "the model depends on t, so it has no steady state; use a variable with a random phase",
        )
