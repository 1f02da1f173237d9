"""Selection rules. Each gives a particle its expected number of children, and divides its weight by that.

A rule returns False, and changes no weight, when the effective sample size says not to select yet.
"""

import math

import numpy as np

from raretail_engine.particles.native import as_float, call, helper, inlined
from raretail_engine.particles.tables import Floats, Kernels, Population, Rule, Workspace

# Shares of the particles that are dealt by how many thresholds a path's extreme is beyond. They keep paths going
# after their crossing is banked, for the path summaries; and keep paths that have stayed within a bound.
CROSSED_SHARE = 0.05
STAYING_SHARE = 0.4
SETTLED_POTENTIAL = -1e6


@helper
def total_of(values: Floats, count: int) -> float:
    """Four sums side by side, since one would wait on each addition."""
    a = b = c = d = 0.0
    for i in range(count // 4):
        a = a + values[4 * i]
        b = b + values[4 * i + 1]
        c = c + values[4 * i + 2]
        d = d + values[4 * i + 3]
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
    expected = work.expected
    log_weight = now.log_weight
    potential = now.score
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
def _share_out(
    kernels: Kernels, now: Population, work: Workspace, count: int, particles: float, first: np.int64
) -> None:
    """Deals `particles` equally to the occupied cells from `first` up, and within a cell in proportion to weight."""
    cell = work.cell
    relative = work.spare
    largest = work.cell_totals[0]
    total = work.cell_totals[1]
    cells = 0
    for i in range(count):
        cells = max(cells, cell[i] + 1)
    for c in range(cells):
        largest[c] = -math.inf
        total[c] = 0.0
    for i in range(count):
        largest[cell[i]] = max(largest[cell[i]], now.log_weight[i])
    for i in range(count):
        relative[i] = now.log_weight[i] - largest[cell[i]]
    call(kernels.exp_each, now.context, relative, relative, count, 0)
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
def _is_settled(rule: Rule, outcome: float) -> bool:
    """Whether nothing that the path does from here on matters to the rarest threshold."""
    return rule.banks if outcome > rule.levels[-1] else rule.stays


@helper
def _bin(
    kernels: Kernels,
    rule: Rule,
    now: Population,
    work: Workspace,
    values: Floats,
    bins: int,
    ceiling: float,
    lightest: float,
) -> None:
    """Bins run from the weighted mean value to the highest one, or the ceiling. What lies beyond is lumped.

    Particles below the log weight `lightest` do not stretch the range.
    """
    weight = work.spare
    count = len(values)
    for i in range(count):
        weight[i] = 0.0
    call(kernels.exp_of_sum, now.context, now.log_weight, weight, weight, count)
    mean = 0.0
    top = -math.inf
    for i in range(count):
        mean += weight[i] * values[i]
        top = max(top, values[i] if now.log_weight[i] > lightest else top)
    mean /= total_of(weight, count)
    width = min(top, ceiling) - mean
    per_value = (bins - 1) / width if width > 1e-300 else 0.0
    for i in range(count):
        work.cell[i] = int(min(max((values[i] - mean) * per_value + 1.0, 0.0), bins)) * (
            now.log_weight[i] > lightest or values[i] <= top
        )
    if rule.banks or rule.stays:
        for i in range(count):
            work.cell[i] *= not _is_settled(rule, now.outcome[i])


@helper
def _follow_profile(kernels: Kernels, rule: Rule, now: Population, work: Workspace, count: int, stop: int) -> None:
    profile = rule.profiles[stop]
    potential = work.spare
    low, high = rule.score_range[stop, 0], rule.score_range[stop, 1]
    last = len(profile) - 1
    per_score = last / (high - low) if high - low > 1e-300 else 0.0
    for i in range(count):
        place = min(max((now.score[i] - low) * per_score, -1e6), last)
        below = int(max(place, 0.0))
        potential[i] = profile[below] + (place - below) * (profile[min(below + 1, last)] - profile[below])
        if _is_settled(rule, now.outcome[i]):
            potential[i] = SETTLED_POTENTIAL
    call(kernels.exp_of_sum, now.context, now.log_weight, potential, work.expected, count)


@inlined
def by_bins(kernels: Kernels, rule: Rule, now: Population, work: Workspace, count: int, stop: int) -> bool:
    """Flat histograms, mixed with the particles that a learned profile asks for."""
    expected = work.expected
    beyond = 0
    if rule.banks or rule.stays:
        for i in range(count):
            beyond += now.outcome[i] > rule.levels[0]
    by_class = min((CROSSED_SHARE if rule.banks else STAYING_SHARE) * rule.particles, beyond)
    by_safeguard = rule.safeguard_share * (rule.particles - by_class)
    by_score = rule.particles - by_class - by_safeguard
    scale = 0.0
    if rule.flat_share < 1:
        _follow_profile(kernels, rule, now, work, count, stop)
        scale = (1 - rule.flat_share) * by_score / total_of(expected, count)
    for i in range(count):
        expected[i] = expected[i] * scale if scale else 0.0
    if rule.flat_share > 0:
        _bin(kernels, rule, now, work, now.score[:count], rule.bins, rule.score_range[stop, 1], -math.inf)
        _share_out(kernels, now, work, count, rule.flat_share * by_score, np.int64(0))
    if by_safeguard > 0:
        _bin(
            kernels,
            rule,
            now,
            work,
            now.safeguard[:count],
            rule.bins // 2 + 1,
            rule.safeguard_ceiling,
            rule.safeguard_log_weight,
        )
        _share_out(kernels, now, work, count, by_safeguard, np.int64(0))
    if beyond:
        for i in range(count):
            passed = 0
            while passed < len(rule.levels) and now.outcome[i] > rule.levels[passed]:
                passed += 1
            work.cell[i] = passed
        _share_out(kernels, now, work, count, by_class, np.int64(1))
    if not _is_due(rule, expected, count):
        return False
    call(kernels.log_each, now.context, expected, work.spare, count, 0)
    for i in range(count):
        now.log_weight[i] -= work.spare[i]
    return True
