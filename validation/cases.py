"""Questions with exact answers, for `make validate` and for the tests."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from tests import exact
from tests.exact import AVERAGE, MAXIMUM, OU, OU_EQUATIONS, euler_deviation, on_a_grid, ou_tail


class Case(NamedTuple):
    spec: dict
    truths: Callable[[], list[float]]
    most_steps: float | None = None


def _crossing(eps, most_steps):
    return Case(exact.double_well(eps), lambda: [exact.DOUBLE_WELL_CROSSING[eps]], most_steps)


def _linear(state, matrix, noise, observable, horizon, dt):
    """Six standard deviations out in the first variable of a linear system."""
    deviation = euler_deviation(matrix, noise, dt, round(horizon / dt), np.eye(len(noise))[0])
    spec = {
        "model": {"state": state, "scheme": "euler"},
        "horizon": horizon,
        "dt": dt,
        "observable": observable,
        "thresholds": [6 * deviation],
    }
    return Case(spec, lambda: [stats.norm.sf(6)])


def _walk(step, horizon, thresholds):
    return {"model": {"state": {"n": {"initial": 0, "step": step}}}, "horizon": horizon, "thresholds": thresholds}


TARGETS = {
    "Ornstein-Uhlenbeck above 4.5, to 5%": Case(
        OU | {"dt": 2 / 256, "thresholds": [4.5], "method": {"target_relative_error": 0.05}},
        lambda: [ou_tail(4.5)],
        1e7,
    ),
    "Ornstein-Uhlenbeck above 8": Case(OU | {"dt": 2 / 512, "thresholds": [8]}, lambda: [ou_tail(8)], 1e8),
    "Double well, eps = 0.025": _crossing(0.025, 2e7),
    "Double well, eps = 0.01": _crossing(0.01, 1.5e8),
    "Time average above 1.3": Case(
        OU | {"horizon": 20, "dt": 0.01, "observable": AVERAGE, "thresholds": [1.3]},
        lambda: [exact.ou_average_tail(1.3)],
        2e8,
    ),
}
# A fortieth of the steps that brute force needs for a 10% error. Its truth is itself an estimate, good to 3%.
LORENZ96 = Case(
    exact.LORENZ96 | {"thresholds": [2000]}, lambda: [exact.LORENZ96_TAIL[2000][0]], 640 * 100 / 4.5e-6 / 40
)
OTHER_SYSTEMS = {
    "Five thresholds at once": Case(OU | {"thresholds": [0, 1, 2, 3, 4]}, lambda: [ou_tail(a) for a in range(5)]),
    "A maximum above 3 and 4": Case(
        {"model": OU_EQUATIONS, "horizon": 10, "dt": 0.01, "observable": MAXIMUM, "thresholds": [3, 4]},
        lambda: list(exact.OU_MAXIMUM.values()),
    ),
    "An oscillator's position": _linear(
        {"x": {"initial": 0, "drift": "v"}, "v": {"initial": 0, "drift": "-4*x - v/2", "noise": 1}},
        *([[0, 1], [-4, -0.5]], [0, 1], "x", 5, 0.025),
    ),
    "One site of a ring of 20": _linear(
        {"x": {"size": 20, "initial": 0, "drift": "x[i-1] - 1.2*x", "noise": 1}},
        *(np.roll(np.eye(20), 1, 0) - 1.2 * np.eye(20), [1] * 20, "x[0]", 3, 0.05),
    ),
    "A square, with two ways out": Case(OU | {"observable": "x^2", "thresholds": [16]}, lambda: [2 * ou_tail(4)]),
    "Ending in the other well": Case(
        exact.double_well(0.015) | {"dt": 0.025, "observable": "x", "thresholds": [0.5]},
        lambda: [
            on_a_grid(lambda x: x - x**3, math.sqrt(0.03), -1, 0.025, 400, -2, 2, lambda x: 1.0 * (x > 0.5), 2000)
        ],
    ),
    "Staying within 0.6": Case(
        {"model": OU_EQUATIONS, "horizon": 10, "dt": 0.025, "tail": "lower", "thresholds": [0.6]}
        | {"observable": {"expression": "abs(x)", "over": "max"}},
        lambda: [on_a_grid(lambda x: -x, 1, 0, 0.025, 400, -0.6, 0.6, "stay", 600)],
    ),
    "A binomial count": Case(
        _walk("n + (uniform() < 0.2)", 100, [40, 50]), lambda: list(stats.binom.sf([40, 50], 100, 0.2))
    ),
    "A sum of exponential jumps": Case(_walk("n - log(uniform())", 50, [110]), lambda: [stats.gamma.sf(110, 50)]),
}
