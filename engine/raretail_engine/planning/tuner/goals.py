"""How far tuning has to go: to the job's thresholds, or else to a default depth."""

import math

import numpy as np

from raretail_engine.estimates.evidence import Evidence, round_grid
from raretail_engine.planning.tuner.pilots import Pilots
from raretail_engine.spec.job import rarest_probability

LEVELS_SEARCHED = 100


def goal(pilots: Pilots, pilot: int) -> float:
    """The rarest level wanted. Without thresholds, it is known once a pilot has passed the rarest probability."""
    evidence = pilots.evidence
    if evidence.plan.thresholds:
        return max(evidence.sign * threshold for threshold in evidence.plan.thresholds)
    grid = np.linspace(pilots.outcomes(pilots.survey).mean(), pilots.frontier(pilot), LEVELS_SEARCHED)
    estimates = zip(grid.tolist(), evidence.pooled(pilot, (evidence.sign * grid).tolist()), strict=True)
    log_rarest = math.log(rarest_probability(evidence.spec))
    return next((level for level, pooled in estimates if pooled.log_mean < log_rarest), math.inf)


def grid_between(evidence: Evidence, low: float, high: float) -> list[float]:
    """As thresholds. A job that looks for levels needs all of the way."""
    levels = round_grid(low, high) + [high] * bool(evidence.spec.probabilities)
    return [evidence.sign * level + 0.0 for level in levels]


def thresholds_reached_by(pilots: Pilots, pilot: int) -> list[float]:
    """The job's own, or else a grid from the median to where this pilot came."""
    if pilots.evidence.plan.thresholds:
        return pilots.evidence.plan.thresholds
    median = float(np.median(pilots.outcomes(pilots.survey)))
    return grid_between(pilots.evidence, median, min(goal(pilots, pilot), pilots.frontier(pilot)))
