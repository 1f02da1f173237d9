"""Mean passage times, without waiting for a passage.

Paths first burn in, until they have forgotten their start. A cycle then goes from one of the usual states until it is
back among them, or has passed the level. By renewal, the mean time still to wait is a cycle's mean duration over its
probability of passing (Hill's relation). Splitting gives both, so no window of time comes into it.
"""

import math

import numpy as np

from raretail_engine.samplers.particles.structures import Floats
from raretail_engine.samplers.splitting.ledger import Ledger
from raretail_engine.samplers.splitting.population import Population
from raretail_engine.samplers.splitting.structures import ENDLESS, Ending

# The usual states are the nearer half, less those of them with the highest scores.
NEAR_SHARE = 0.5
LOW_SHARE = 0.8
SLACK = 1e-9  # So that a state on the edge is usual however it is rounded.
NOTHING = (-math.inf, 0.0)


def burn_in_deadlines(steps: int, particles: int) -> Floats:
    """Unlike, so that the starts of cycles share no phase or parity."""
    return steps + np.arange(particles) % (steps // 2 + 1.0)


def _edge(values: Floats, share: float) -> float:
    return float(np.quantile(values, share, method="higher") + SLACK * np.abs(values).max())


def start_cycles(population: Population, ledger: Ledger) -> bool:
    """After the burn-in. False if no path is left."""
    paths = population.paths
    ledger.add(burn_in_steps=np.minimum(paths.passed_at, paths.clock[:, None]).mean(axis=0))
    ledger.add(waiting=np.isinf(paths.passed_at).mean(axis=0))
    (alive,) = np.nonzero(paths.ending == Ending.DEADLINE)
    if not len(alive):
        return False
    population.load(paths.first_rung)
    population.look()
    distance = population.lanes.distance[alive]
    score = population.lanes.score[alive]
    usual_distance = _edge(distance, NEAR_SHARE)
    usual_score = _edge(score[distance <= usual_distance], LOW_SHARE)
    ledger.add(usual=[usual_score, usual_distance])
    ledger.family[:] = np.resize(alive[(distance <= usual_distance) & (score <= usual_score)], len(ledger.family))
    population.load(paths.first_rung[ledger.family])
    return True


def rate_tally(ledger: Ledger, index: int, level: float, dt: float) -> tuple[float, float]:
    """The log of one over the mean time, and the effective families that its error amounts to."""
    passes = ledger["high"] > level
    waiting = ledger["waiting"][index]
    durations = ledger.durations[:, index]
    if not (passes.any() and waiting and durations.any()):
        return NOTHING
    log_weight = ledger["log_weight"][passes]
    particles = len(ledger.family)
    shares = np.bincount(ledger["family"][passes], np.exp(log_weight - log_weight.max()), particles)
    log_wait = math.log(waiting * durations.sum() / shares.sum()) - log_weight.max()
    with np.errstate(divide="ignore"):
        log_steps = np.logaddexp(np.log(ledger["burn_in_steps"][index]), log_wait)
    variance = np.square(shares / shares.sum() - durations / durations.sum()).sum() + (1 / waiting - 1) / particles
    families = min(1 / (variance + 1 / particles), shares.sum() ** 2 / np.square(shares).sum())
    return -float(log_steps) - math.log(dt), float(families)


def time_tally(passed_at: Floats, clock: Floats, ratios: Floats, dt: float) -> tuple[float, float]:
    """Of plain paths: the log of the mean time, and its effective number of terms. One that is stuck counts 0."""
    steps = (np.minimum(passed_at, clock * (clock < ENDLESS)) * ratios).clip(1e-100)
    if not np.isfinite(passed_at).any():
        return NOTHING
    return math.log(steps.mean() * dt), float(steps.sum() ** 2 / np.square(steps).sum())
