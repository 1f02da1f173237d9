"""Which comes first, how long, and how high: each with an answer found another way."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

from tests import exact
from tests.specs import jumping, one_variable
from validation.cases import Case

HIGHEST = {"observable": {"over": "max"}}
WELLS = {
    "a": "6*exp(-x^2 - (y - 1/3)^2)",
    "b": "-6*exp(-x^2 - (y - 5/3)^2)",
    "c": "-10*exp(-(x - 1)^2 - y^2)",
    "d": "-10*exp(-(x + 1)^2 - y^2)",
}
THREE_HOLES = {
    "dt": 0.01,
    "observable": {"expression": "sqrt((x - 1)^2 + y^2)", "over": "min"},
    "until": "sqrt((x + 1)^2 + y^2) < 0.2",
    "tail": "lower",
    "thresholds": [0.2],
    "model": {
        "scheme": "euler",
        "let": WELLS,
        "state": {
            "x": {"initial": -0.75, "noise": "sqrt(2/4.1)", "drift": "-0.8*x^3 + (a + b)*x + c*(x - 1) + d*(x + 1)"},
            "y": {
                "initial": 0,
                "noise": "sqrt(2/4.1)",
                "drift": "-0.8*(y - 1/3)^3 + a*(y - 1/3) + b*(y - 5/3) + (c + d)*y",
            },
        },
    },
}
THREE_HOLES_CROSSING = 2.724e-5  # From this chain's committor equation on a grid.
TANDEM = jumping(
    {"first": 0, "second": 1},
    ("3*(first < 8)", {"first": 1}),
    ("2*(first > 0)", {"first": -1, "second": 1}),
    (6, {"second": -1}),
)


def _tandem_overflow():
    states = [(first, second) for first in range(9) for second in range(1, 8)]
    matrix, passes = sparse.lil_array((len(states),) * 2), np.zeros(len(states))
    for row, (first, second) in enumerate(states):
        moves = {(first + 1, second): 3 * (first < 8), (first - 1, second + 1): 2 * (first > 0), (first, second - 1): 6}
        matrix[row, row] = sum(moves.values())
        for target, rate in moves.items():
            passes[row] += rate * (target[1] == 8)
            if target in states:
                matrix[row, states.index(target)] = -rate
    return spsolve(matrix.tocsr(), passes)[0]


def _drifting_walk():
    points, weights = np.polynomial.legendre.leggauss(300)
    points, weights, deviation = 1 + 0.9 * points, 0.9 * weights, math.sqrt(0.2 / 24)
    means = np.append(points, 1) - 0.1
    kernel, at_once = stats.norm.pdf(points, means[:, None], deviation) * weights, stats.norm.sf(1.9, means, deviation)
    chances = at_once
    for _ in range(2000):
        chances = at_once + kernel @ chances[:-1]
    return chances[-1]


def escape(noise, threshold=0.9):
    spec = {"model": one_variable(initial=-1, drift="x - x^3", noise=noise), "passage_time": True}
    return Case(
        spec | {"thresholds": [threshold]},
        lambda: [exact.mean_passage_time(lambda x: x**4 / 4 - x**2 / 2, noise, -1, threshold, lowest=-2.5)],
    )


def _ou_passages(thresholds):
    spec = {"model": one_variable(drift="-x", noise=1), "passage_time": True, "thresholds": thresholds}
    return Case(spec, lambda: [exact.mean_passage_time(lambda x: x**2 / 2, 1, 0, a, lowest=-6) for a in thresholds])


def _queue_passage(level):
    """Each level up takes twice as long as the one before, and one more."""
    model = jumping({"n": 0}, (1, {"n": 1}), ("2*(n > 0)", {"n": -1}))
    spec = {"model": model, "passage_time": True, "thresholds": [level], "inclusive": True}
    return Case(spec, lambda: [2.0 ** (level + 1) - 2 - level])


STOPPING = {
    "A drifting walk": Case(
        {"model": one_variable(initial=1, step="x - 0.1 + sqrt(0.2/24)*normal()"), "until": "x < 0.1"}
        | HIGHEST
        | {"thresholds": [1.9]},
        lambda: [_drifting_walk()],
    ),
    "A tandem queue": Case(
        {"model": TANDEM, "observable": {"expression": "second", "over": "max"}, "until": "second == 0"}
        | {"thresholds": [8], "inclusive": True},
        lambda: [_tandem_overflow()],
    ),
    "Three holes": Case(THREE_HOLES, lambda: [THREE_HOLES_CROSSING]),
    "A mean escape time": escape(0.2),
}
FURTHER_STOPPING = {
    "Brownian motion leaves an interval": Case(
        {"model": one_variable(initial=0.1, drift=-10, noise=1), "until": "x < 0 or x > 1", "thresholds": [1]},
        lambda: [math.expm1(2) / math.expm1(20)],
    ),
    "A branching process's total": Case(
        {"model": jumping({"n": 1, "born": 0}, ("0.5*n", {"n": 1, "born": 1}), ("n", {"n": -1}))}
        | {"observable": "born", "until": "n == 0", "thresholds": [100]},
        lambda: [sum(stats.binom.pmf(k, 2 * k + 1, 1 / 3) / (2 * k + 1) for k in range(101, 1000))],
    ),
    "Passage times of 4 to 3e10 at once": _ou_passages([1, 2, 3, 4, 5]),
    "The time until a queue has 30": _queue_passage(30),
}
ESCAPES = {f"Escape from a well with noise {noise}": escape(noise) for noise in (0.3, 0.16, 0.14, 0.122)}


class Levels(NamedTuple):
    spec: dict
    law: object  # Of the outcome.


PROBABILITIES = [1e-4, 1e-8, 1e-12]
LEVELS = {
    "Ornstein-Uhlenbeck": Levels(exact.OU, stats.norm(0, exact.ou_deviation())),
    "A Brownian maximum": Levels({"model": one_variable(noise=1), "horizon": 1} | HIGHEST, stats.halfnorm()),
    "Static: a lognormal load": Levels({"model": one_variable(initial="lognormal(0, 0.5)")}, stats.lognorm(0.5)),
    "A Brownian maximum, until it falls": Levels(
        {"model": one_variable(drift=-1, noise=1), "until": "x < -8"} | HIGHEST, stats.expon(scale=0.5)
    ),
}
