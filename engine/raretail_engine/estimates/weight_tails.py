"""How heavy the tail of importance weights is: the shape k of a generalised Pareto law fitted to the largest.

Below 0 the weights are bounded, from 1/2 their variance looks infinite, and from 1 their mean does. The larger k is,
the more the standard error misses.
"""

import math

import numpy as np
from numpy.typing import NDArray

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.spec.method import Importance
from raretail_engine.storage.records import WHOLE_REPLICAS

FEWEST_WEIGHTS = 50
GRID_POINTS = 40


def pareto_shape(log_weights: NDArray[np.float64]) -> float:
    """By Zhang and Stephens's estimator: a mean over a grid of the scale, weighted by the profile likelihood."""
    if len(log_weights) < FEWEST_WEIGHTS:
        return 0.0
    count = int(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    weights = np.exp(np.sort(log_weights)[-count - 1 :] - log_weights.max())
    excesses = weights[1:] - weights[0]
    if not (quartile := excesses[count // 4]) > 1e-12 * excesses[-1]:
        return float(weights[0] < 1e-6)  # They tie, or a few dwarf the rest.
    rates = 1 / excesses[-1] + (1 - np.sqrt(GRID_POINTS / (np.arange(GRID_POINTS) + 0.5))) / (3 * quartile)
    rates = rates[rates != 0]  # As one is where the largest tie.
    shapes = np.log1p(-np.outer(rates, excesses)).mean(axis=1)
    log_likelihoods = count * (np.log(-rates / shapes) - shapes - 1)
    rate = np.average(rates, weights=np.exp(log_likelihoods - log_likelihoods.max()))
    return float(np.log1p(-rate * excesses).mean())


def shape_at(evidence: Evidence, group: int, level: float) -> float:
    """From the summaries that are whole. Thinning would make a tail of its own."""
    whole = evidence.part_by_replica(group, "summary", WHOLE_REPLICAS).values()
    passing = [summary["log_weight"][summary["high"] > level] for summary in whole]
    return pareto_shape(np.concatenate([np.empty(0), *passing]))


def weight_shapes(evidence: Evidence) -> list[tuple[float, float]]:
    """Levels, and the shape at each, if the estimate is by shifted draws."""
    plan = evidence.plan
    shifted = [group for group in plan.indices("estimate") if isinstance(plan.groups[group].method, Importance)]
    levels = plan.twin_levels(evidence.sign)
    return [(level, shape_at(evidence, group, level)) for group in shifted for level in levels]
