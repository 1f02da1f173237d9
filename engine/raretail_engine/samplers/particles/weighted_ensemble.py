"""Expected children from bins, as in a weighted ensemble.

The N particles are divided among five allocations, and g is the sum of what each gives a particle. So whatever one
allocation overlooks, the others bound its weight.
"""

import math

import numpy as np

from raretail_engine.equations.proposals import MOST_STRATA
from raretail_engine.samplers.particles import calls
from raretail_engine.samplers.particles.native import helper, inlined
from raretail_engine.samplers.particles.structures import Clock, Floats, Kernels, Population, Setup, Workspace
from raretail_engine.samplers.particles.tilting import is_due, total_of

# The shares of the particles that go to paths whose extreme is beyond a threshold. After a first passage they only
# serve the path summaries; in a question of survival they are the event.
PASSED_SHARE = 0.05
SURVIVING_SHARE = 0.4
# That for paths which have had a boost. They are so light that in shared bins they would be killed at once.
BOOSTED_SHARE = 0.4
BOOSTED_PER_BIN = 12
SETTLED_POTENTIAL = -1e6
FURTHEST_BELOW_PROFILE = -1e6  # In steps of the profile.
NO_WIDTH = 1e-300
NEGLIGIBLE = 1e-200


@helper
def _share_out(
    kernels: Kernels, now: Population, work: Workspace, count: int, particles: float, first: np.int64
) -> None:
    """g += (particles / B) w / W, with W the weight in the particle's bin, and B the occupied bins from `first` up."""
    bins = 0
    for i in range(count):
        bins = max(bins, work.bin[i] + 1)
    for b in range(bins):
        work.bin_log_weight[b] = -math.inf
        work.bin_total[b] = 0.0
    for i in range(count):
        work.bin_log_weight[work.bin[i]] = max(work.bin_log_weight[work.bin[i]], now.log_weight[i])
    for i in range(count):
        work.relative_weight[i] = now.log_weight[i] - work.bin_log_weight[work.bin[i]]
    calls.exp_each(kernels, now, work.relative_weight, work.relative_weight, count)
    for i in range(count):
        work.bin_total[work.bin[i]] += work.relative_weight[i]
    occupied = 0
    for b in range(first, bins):
        occupied += work.bin_total[b] > 0
    for b in range(bins):
        work.bin_factor[b] = particles / occupied / work.bin_total[b] if b >= first and work.bin_total[b] > 0 else 0.0
    for i in range(count):
        work.expected[i] += work.relative_weight[i] * work.bin_factor[work.bin[i]]


@helper
def _is_settled(setup: Setup, outcome: float) -> bool:
    """Whether nothing that the path does from here on matters to the rarest threshold."""
    return setup.is_first_passage if outcome > setup.levels[-1] else setup.is_survival


@helper
def _sort_into_bins(
    kernels: Kernels,
    setup: Setup,
    now: Population,
    work: Workspace,
    values: Floats,
    bins: int,
    ceiling: float,
    lightest: float,
) -> None:
    """Bins run from the weighted mean value to the highest one, or the ceiling. What lies beyond is lumped.

    Particles below the log weight `lightest` do not stretch the range. Settled paths go in the lowest bin.
    """
    count = len(values)
    calls.tilted_weights(kernels, now, work.zeros, work.relative_weight, count)
    mean = 0.0
    top = -math.inf
    if setup.is_first_passage or setup.is_survival:  # A settled path may have run far away.
        for i in range(count):
            work.relative_weight[i] *= NEGLIGIBLE if _is_settled(setup, now.outcome[i]) else 1.0
    for i in range(count):
        mean += work.relative_weight[i] * values[i]
        top = max(top, values[i] if now.log_weight[i] > lightest else top)
    mean /= total_of(work.relative_weight, count)
    width = min(top, ceiling) - mean
    per_value = (bins - 1) / width if width > NO_WIDTH else 0.0
    for i in range(count):
        is_in_range = now.log_weight[i] > lightest or values[i] <= top
        work.bin[i] = int(min(max((values[i] - mean) * per_value + 1.0, 0.0), bins)) * is_in_range
    if setup.is_first_passage or setup.is_survival:
        for i in range(count):
            work.bin[i] *= not _is_settled(setup, now.outcome[i])


@helper
def _along_the_profile(
    kernels: Kernels, setup: Setup, now: Population, work: Workspace, count: int, stop: int, particles: float
) -> None:
    """g = particles w exp(V) / sum w exp(V), with V interpolated from the profile: a tempered log committor."""
    profile = setup.profiles[stop]
    low, high = setup.score_range[stop, 0], setup.score_range[stop, 1]
    last = len(profile) - 1
    per_score = last / (high - low) if high - low > NO_WIDTH else 0.0
    for i in range(count):
        place = min(max((now.score[i] - low) * per_score, FURTHEST_BELOW_PROFILE), last)
        below = int(max(place, 0.0))
        work.potential[i] = profile[below] + (place - below) * (profile[min(below + 1, last)] - profile[below])
        if _is_settled(setup, now.outcome[i]):
            work.potential[i] = SETTLED_POTENTIAL
    calls.tilted_weights(kernels, now, work.potential, work.expected, count)
    scale = particles / total_of(work.expected, count)
    for i in range(count):
        work.expected[i] *= scale


