"""The most likely path to a target, and the tilt that makes particles follow it.

A noisy model is a map of its state and of standard normal draws, so the Freidlin-Wentzell action of a path is
half the sum of its squared draws. Minimising over the draws also covers noise that reaches only some variables.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from raretail_engine.equations.interpreter import Array, Dual, Interpreter
from raretail_engine.equations.tree import Node
from raretail_engine.errors import JobFailedError, refusal
from raretail_engine.models.problem import Problem
from raretail_engine.results.estimates import Curve
from raretail_engine.spec.job import sign_of
from raretail_engine.spec.method import selections_of
from raretail_engine.spec.rules import FluctuationPath, Learned
from raretail_engine.spec.timeline import selection_steps

MAX_STEPS = 5000
MAX_JACOBIAN_NUMBERS = 2e7
MAX_CURVE_POINTS = 1025
TOLERANCE = 1e-4


@dataclass(frozen=True)
class Solution:
    """States and costates have a row for each step, those of the spin-up included."""

    states: Array
    costates: Array
    multiplier: float


def _target(problem: Problem, rule: FluctuationPath) -> float | None:
    thresholds = problem.spec.thresholds
    sign = sign_of(problem.spec)
    if rule.target is None and isinstance(thresholds, list):
        return sign * max(sign * threshold for threshold in thresholds)
    return rule.target


def _has_closed_form(problem: Problem) -> bool:
    spec = problem.spec
    is_plain = (spec.observable.expression, spec.spin_up) == ("x", 0) and not problem.accumulates
    return (
        spec.model.name == "ornstein_uhlenbeck"
        and is_plain
        and abs(spec.model.numbers["rate"]) * problem.horizon > 1e-6
    )


def check_solvable(problem: Problem, rule: FluctuationPath, field: str) -> None:
    dynamics = problem.system.dynamics
    if problem.traits.is_deterministic or not problem.traits.has_equations:
        kind = (
            "a deterministic model has no noise to carry it along one"
            if problem.traits.is_deterministic
            else "a Python model has none"
        )
        raise refusal(f"{field}.kind", f"a fluctuation path needs noisy equations, and {kind}; use the auto method")
    if not problem.traits.is_differentiable:
        raise refusal(
            f"{field}.kind", "a fluctuation path is not found for jumps, events or delays; use the auto method"
        )
    if dynamics.step_draws("uniform") or not dynamics.step_draws("normal"):
        raise refusal(f"{field}.kind", "a fluctuation path needs normal noise, with no uniform(); use the auto method")
    if problem.is_survival:
        raise refusal(f"{field}.kind", "staying within a bound has no single most likely path; use the auto method")
    if _target(problem, rule) is None:
        raise refusal(f"{field}.target", "is required when the spec has no thresholds")
    numbers = problem.trajectory_steps * dynamics.rows * (dynamics.rows + dynamics.normals)
    if not _has_closed_form(problem) and (problem.trajectory_steps > MAX_STEPS or numbers > MAX_JACOBIAN_NUMBERS):
        message = f"the path is found for up to {MAX_STEPS:,} steps of a small model; use the auto method"
        raise refusal(f"{field}.kind", message)


def _ornstein_uhlenbeck(problem: Problem, target: float) -> Solution:
    rate, sigma, start = (problem.spec.model.numbers[name] for name in ("rate", "sigma", "x0"))
    times = np.linspace(0, problem.horizon, problem.steps + 1)
    mean = start * np.exp(-rate * times)
    variance = -(sigma * sigma) * np.expm1(-2 * rate * times) / (2 * rate)
    multiplier = (target - mean[-1]) / variance[-1]
    costate = multiplier * np.exp(-rate * (problem.horizon - times))
    return Solution((mean + variance * costate)[:, None], costate[:, None], multiplier)


class Shooting:
    """The outcome as a function of all draws, of shape (steps + 1, normals); row 0 is for the initial state."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.dynamics = problem.system.dynamics
        self.constants = problem.system.constants
        self.times: Any = (np.arange(problem.trajectory_steps + 1) - problem.spin_up_steps) * problem.dt
        self.shares = np.zeros(len(self.times))
        if problem.accumulates:
            self.shares = problem.shares_in_time()
        else:
            self.shares[-1] = 1

    def interpreter(self, states: Array, draws: Array, times: Array, slopes: bool = False) -> Interpreter:
        rows = self.dynamics.rows
        basis = np.eye(self.dynamics.rows + self.dynamics.normals)[:, :, None]
        inputs: dict[str, Dual] = {
            "state": (states.T, basis[:, :rows] if slopes else None),
            "normal": (draws.T, basis[:, rows:] if slopes else None),
            "uniform": (np.full((self.dynamics.uniforms, 1), 0.5), None),
            "t": (times[None], None),
        }
        return Interpreter(self.dynamics.lets, self.constants, inputs)

    def stacked(self, interpreter: Interpreter, parts: list[tuple[int, Node | None]], points: int, which: int) -> Any:
        """The nodes' values (which = 0) or slopes (1), joined along the rows."""
        lead = (self.dynamics.rows + self.dynamics.normals,) * which
        found = ((rows, interpreter.visit(node)[which] if node else None) for rows, node in parts)
        return np.concatenate([np.zeros((*lead, rows, points)) + (0 if x is None else x) for rows, x in found], axis=-2)

    def step(self, states: Array, draws: Array, times: Array, slopes: bool = False) -> Any:
        """Euler's step, or the model's own map: the next states, or their derivatives by state and draws."""
        interpreter = self.interpreter(states, draws, times, slopes)
        equations = self.dynamics.equations
        change = self.stacked(interpreter, [(e.rows, e.change) for e in equations], len(times), slopes)
        if self.dynamics.scheme == "map":
            return change
        noise = self.stacked(interpreter, [(e.rows, e.noise) for e in equations], len(times), slopes)
        return interpreter.inputs["state"][slopes] + self.problem.dt * change + math.sqrt(self.problem.dt) * noise

    def initial(self, draws: Array, slopes: bool = False) -> Any:
        interpreter = self.interpreter(np.zeros((1, self.dynamics.rows)), draws[:1], self.times[:1], slopes)
        return self.stacked(interpreter, [(e.rows, e.initial) for e in self.dynamics.equations], 1, slopes)[..., 0]

    def __call__(self, draws: Array) -> tuple[float, Array, Array, Array]:
        """The outcome, its gradient by the draws, the states, and the outcome's gradient by each state."""
        rows = self.dynamics.rows
        count = len(self.times)
        states = np.empty((count, rows))
        adjoint = np.zeros((count, rows))
        gradient = np.empty_like(draws)
        states[0] = self.initial(draws)
        for n in range(1, count):
            states[n] = self.step(states[n - 1 : n], draws[n : n + 1], self.times[n - 1 : n])[:, 0]
        observed = self.interpreter(states, draws, self.times, slopes=True)
        part = [(1, self.problem.observable)]
        value, slope = (self.stacked(observed, list(part), count, which)[..., 0, :] for which in (0, 1))
        jacobians = self.step(states[:-1], draws[1:], self.times[:-1], slopes=True)
        for n in reversed(range(1, count)):
            pulled = jacobians[:, :, n - 1] @ (adjoint[n] + self.shares[n] * slope[:rows, n])
            adjoint[n - 1] = pulled[:rows]
            gradient[n] = pulled[rows:]
        gradient[0] = self.initial(draws, slopes=True)[rows:] @ (adjoint[0] + self.shares[0] * slope[:rows, 0])
        if not self.problem.accumulates:
            adjoint[-1] = slope[:rows, -1]
        return float(value @ self.shares), gradient, states, adjoint


