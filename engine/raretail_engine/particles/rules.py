"""Selection rules. Each gives a particle its expected number of children, and divides its weight by that.

A rule returns False, and changes no weight, when the effective sample size says not to select yet.
"""

import math

from raretail_engine.particles.native import as_float, call, helper
from raretail_engine.particles.tables import Floats, Kernels, Population, Rule, Workspace

# The share of particles that keeps paths going after their crossing has been banked, for the path summaries.
CROSSED_SHARE = 0.05


@helper
def total_of(values: Floats, count: int) -> float:
    """Four sums side by side, since one would wait on each addition."""
    a = b = c = d = 0.0
    for i in range(count // 4):
        a, b, c, d = a + values[4 * i], b + values[4 * i + 1], c + values[4 * i + 2], d + values[4 * i + 3]
    for i in range(count - count % 4, count):
        a += values[i]
    return (a + b) + (c + d)


@helper
def _is_due(rule: Rule, expected: Floats, count: int) -> bool:
    if rule.ess_threshold > 1:
        return True
    squares = 0.0
    for i in range(count):
        squares += expected[i] ** 2
    return total_of(expected, count) ** 2 < rule.ess_threshold * count * squares


@helper
def by_potential(kernels: Kernels, rule: Rule, now: Population, work: Workspace, count: int, normalise: bool) -> bool:
    """Children in proportion to weight * exp(potential): the paper's two algorithms."""
    expected, log_weight, potential = work.expected, now.log_weight, now.score
    largest = as_float(call(kernels.exp_of_sum, now.context, log_weight, potential, expected, count))
    if not _is_due(rule, expected, count):
        return False
    log_scale = math.log(rule.particles) + (
        -math.log(total_of(expected, count)) if normalise else largest - now.offset[0]
    )
    scale = math.exp(log_scale)
    for i in range(count):
        expected[i] *= scale
        log_weight[i] = (largest - log_scale) - potential[i]
    return True


@helper
def _share_out(kernels: Kernels, now: Population, work: Workspace, count: int, particles: float, first: int) -> None:
    """Deals `particles` equally to the occupied cells from `first` up, and within a cell in proportion to weight."""
    cell, relative = work.cell, work.spare
    largest, total = work.cell_totals[0], work.cell_totals[1]
    cells = 0
    for i in range(count):
        cells = max(cells, cell[i] + 1)
    for c in range(cells):
        largest[c], total[c] = -math.inf, 0.0
    for i in range(count):
        largest[cell[i]] = max(largest[cell[i]], now.log_weight[i])
    for i in range(count):
        relative[i] = now.log_weight[i] - largest[cell[i]]
    call(kernels.exp, now.context, relative, relative, count, 0)
    for i in range(count):
        total[cell[i]] += relative[i]
    occupied = 0
    for c in range(first, cells):
        occupied += total[c] > 0
    for c in range(cells):
        total[c] = particles / occupied / total[c] if c >= first and total[c] > 0 else 0.0
    for i in range(count):
        work.expected[i] += relative[i] * total[cell[i]]


@helper
def _bin_scores(kernels: Kernels, rule: Rule, now: Population, work: Workspace, count: int, ceiling: float) -> None:
    """Bins run from the weighted mean score to the highest one, or the ceiling. What lies beyond is lumped."""
    weight = work.spare
    for i in range(count):
        weight[i] = 0.0
    call(kernels.exp_of_sum, now.context, now.log_weight, weight, weight, count)
    mean, top = 0.0, -math.inf
    for i in range(count):
        mean += weight[i] * now.score[i]
        top = max(top, now.score[i])
    mean /= total_of(weight, count)
    width = min(top, ceiling) - mean
    per_score = (rule.bins - 1) / width if width > 1e-300 else 0.0
    for i in range(count):
        work.cell[i] = int(min(max((now.score[i] - mean) * per_score + 1.0, 0.0), rule.bins))


@helper
def _follow_profile(kernels: Kernels, rule: Rule, now: Population, work: Workspace, count: int, stop: int) -> None:
    profile, potential = rule.profiles[stop], work.spare
    low, high = rule.score_range[stop, 0], rule.score_range[stop, 1]
    last = len(profile) - 1
    per_score = last / (high - low) if high - low > 1e-300 else 0.0
    for i in range(count):
        place = min(max((now.score[i] - low) * per_score, 0.0), last)
        below = int(place)
        potential[i] = profile[below] + (place - below) * (profile[min(below + 1, last)] - profile[below])
        if rule.banks and now.outcome[i] > rule.levels[-1]:
            potential[i] = -1e300  # It has nothing left to contribute.
    call(kernels.exp_of_sum, now.context, now.log_weight, potential, work.expected, count)


@helper
def by_bins(kernels: Kernels, rule: Rule, now: Population, work: Workspace, count: int, stop: int) -> bool:
    """A flat histogram of the score, mixed with the particles that a learned profile asks for."""
    expected, particles = work.expected, float(rule.particles)
    crossed = 0
    if rule.banks:
        for i in range(count):
            crossed += now.outcome[i] > rule.levels[0]
    kept = min(CROSSED_SHARE * particles, crossed)
    flat = rule.flat_share * (particles - kept)
    scale = 0.0
    if rule.flat_share < 1:
        _follow_profile(kernels, rule, now, work, count, stop)
        scale = (particles - kept - flat) / total_of(expected, count)
    for i in range(count):
        expected[i] = expected[i] * scale if scale else 0.0
    if flat > 0:
        _bin_scores(kernels, rule, now, work, count, rule.score_range[stop, 1])
        if crossed:
            for i in range(count):
                if now.outcome[i] > rule.levels[-1]:
                    work.cell[i] = 0
        _share_out(kernels, now, work, count, flat, 0)
    if crossed:
        for i in range(count):
            passed = 0
            while passed < len(rule.levels) and now.outcome[i] > rule.levels[passed]:
                passed += 1
            work.cell[i] = passed
        _share_out(kernels, now, work, count, kept, 1)
    if not _is_due(rule, expected, count):
        return False
    call(kernels.log, now.context, expected, work.spare, count, 0)
    for i in range(count):
        now.log_weight[i] -= work.spare[i]
    return True
