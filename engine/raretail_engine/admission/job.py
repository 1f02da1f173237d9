"""Checks a spec as a whole and fills in its defaults. What passes here can run."""

import math
import re
import secrets
from dataclasses import dataclass

import numpy as np

from raretail_engine.admission.long_run import check_long_run, first_horizon
from raretail_engine.admission.methods import admit_method, warn_of_clone_noise
from raretail_engine.admission.schemes import asks_for_continuous_time, with_a_scheme
from raretail_engine.admission.stopping import admit_stopping, observable_for
from raretail_engine.admission.traps import check_delays_and_rates, names_used, traps_in
from raretail_engine.errors import refusal
from raretail_engine.models.kind import ModelKind
from raretail_engine.models.plugins import PythonModel
from raretail_engine.models.problem import Problem
from raretail_engine.models.resolve import resolve_model
from raretail_engine.planning.budget import seconds_per_tick
from raretail_engine.results.jobs import Quote
from raretail_engine.samplers.limits import Limits
from raretail_engine.spec.job import Grid, JobSpec, stops_early
from raretail_engine.spec.method import Auto, selections_of
from raretail_engine.spec.timeline import MAX_SELECTIONS, selection_steps, whole_steps

STEPS_OF_AN_EXACT_MODEL = 64


@dataclass(frozen=True)
class Admitted:
    problem: Problem
    quote: Quote


def _horizon(spec: JobSpec, model: ModelKind) -> float | None:
    if stops_early(spec) and not spec.horizon:
        return None
    if (horizon := spec.horizon or (first_horizon(spec, model) if spec.long_run else model.horizon)) is None:
        raise refusal("horizon", "is required, unless paths end by `until` or passage_time")
    if not 1e-100 < horizon < 1e100:
        raise refusal("horizon", "must lie between 1e-100 and 1e100; change the unit of time")
    return horizon


