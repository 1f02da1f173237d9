"""How far tuning has to go: to the job's thresholds, or else to a default depth."""

import math

import numpy as np

from raretail_engine.estimates.evidence import round_grid
from raretail_engine.planning.tuner.pilots import Pilots

DEFAULT_DEPTH = 1e-6  # The probability that a job without thresholds goes down to.
LEVELS_SEARCHED = 100


def goal(pilots: Pilots, pilot: int) -> float:
    """The rarest level wanted. Without thresholds, it is known once a pilot has passed the default depth."""
    evidence = pilots.evidence
    if evidence.plan.thresholds:
        return max(evidence.sign * threshold for threshold in evidence.plan.thresholds)
    grid = np.linspace(pilots.outcomes(pilots.survey).mean(), pilots.frontier(pilot), LEVELS_SEARCHED)
    estimates = zip(grid.tolist(), evidence.pooled(pilot, (evidence.sign * grid).tolist()), strict=True)
    return next((level for level, pooled in estimates if pooled.log_mean < math.log(DEFAULT_DEPTH)), math.inf)


def thresholds_reached_by(pilots: Pilots, pilot: int) -> list[float]:
    """The job's own, or else a grid from the median to where this pilot came."""
    if pilots.evidence.plan.thresholds:
        return pilots.evidence.plan.thresholds
    grid = round_grid(
        float(np.median(pilots.outcomes(pilots.survey))), min(goal(pilots, pilot), pilots.frontier(pilot))
    )
    return [pilots.evidence.sign * level + 0.0 for level in grid]
