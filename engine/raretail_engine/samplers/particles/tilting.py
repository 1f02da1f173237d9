"""Expected children from a potential: the paper's two algorithms."""

import math

from raretail_engine.equations.proposals import MOST_STRATA
from raretail_engine.samplers.particles import calls
from raretail_engine.samplers.particles.native import helper
from raretail_engine.samplers.particles.structures import Allocation, Floats, Kernels, Population, Setup, Workspace

LEAST_WEIGHT = 1e-290  # Beside the largest.


@helper
def total_of(values: Floats, count: int) -> float:
    """Four sums side by side, since one would wait on each addition."""
    a = b = c = d = 0.0
    for i in range(count // 4):
        a += values[4 * i]
        b += values[4 * i + 1]
        c += values[4 * i + 2]
        d += values[4 * i + 3]
    for i in range(count - count % 4, count):
        a += values[i]
    return (a + b) + (c + d)


@helper
def is_due(setup: Setup, expected: Floats, count: int) -> bool:
    """Whether the effective sample size, (sum g)^2 / sum g^2, is low enough to select."""
    if setup.ess_threshold > 1:
        return True
    squares = 0.0
    for i in range(count):
        squares += expected[i] ** 2
    return total_of(expected, count) ** 2 < setup.ess_threshold * count * squares


@helper
def _within_strata(now: Population, work: Workspace, count: int) -> None:
    """Each stratum keeps its number of particles, so that a rare cause's light paths compete only with their like."""
    members, totals = work.bin_factor, work.bin_total
    for stratum in range(MOST_STRATA):
        members[stratum] = totals[stratum] = 0.0
    for i in range(count):
        work.expected[i] = max(work.expected[i], LEAST_WEIGHT)
        members[int(now.stratum[i])] += 1
        totals[int(now.stratum[i])] += work.expected[i]
    for i in range(count):
        work.expected[i] *= members[int(now.stratum[i])] / totals[int(now.stratum[i])]
        now.log_weight[i] -= math.log(work.expected[i])


@helper
def by_potential(kernels: Kernels, setup: Setup, now: Population, work: Workspace, count: int) -> bool:
    """g = N w exp(V) / Z, where V is the score. False, with no weight changed, if no selection is due.

    Z is the sum of w exp(V), or for particles that do not interact exp of the mean V at time 0.
    """
    largest = calls.tilted_weights(kernels, now, now.score, work.expected, count)
    if not is_due(setup, work.expected, count):
        return False
    if setup.has_strata and setup.allocation == Allocation.NORMALISED:
        _within_strata(now, work, count)
        return True
    # log_scale = log(N / Z) + largest
    log_scale = math.log(setup.particles)
    if setup.allocation == Allocation.NORMALISED:
        log_scale -= math.log(total_of(work.expected, count))
    else:
        log_scale += largest - now.start_potential[0]
    scale = math.exp(log_scale)
    for i in range(count):
        work.expected[i] *= scale
        # w <- w / g = (Z / N) exp(-V)
        now.log_weight[i] = (largest - log_scale) - now.score[i]
    return True