def _minimise_action(problem: Problem, target: float) -> Solution:
    """An augmented Lagrangian, with the constraint scaled so that one unit of it costs about one draw."""
    from scipy.optimize import minimize

    shoot = Shooting(problem)
    draws = np.zeros((len(shoot.times), problem.system.dynamics.normals))
    if not np.linalg.norm(shoot(draws)[1]) > 0:  # A symmetric observable, such as an energy, is flat at rest.
        draws += 1 / math.sqrt(draws.size)
    outcome, gradient, states, adjoint = shoot(draws)
    scale = float(np.linalg.norm(gradient))
    multiplier = 0.0
    penalty = 4.0

    def objective(flat: Array) -> tuple[float, Array]:
        outcome, gradient, _, _ = shoot(flat.reshape(draws.shape))
        miss = (outcome - target) / scale
        if not (math.isfinite(miss * miss) and np.isfinite(gradient).all()):
            return 1e30, flat
        pull = (penalty * miss - multiplier) / scale
        return float(flat @ flat) / 2 - multiplier * miss + penalty * miss**2 / 2, flat + pull * gradient.ravel()

    for _ in range(10 if 0 < scale < math.inf else 0):
        found = minimize(objective, draws.ravel(), jac=True, method="L-BFGS-B", options={"maxfun": 60, "ftol": 1e-10})
        draws = found.x.reshape(draws.shape)
        outcome, gradient, states, adjoint = shoot(draws)
        multiplier -= penalty * (outcome - target) / scale
        if abs(outcome - target) / scale < TOLERANCE * max(1.0, float(np.linalg.norm(draws))):
            return Solution(states, adjoint * multiplier / scale, multiplier / scale)
        penalty *= 5
    return Solution(states, adjoint, math.nan)