def _default_steps(spec: JobSpec, model: ModelKind, horizon: float) -> int:
    """The model's own step, shortened so that evenly spaced selections fall on steps."""
    selections = selections_of(spec.method)
    if model.longest_dt is None:
        raise refusal("dt", "is required for this model")
    if math.isfinite(model.longest_dt):
        steps = max(1, whole_steps(horizon, model.longest_dt, "horizon"))
    else:
        steps = STEPS_OF_AN_EXACT_MODEL if isinstance(spec.method, Auto) or isinstance(selections, list) else 1
    return (
        -(-steps // selections) * selections if isinstance(selections, int) and selections <= MAX_SELECTIONS else steps
    )


def _time_step(spec: JobSpec, model: ModelKind, horizon: float | None, warnings: list[str]) -> float:
    asked = spec.dt if isinstance(spec.dt, float) else model.dt
    if horizon is None:
        if not 1e-100 < (asked := asked or model.longest_dt or math.inf) < 1e100:
            raise refusal("dt", "is required for this model, from 1e-100 to 1e100")
        return asked
    if asked is None:
        return horizon / _default_steps(spec, model, horizon)
    steps = max(1, whole_steps(horizon, asked, "dt"))
    if math.isclose(steps * asked, horizon, rel_tol=1e-9):
        return asked
    warnings.append(
        f"dt = {asked:.10g} does not divide the horizon, so it became {horizon / steps:.10g}: {steps:,} steps."
    )
    return horizon / steps


def _spin_up(spec: JobSpec, dt: float, warnings: list[str]) -> float:
    steps = whole_steps(spec.spin_up, dt, "spin_up")
    if math.isclose(steps * dt, spec.spin_up, rel_tol=1e-9):
        return spec.spin_up
    warnings.append(f"spin_up = {spec.spin_up:.10g} is not a whole number of steps, so it became {steps * dt:.10g}.")
    return steps * dt


def _thresholds(spec: JobSpec, limits: Limits) -> list[float] | None:
    given = spec.thresholds
    if given is None:
        return None
    limits.check("max_thresholds", "thresholds", given.count if isinstance(given, Grid) else len(given), "thresholds")
    if max(map(abs, [given.start, given.stop] if isinstance(given, Grid) else given)) > 1e300:
        raise refusal("thresholds", "must lie within 1e300 of zero")
    if isinstance(given, Grid):
        return [float(f"{value:.14g}") for value in np.linspace(given.start, given.stop, given.count)]
    return given


def _report_selections(problem: Problem, warnings: list[str]) -> None:
    given = selections_of(problem.spec.method)
    if given is None or problem.is_continuous:
        return
    steps = np.array(selection_steps(given, problem.horizon, problem.steps))
    times = np.arange(1, given + 1) * problem.horizon / given if isinstance(given, int) else np.array(given)
    if moved := np.count_nonzero(np.abs(times / problem.dt - steps) > 1e-6):
        distinct = len(set(steps.tolist()))
        merged = f", which leaves {distinct} distinct" if distinct < len(steps) else ""
        warnings.append(
            f"{moved} of the {len(steps)} selections fall between time steps and were moved to the nearest{merged}."
        )


def _check_checks(problem: Problem) -> None:
    spec = problem.spec
    will_choose_noise = isinstance(spec.method, Auto) and problem.traits.is_deterministic
    if spec.checks.noise and not (getattr(spec.method, "clone_noise", None) or will_choose_noise):
        raise refusal("checks.noise", "this job has no clone noise to check")
    if spec.checks.time_step and spec.observable.over == "sum":
        raise refusal("checks.time_step", "half the step would double the terms of the sum")
    if spec.checks.time_step:
        model = problem.model.equations
        texts = [*model.let.values(), *(variable.step or "" for variable in model.state.values())]
        if problem.traits.is_discrete and not any(re.search(r"\bdt\b", text) for text in texts):
            raise refusal("checks.time_step", "this model's step does not depend on dt, so dt cannot be halved")
        whole_steps(problem.horizon + spec.spin_up, problem.dt / 2, "checks.time_step")


def _with_the_models_budget(problem: Problem) -> Problem:
    method = problem.spec.method
    if not (isinstance(method, Auto) and problem.model.trajectories) or method.max_trajectories:
        return problem
    trajectories = (method.max_model_steps or 0) // problem.trajectory_steps or problem.model.trajectories
    return problem.changed(method=method.model_copy(update={"max_trajectories": trajectories}))


def admit(spec: JobSpec, limits: Limits, python: PythonModel | None = None) -> Admitted:
    warnings: list[str] = []
    observable = observable_for(spec)
    model = resolve_model(spec.model, python, in_continuous_time=spec.dt == "auto")
    model.check(spec)
    horizon = _horizon(spec, model)
    dt = "auto" if asks_for_continuous_time(spec, model) else _time_step(spec, model, horizon, warnings)
    if (expression := spec.observable.expression or model.observable) is None:
        raise refusal(
            "observable", f"is required: an expression of the state, such as {next(iter(model.equations.state))}"
        )
    problem = Problem(spec, model).changed(
        model=model.given,
        horizon=horizon,
        dt=dt,
        observable=observable.model_copy(update={"expression": expression}),
        thresholds=_thresholds(spec, limits),
        seed=secrets.randbelow(2**53) if spec.seed is None else spec.seed,
    )
    problem = with_a_scheme(problem.with_a_span(), warnings)
    problem = _with_the_models_budget(problem.changed(spin_up=_spin_up(spec, problem.dt, warnings)))
    _report_selections(problem, warnings)
    _check_checks(problem)
    if spec.long_run:
        check_long_run(problem)
    check_delays_and_rates(problem)
    warnings += traps_in(problem, spec)
    warn_of_clone_noise(problem, warnings)
    seconds = problem.traits.seconds_per_step
    if problem.always_splits:
        method, model_steps, memory_bytes = admit_stopping(problem, limits, names_used(spec))
        seconds = seconds and seconds_per_tick(problem)
    else:
        method, model_steps, memory_bytes = admit_method(problem, limits)
    problem = problem.changed(method=method)
    quote = Quote(
        spec=problem.spec,
        warnings=warnings,
        model_steps=model_steps,
        memory_bytes=memory_bytes,
        cpu_seconds=seconds and seconds * model_steps,
    )
    return Admitted(problem, quote)
