"""Splitting where paths have weights of their own, as boosts and tilts give them.

A path that has had a rare cause is very light, and would be lost among the others before it could get ahead. So paths
are sorted into strata by the rarity of their boosts, and each stratum has a level of its own in each round. A path that
does not rise above its level moves on to the next stratum that it came to, or else retires.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from raretail_engine.equations.proposals import MOST_STRATA
from raretail_engine.samplers.particles.structures import Floats, Integers
from raretail_engine.samplers.splitting.population import Population
from raretail_engine.samplers.splitting.structures import NONE

HEAVIEST_SHARE = 0.5  # Of the paths, for the stratum with the most weight. The others share the rest evenly.


class Round(NamedTuple):
    retiring: Integers
    parents: Integers  # One for each of those, or none if the run is over.


def _levels(population: Population, killed_fraction: float) -> Floats:
    strata, heights = population.standings()
    levels = np.full(MOST_STRATA, math.inf)
    for stratum in np.unique(strata).tolist():
        own = heights[strata == stratum]
        rank = max(round(killed_fraction * len(own)) - 1, 0)
        levels[stratum] = np.partition(own, rank)[rank]
    return levels


def _spread(members: Integers, log_weights: Floats, count: int, uniform: float) -> Integers:
    """Parents for so many branches, such that all of a stratum's paths come to weigh about the same."""
    weights = np.exp(log_weights - log_weights.max())
    wanted = np.cumsum(np.maximum(weights / weights.sum() * (count + len(members)) - 1, 1e-12))
    picks = np.searchsorted(wanted, (np.arange(count) + uniform) / max(count, 1) * wanted[-1])
    parents: Integers = members[np.minimum(picks, len(members) - 1)]
    return parents


def next_round(population: Population, log_shares: Floats, least_log_weight: float, uniform: float) -> Round:
    """A stratum that weighs less than `least_log_weight` gets no branches, so its paths retire as they are."""
    population.rise_above(_levels(population, population.settings.method.killed_fraction))
    (living,) = np.nonzero(population.paths.first_rung != NONE)
    strata, log_ratios = population.at_first_rungs(living)
    log_weights = log_shares[living] + log_ratios
    totals = {stratum: logsumexp(log_weights[strata == stratum]) for stratum in np.unique(strata).tolist()}
    kept = sorted((stratum for stratum in totals if totals[stratum] >= least_log_weight), key=totals.__getitem__)
    is_retiring = np.ones(len(log_shares), bool)
    is_retiring[living[np.isin(strata, kept)]] = False
    (retiring,) = np.nonzero(is_retiring)
    if not kept:
        return Round(retiring, retiring[:0])
    shares = np.array([(1 - HEAVIEST_SHARE) / (len(kept) - 1) for _ in kept[1:]] + [HEAVIEST_SHARE])
    counts = np.array([np.count_nonzero(strata == stratum) for stratum in kept])
    lacking = np.cumsum(np.maximum(shares / shares.sum() * len(log_shares) - counts, 1e-12))
    branches = np.diff(np.round(lacking / lacking[-1] * len(retiring)), prepend=0).astype(int)
    parents = [
        _spread(living[strata == stratum], log_weights[strata == stratum], count, uniform)
        for stratum, count in zip(kept, branches.tolist(), strict=True)
    ]
    return Round(retiring, np.concatenate(parents))
