"""Questions with exact answers, for `make validate` and for the tests."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.integrate import quad
from scipy.special import k0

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
_CHAOTIC = {
    "model": {"name": "lorenz96", "parameters": {"size": 40, "forcing": 8, "initial_spread": 3}},
    "spin_up": 2,
    "horizon": 3,
    "dt": 0.05,
}
# 2e8 plain trajectories give 5.21e-6 to 3%. 6.4e7 more in C, counted at every site, give 4.98e-6 to 0.9%.
SITE_PEAK = Case(
    _CHAOTIC | {"observable": {"expression": "x[0]", "over": "max"}, "thresholds": [16]}, lambda: [5.00e-6]
)
# From 2e8 plain trajectories, good to 4%.
FINAL_ENERGY = Case(_CHAOTIC | {"observable": "energy", "thresholds": [14]}, lambda: [3.0e-6])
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


def _euler(horizon, dt, observable, threshold, **state):
    return {"model": {"scheme": "euler", "state": state}, "horizon": horizon, "dt": dt} | {
        "observable": observable,
        "thresholds": [threshold],
    }


def _relaxing(rate, noise, initial=0):
    return {"initial": initial, "drift": f"-{rate}*x", "noise": noise}


def _euler_tail(threshold, rate, noise, dt, steps, start=0):
    variance = euler_deviation([[-rate]], [noise], dt, steps, [1]) ** 2 + start * (1 - rate * dt) ** (2 * steps)
    return stats.norm.sf(threshold / math.sqrt(variance))


def _static(observable, threshold, **inputs):
    return {"model": {"state": inputs}, "observable": observable, "thresholds": [threshold]}


NORMAL = {"initial": "normal()"}
MISLEADING = "minimum(where(a <= 3.5, 0.85 - 0.1*a, 4 - a), where(b <= 2, 2.3 - b, 0.5 - 0.1*b))"
ROUTES = {
    "A fast and a slow variable": Case(
        _euler(2, 0.02, "maximum(x, y)", 4.2, x=_relaxing(1, 1), y={"initial": 0, "drift": "-10*y", "noise": 3.3}),
        lambda: [_euler_tail(4.2, 1, 1, 0.02, 100) + _euler_tail(4.2, 10, 3.3, 0.02, 100)],
        2e7,
    ),
    "One rare shock": Case(
        _walk("n + 0.1*normal() + where(uniform() < 1e-8, 5 + normal(), 0)", 100, [6]),
        lambda: [stats.norm.sf(6) + 1e-6 * stats.norm.sf(1 / math.sqrt(2))],
        2e7,
    ),
    "One large claim": Case(
        _walk("n + exp(0.75*normal())", 20, [100]), lambda: [exact.sum_tail(stats.lognorm(0.75), 20, 100, 10_000)], 2e7
    ),
    "A rare start": Case(
        _euler(2, 0.02, "x", 4.5, x=_relaxing(0.2, 0.3, "normal()")),
        lambda: [_euler_tail(4.5, 0.2, 0.3, 0.02, 100, 1)],
        2e7,
    ),
    "The end of a long horizon": Case(
        _euler(500, 0.1, "x", 4.2, x=_relaxing(1, 1)), lambda: [_euler_tail(4.2, 1, 1, 0.1, 5000)], 1e8
    ),
    # Problems RP107, RP110 and RP111 of the otbenchmark reliability set.
    "Static: a sum of ten": Case(
        _static("sum(u)/sqrt(10)", 5, u=NORMAL | {"size": 10}), lambda: [stats.norm.sf(5)], 1e5
    ),
    "Static: a misleading slope": Case(
        _static(MISLEADING, 0, a=NORMAL, b=NORMAL) | {"tail": "lower"},
        lambda: [1 - stats.norm.cdf(4) * stats.norm.cdf(5)],
        1e5,
    ),
    "Static: four regions": Case(
        _static("abs(a*b)", 12.5, a=NORMAL, b=NORMAL), lambda: [2 / math.pi * quad(k0, 12.5, 60, epsabs=0)[0]], 1e5
    ),
}
# It has no exact answer.
DEEP_RING = _euler(
    10, 0.01, "mean(u)", -0.8, u={"size": 64, "initial": -1, "drift": "u[i-1] + u[i+1] - u - u^3", "noise": 0.3}
)
