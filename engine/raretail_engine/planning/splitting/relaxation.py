"""For passage times: how long paths take to forget their start, and whether a rare trap would hold them for longer."""

import math
from dataclasses import dataclass

import numpy as np

from raretail_engine.estimates.endings import cut_weight, mean_figure
from raretail_engine.estimates.quantiles import joined
from raretail_engine.estimates.tallies import log_weight_beyond
from raretail_engine.planning.splitting.regression import distance_from_the_usual, varying
from raretail_engine.planning.splitting.scouting import Scout, coarsening_of
from raretail_engine.planning.tuner.learning import Floats
from raretail_engine.spec.method import Cycles, Splitting
from raretail_engine.storage.plan import Group

WALKERS = 256
FIRST_STEPS = 256
GROWTH = 4
MOST_STEPS = 2**18  # Of each walker.
SPARE_STEPS = 4  # Times the survey's cost, in its budget, so that no walker is cut off.
FEWEST_WAITING = 16
COMMON_HAZARD = 0.05  # Of passing in the survey's second half. From here on, plain paths are about as cheap.
# Forgotten: no more than this share of a feature's variance lies between walkers, where 1/16 would by chance...
LASTING_SHARE = 0.16
# ...and its mean moves by no more than this many standard deviations.
LASTING_DRIFT = 0.2
TRAP_STEPS = 200_000_000
NEGLIGIBLE = 0.02  # Of the probability that a cycle passes: a trap that is entered less often does not matter.
DEEPER = 2.0  # In factors of e, for the search to be made again.
LINGERING = 0.1  # Of a cycle's mean duration.


@dataclass(frozen=True)
class Relaxation:
    cycles: Cycles | None  # None if every threshold is common.
    last_common: float  # The highest level that plain paths can wait for, or minus infinity.
    remembered: str | None  # A feature that did not forget the start.


def _survey(scout: Scout, steps: int) -> Group:
    features = scout.features
    duration = steps * scout.problem.dt * coarsening_of(scout.problem)
    method = Splitting(
        particles=min(WALKERS, scout.particles),
        killed_fraction=0,
        features=features,
        coefficients=scout.first_coefficients,
        cycles=Cycles(burn_in=duration, distance=[0.0] * len(features)),
    )
    return scout.pilot("relaxation", method, scout.allowance, traces=True)


def _remembered(scout: Scout, late: Floats) -> str | None:
    """`late` has the features by walker and time."""
    spread = varying(late.reshape(-1, late.shape[2]))
    standard = (late - late.mean(axis=(0, 1))) / spread
    earlier, later = np.array_split(standard, 2, axis=1)
    drift = np.abs(later.mean(axis=(0, 1)) - earlier.mean(axis=(0, 1)))
    excess = np.maximum(standard.mean(axis=1).var(axis=0) / LASTING_SHARE, drift / LASTING_DRIFT)
    return scout.features[int(np.argmax(excess > 1))] if (excess > 1).any() else None


def _last_common(levels: list[float], passed_at: Floats, half: float) -> float:
    waiting = np.count_nonzero(passed_at > half, axis=0)
    passing = waiting - np.count_nonzero(np.isinf(passed_at), axis=0)
    is_common = (waiting - passing < FEWEST_WAITING) | (passing >= COMMON_HAZARD * waiting)
    return max((level for level, common in zip(levels, is_common, strict=True) if common), default=-math.inf)


def relaxation(scout: Scout) -> Relaxation | Group:
    """Or else the survey that it needs first."""
    surveys = scout.groups("relaxation")
    if not surveys:
        return _survey(scout, FIRST_STEPS)
    evidence = scout.evidence
    (trace,) = evidence.part(surveys[-1], "trace")
    steps = FIRST_STEPS * GROWTH ** (len(surveys) - 1)
    levels = sorted({evidence.sign * threshold for threshold in evidence.plan.thresholds})
    last_common = _last_common(levels, trace["passed_at"], steps / 2)
    if last_common == levels[-1] or len(trace["points"]) < FEWEST_WAITING:
        return Relaxation(None, levels[-1], None)
    late = trace["points"][:, trace["points"].shape[1] // 2 + 1 :]
    remembered = _remembered(scout, late)
    affordable = min(scout.allowance, scout.steps_to_spare)
    if remembered and steps < MOST_STEPS and SPARE_STEPS * GROWTH * scout.steps_of(surveys[-1]) <= affordable:
        return _survey(scout, GROWTH * steps)
    duration = (FIRST_STEPS if remembered else steps) * scout.problem.dt * coarsening_of(scout.problem)
    distance = distance_from_the_usual(late.reshape(-1, late.shape[2]), scout.plain_features)
    return Relaxation(Cycles(burn_in=duration / 2, distance=distance), last_common, remembered)


def _log_chance(scout: Scout, group: int) -> float:
    """That a cycle passes the last threshold that any did."""
    evidence = scout.evidence
    tail = joined(evidence, group)
    logs = (log_weight_beyond(tail, evidence.sign * threshold) for threshold in evidence.plan.thresholds)
    return min(filter(math.isfinite, logs), default=-math.inf)


def trap_search(scout: Scout, estimate: int) -> Group | None:
    """Splitting away from the usual states in every direction, as deep as the thresholds lie, unless that is done."""
    method = scout.method_of(estimate)
    if not method.cycles or not math.isfinite(log_chance := _log_chance(scout, estimate)):
        return None
    changes = {"particles": scout.particles, "coefficients": method.cycles.distance}
    depth = log_chance + math.log(NEGLIGIBLE)
    searched = [scout.evidence.plan.groups[search].least_log_weight or 0.0 for search in scout.groups("trap_search")]
    if depth > min(searched, default=math.inf) - DEEPER:
        return None
    return scout.pilot("trap_search", method.model_copy(update=changes), TRAP_STEPS, least_log_weight=depth)


def has_a_trap(scout: Scout, estimate: int) -> bool:
    """One that the estimate's own cycles do not fall into. Those that they do are part of their duration."""
    evidence = scout.evidence
    if not (searches := scout.groups("trap_search")):
        return False
    if cut_weight(evidence, searches[-1]) > _log_chance(scout, estimate) + math.log(NEGLIGIBLE):
        return True
    found, own = (mean_figure(evidence, group, "lingering") for group in (searches[-1], estimate))
    return found > max(LINGERING, 2 * own)