@inlined
def _evenly_over_the_score(
    kernels: Kernels, setup: Setup, now: Population, work: Workspace, count: int, stop: int, particles: float
) -> None:
    _sort_into_bins(kernels, setup, now, work, now.score[:count], setup.bins, setup.score_range[stop, 1], -math.inf)
    _share_out(kernels, now, work, count, particles, np.int64(0))


@inlined
def _evenly_over_the_safeguard(
    kernels: Kernels, setup: Setup, now: Population, work: Workspace, count: int, particles: float
) -> None:
    values = now.safeguard[:count]
    bins = setup.bins // 2 + 1
    _sort_into_bins(kernels, setup, now, work, values, bins, setup.safeguard_ceiling, setup.safeguard_log_weight)
    _share_out(kernels, now, work, count, particles, np.int64(0))


@inlined
def _evenly_over_thresholds_passed(
    kernels: Kernels, setup: Setup, now: Population, work: Workspace, count: int, particles: float
) -> None:
    for i in range(count):
        passed = 0
        while passed < len(setup.levels) and now.outcome[i] > setup.levels[passed]:
            passed += 1
        work.bin[i] = passed
    _share_out(kernels, now, work, count, particles, np.int64(1))


@helper
def _particles_for_thresholds(setup: Setup, now: Population, count: int) -> float:
    """Their share, but no more than there are paths beyond a threshold."""
    beyond = 0
    if setup.is_first_passage or setup.is_survival:
        for i in range(count):
            beyond += now.outcome[i] > setup.levels[0]
    return min((PASSED_SHARE if setup.is_first_passage else SURVIVING_SHARE) * setup.particles, beyond)


@helper
def _is_boosted(setup: Setup, now: Population, slot: int) -> bool:
    return now.stratum[slot] > 0 and not _is_settled(setup, now.outcome[slot])


@helper
def _particles_for_strata(setup: Setup, now: Population, count: int) -> float:
    """Their share, but no more than would double them."""
    boosted = 0
    for i in range(count if setup.has_strata else 0):
        boosted += _is_boosted(setup, now, i)
    return min(BOOSTED_SHARE * setup.particles, 2.0 * boosted)


@helper
def _evenly_within_a_stratum(
    kernels: Kernels, setup: Setup, now: Population, work: Workspace, count: int, stratum: int, particles: float
) -> None:
    """What lies beyond the score's ceiling is lumped, since a wide draw can go any distance."""
    ceiling = setup.score_range[now.clock[Clock.STOP.value], 1]
    low, high = math.inf, -math.inf
    for i in range(count):
        work.bin[i] = now.stratum[i] == stratum and _is_boosted(setup, now, i)
        if work.bin[i]:
            low, high = min(low, now.score[i]), max(high, min(now.score[i], ceiling))
    bins = min(particles / BOOSTED_PER_BIN, setup.bins - 1)
    per_score = bins / (high - low) if high - low > NO_WIDTH else 0.0
    for i in range(count):
        if work.bin[i]:
            work.bin[i] += int(max(min(now.score[i], high) - low, 0.0) * per_score)
    _share_out(kernels, now, work, count, particles, np.int64(1))


@helper
def _over_the_strata(
    kernels: Kernels, setup: Setup, now: Population, work: Workspace, count: int, particles: float
) -> None:
    """The k-th of those that are occupied gets a share in proportion to 1/k, since rarer causes seldom matter."""
    occupied = 0
    for i in range(count):
        occupied |= _is_boosted(setup, now, i) << int(now.stratum[i])
    total = 0.0
    for is_counting in (True, False):
        rank = 0
        for stratum in range(MOST_STRATA):
            if occupied >> stratum & 1:
                rank += 1
                if is_counting:
                    total += 1 / rank
                else:
                    _evenly_within_a_stratum(kernels, setup, now, work, count, stratum, particles / rank / total)


@inlined
def by_bins(kernels: Kernels, setup: Setup, now: Population, work: Workspace, count: int, stop: int) -> bool:
    """False, with no weight changed, if no selection is due."""
    for_thresholds = _particles_for_thresholds(setup, now, count)
    for_strata = _particles_for_strata(setup, now, count)
    for_safeguard = setup.safeguard_share * (setup.particles - for_thresholds - for_strata)
    for_score = setup.particles - for_thresholds - for_strata - for_safeguard
    if setup.flat_share < 1:
        _along_the_profile(kernels, setup, now, work, count, stop, (1 - setup.flat_share) * for_score)
    else:
        for i in range(count):
            work.expected[i] = 0.0
    if setup.flat_share > 0:
        _evenly_over_the_score(kernels, setup, now, work, count, stop, setup.flat_share * for_score)
    if for_safeguard > 0:
        _evenly_over_the_safeguard(kernels, setup, now, work, count, for_safeguard)
    if for_thresholds > 0:
        _evenly_over_thresholds_passed(kernels, setup, now, work, count, for_thresholds)
    if for_strata > 0:
        _over_the_strata(kernels, setup, now, work, count, for_strata)
    if not is_due(setup, work.expected, count):
        return False
    calls.log_each(kernels, now, work.expected, work.log_expected, count)
    for i in range(count):
        now.log_weight[i] -= work.log_expected[i]  # w <- w / g
    return True
