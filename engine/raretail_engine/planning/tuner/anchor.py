"""Holds an estimate with clone noise against the pilots that had none, as far out as those came.

A bias that has already reached its full size changes with neither more noise nor half of it.
"""

import math

import numpy as np
from scipy.special import gammaincinv

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.planning.tuner.learning import Floats
from raretail_engine.spec.method import BruteForce

RANKS = (300, 100, 30, 10, 3)  # The levels are the plain outcomes that are this high in their order.
FALSE_ALARM = 0.001  # On each side, at each level...
ESTIMATE_ERRORS = 2.0  # ...and these are allowed besides.
FEWEST_FAMILIES = 20


def _plain_outcomes(evidence: Evidence) -> Floats:
    """In descending order."""
    plan = evidence.plan
    groups = ((index, plan.groups[index]) for index in plan.indices("pilot") if not plan.groups[index].searches)
    plain = (k for k, group in groups if isinstance(group.method, BruteForce) and not group.method.clone_noise)
    outcomes = [run["outcomes"] for index in plain for run in evidence.part(index, "trace")]
    return -np.sort(-np.concatenate([np.empty(0), *outcomes]))


def contradicted_from(evidence: Evidence) -> float | None:
    """The commonest threshold at which the two disagree, if there is one."""
    plan = evidence.plan
    (index,) = plan.indices("estimate")
    if not plan.indices("triple_noise"):
        return None
    outcomes = _plain_outcomes(evidence)
    deepest = max(evidence.sign * threshold for threshold in plan.thresholds)
    for rank in (rank for rank in RANKS if rank < len(outcomes) / 2):
        level = float(outcomes[rank - 1])
        if np.count_nonzero(outcomes == level) > 1:
            continue
        (estimate,) = evidence.pooled(index, [evidence.sign * level])
        if estimate.families >= FEWEST_FAMILIES:
            low, high = np.log(gammaincinv(rank, [FALSE_ALARM, 1 - FALSE_ALARM]) / len(outcomes))
            slack = ESTIMATE_ERRORS / math.sqrt(estimate.families)
            if not low - slack < estimate.log_mean < high + slack:
                return evidence.sign * min(level, deepest)
        if level > deepest:
            break
    return None
