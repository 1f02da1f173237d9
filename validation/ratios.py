"""Ratios of two jobs' probabilities, with one seed and with two, on pairs of linear systems drawn at random."""

import math
from functools import partial

import numpy as np
from scipy import stats

import raretail
from tests.specs import brute_force, genealogical
from validation.tables import header, require, row, workers

PAIRS = 200
METHODS = {  # With the threshold, in standard deviations.
    "Automatic tuning": ({"name": "auto"}, 4.0),
    "Selection, 10 replicas": (genealogical(3, replicas=10), 3.5),
    "Selection, 40 replicas": (genealogical(3, replicas=40, particles=500), 3.5),
    "Brute force": (brute_force(50_000), 2.5),
}


def ratio_of_a_pair(method, depth, shares_a_seed, number):
    """Two Ornstein-Uhlenbeck processes whose forcings differ by anything from very little to much."""
    generator = np.random.default_rng(number)
    rate, forcing = generator.uniform(0.5, 1.5), 10 ** generator.uniform(-2, -0.3)
    spread = math.sqrt(-math.expm1(-2 * rate) / (2 * rate))

    def job(push, seed):
        decay = math.exp(-rate / 16)
        given = {"decay": decay, "push": push * (1 - decay) / rate, "kick": math.sqrt((1 - decay**2) / (2 * rate))}
        model = {"parameters": given, "state": {"x": {"initial": 0, "step": "decay*x + push + kick*normal()"}}}
        spec = {"model": model, "horizon": 1, "dt": 1 / 16, "observable": "x", "thresholds": [depth * spread]}
        own = method | ({"selections": 16} if "weights" in method else {})
        return raretail.estimate(spec | {"method": own, "seed": seed}, threads=1)

    (point,) = job(forcing, 2 * number).ratio(job(0.0, 2 * number + (not shares_a_seed))).points
    return point, stats.norm.sf(depth + forcing * math.expm1(-rate) / rate / spread) / stats.norm.sf(depth)


def ratios():
    header("Method", "Seeds", "Ok", "Coverage", "Median reach of the interval")
    with workers() as pool:
        for name, (method, depth) in METHODS.items():
            for shares_a_seed in (True, False):
                found = list(pool.map(partial(ratio_of_a_pair, method, depth, shares_a_seed), range(PAIRS)))
                ok = [(*point.interval, truth) for point, truth in found if point.status == "ok"]
                coverage = np.mean([low <= truth <= high for low, high, truth in ok])
                reach = np.median([math.log(high / low) / 2 for low, high, _ in ok])
                row(
                    name, "One" if shares_a_seed else "Two", f"{len(ok) / PAIRS:.1%}", f"{coverage:.1%}", f"{reach:.1%}"
                )
                require(0.92 <= coverage <= 0.98, f"ratios by {name}: the coverage is {coverage:.1%}")
