"""Red noise, day by day, for jobs of a few hundred trajectories. Each case is at a probability of about 1e-3."""

import math

import numpy as np
from scipy import stats

from validation.cases import Case

DAYS = 90
PLAIN_PATHS = 4_000_000
DEPTH = stats.norm.isf(1e-3)


def red_noise(memory):
    kept = math.exp(-1 / memory)
    return {"state": {"x": {"initial": "normal()", "step": f"{kept!r}*x + {math.sqrt(1 - kept**2)!r}*normal()"}}}


def deviation_of_the_mean(memory):
    shares = np.r_[0.5, np.ones(DAYS - 1), 0.5] / DAYS
    lags = np.abs(np.subtract.outer(np.arange(DAYS + 1), np.arange(DAYS + 1)))
    return math.sqrt(shares @ np.exp(-lags / memory) @ shares)


def _spec(memory, expression, over, threshold):
    observable = {"expression": expression, "over": over}
    return {"model": red_noise(memory), "horizon": DAYS, "observable": observable, "thresholds": [threshold]}


def normal_mean(memory, expression="x", shift=0.0):
    return Case(_spec(memory, expression, "mean", shift + DEPTH * deviation_of_the_mean(memory)), lambda: [1e-3])


def _by_brute_force(memory, function, over, threshold):
    rng = np.random.default_rng(0)
    kept = math.exp(-1 / memory)
    x = rng.normal(size=PLAIN_PATHS)
    total = function(x) / 2
    highest = function(x)
    for _ in range(DAYS):
        x = kept * x + math.sqrt(1 - kept**2) * rng.normal(size=PLAIN_PATHS)
        total += function(x)
        highest = np.maximum(highest, function(x))
    return [np.mean({"mean": (total - function(x) / 2) / DAYS, "max": highest}[over] > threshold)]


def _counted(memory, expression, function, over, threshold):
    return Case(_spec(memory, expression, over, threshold), lambda: _by_brute_force(memory, function, over, threshold))


FEW = {
    "Mean, memory of 5 days": normal_mean(5),
    "Mean, memory of 2 days": normal_mean(2),
    "Mean, memory of 15 days": normal_mean(15),
    "Mean, with a seasonal trend": normal_mean(5, "x + t/15", 3.0),
    "Mean of exp(x/2)": _counted(5, "exp(x/2)", lambda x: np.exp(x / 2), "mean", 1.93),
    "Mean of exp(x)": _counted(5, "exp(x)", np.exp, "mean", 5.4),
    "Final value": Case(_spec(5, "x", "final", DEPTH), lambda: [1e-3]),
    "Maximum": _counted(5, "x", lambda x: x, "max", 4.2),
}