def fluctuation_rule(problem: Problem, rule: FluctuationPath) -> tuple[Learned, list[Curve]]:
    """The potential p(t) . x, and each tracked expression along the path."""
    target = _target(problem, rule) or 0.0
    spec = problem.spec
    with np.errstate(all="ignore"):
        solution = (_ornstein_uhlenbeck if _has_closed_form(problem) else _minimise_action)(problem, target)
    states = solution.states[problem.spin_up_steps :]
    costates = solution.costates[problem.spin_up_steps :]
    if not (math.isfinite(solution.multiplier) and np.isfinite(states).all() and np.isfinite(costates).all()):
        raise JobFailedError(f"No most likely path to {target:g} was found. Try another target, or the auto method.")
    features = list(problem.system.variables)
    averages = problem.accumulates
    steps = selection_steps(selections_of(spec.method), problem.horizon, problem.steps)
    rows = [costates[step].tolist() + [float(solution.multiplier)] * averages for step in steps]
    return Learned(features=features + ["so_far"] * averages, coefficients=rows), _curves(problem, states)


def _curves(problem: Problem, states: Array) -> list[Curve]:
    system = problem.system.fork()
    times = np.linspace(0, problem.horizon, problem.steps + 1)
    tracked = [problem.observable, *(system.expression(text, "paths") for text in problem.spec.paths)]
    interpreter = Interpreter(
        system.dynamics.lets, system.constants, {"state": (states.T, None), "t": (times[None], None)}
    )
    observed = interpreter(problem.observable)[0][0] + np.zeros(len(times))
    so_far = {
        "final": observed,
        "mean": (np.cumsum(observed) - (observed + observed[0]) / 2) / problem.steps,
        "sum": np.cumsum(observed) - observed[0],
        "max": np.maximum.accumulate(observed),
        "min": np.minimum.accumulate(observed),
    }
    interpreter.inputs["so_far"] = so_far[problem.spec.observable.over][None], None
    picks = np.unique(np.linspace(0, problem.steps, MAX_CURVE_POINTS).round().astype(int))
    curves = []
    for node in tracked:
        values = interpreter(node)[0][0] + np.zeros(len(times))
        shown = picks[np.isfinite(values[picks])]
        curves.append(Curve(times=times[shown].tolist(), values=values[shown].tolist()))
    return curves
