"""Learns the score. The best is the committor, which the depth in the tail that paths go on to reach stands in for."""

import math
from dataclasses import dataclass

import numpy as np

from raretail_engine.estimates.endings import HARMLESS_CUTS, cut_weight
from raretail_engine.estimates.tallies import level_with, tallies_at
from raretail_engine.plan import Group
from raretail_engine.planning.splitting.regression import distance_from_the_usual, regressed
from raretail_engine.planning.splitting.scouting import Scout
from raretail_engine.planning.tuner.learning import Floats
from raretail_engine.records import Contributions
from raretail_engine.spec.job import rarest_probability
from raretail_engine.spec.method import Splitting

MOST_PILOTS = 8
# With the best score, and half of the paths killed at a time, each factor of e adds this much variance to one path's.
IDEAL_VARIANCE = 1 / math.log(2)
NEARLY_IDEAL = 1.8
TO_DISPLACE = 1.3  # A later score must bring this many times the families of an earlier one.
FRONTIER_PATHS = 10
BUDGET_GROWTH = 16
FEWER_CUTS = math.log(0.8)  # For a still larger budget to be worth trying.


@dataclass(frozen=True)
class Trial:
    """What a pilot found, at the rarest level that is wanted."""

    group: int
    particles: int
    steps: int
    tail: Contributions
    log_probability: float
    families: float
    frontier: float
    log_cut: float

    @classmethod
    def of(cls, scout: Scout, group: int) -> "Trial":
        evidence = scout.evidence
        (tail,) = evidence.summaries(group)
        levels = [evidence.sign * threshold for threshold in evidence.plan.thresholds]
        level = max(levels) if levels else level_with(tail, math.log(rarest_probability(evidence.spec)))
        log_probability, families = tallies_at(tail, np.array([level]))[0]
        frontier = tail.high[:FRONTIER_PATHS][-1]
        particles = scout.method_of(group).particles
        figures = float(log_probability), float(families), float(frontier), cut_weight(evidence, group)
        return cls(group, particles, scout.steps_of(group), tail, *figures)

    @property
    def is_spoiled_by_cuts(self) -> bool:
        return self.log_cut > max(self.log_probability, self.tail.log_weight.min()) + math.log(HARMLESS_CUTS)

    @property
    def is_nearly_ideal(self) -> bool:
        return NEARLY_IDEAL * self.families * (1 - IDEAL_VARIANCE * self.log_probability) >= self.particles

    def beats(self, other: "Trial") -> bool:
        if other.is_spoiled_by_cuts != self.is_spoiled_by_cuts:
            return other.is_spoiled_by_cuts
        if other.families or self.families:
            return self.families / self.particles > TO_DISPLACE * other.families / other.particles
        return self.frontier > other.frontier


def best_of(trials: list[Trial]) -> Trial:
    best = trials[0]
    for trial in trials[1:]:
        best = trial if trial.beats(best) or best.is_spoiled_by_cuts else best
    return best


def _depths(scout: Scout, tail: Contributions, outcomes: Floats) -> Floats:
    """Minus the log of the probability of getting as far. Past the last threshold, one more than at it."""
    evidence = scout.evidence
    goal = max((evidence.sign * threshold for threshold in evidence.plan.thresholds), default=math.inf)
    depths = -np.logaddexp.accumulate(tail.log_weight)
    as_far = np.searchsorted(-tail.high, -np.minimum(outcomes, goal), side="right")
    has_passed = outcomes >= goal if evidence.spec.inclusive else outcomes > goal
    found: Floats = depths[np.maximum(as_far - 1, 0)] + has_passed
    return found


def _learned(scout: Scout, trials: list[Trial]) -> list[float] | None:
    """What follows a state is a plain sample of the dynamics, whichever score led there, so every pilot's will do.

    If nothing that followed differs, paths are sent away from the usual states.
    """
    samples = [run["samples"] for trial in trials for run in scout.evidence.part(trial.group, "trace")]
    if len(samples := [part for part in samples if len(part)]) == 0:
        return None
    pooled = np.concatenate(samples)
    with np.errstate(all="ignore"):
        depths = _depths(scout, best_of(trials).tail, pooled[:, -1])
        features = pooled[:, :-1]
        found = (
            regressed(features, depths) if np.ptp(depths) else distance_from_the_usual(features, scout.plain_features)
        )
    return found if any(found) and np.isfinite(found).all() else None


def _with_more_steps(scout: Scout, trials: list[Trial]) -> Group | None:
    last = trials[-1]
    method = scout.method_of(last.group)
    steps = method.max_model_steps or 0
    is_in_vain = len(trials) > 1 and last.log_cut > trials[-2].log_cut + FEWER_CUTS and trials[-2].is_spoiled_by_cuts
    if is_in_vain or scout.allowance < 2 * steps:
        return None
    return scout.pilot("pilot", method, BUDGET_GROWTH * steps, traces=True)


def trials_of(scout: Scout) -> list[Trial]:
    return [Trial.of(scout, group) for group in scout.groups("pilot")]


def next_pilot(scout: Scout, trials: list[Trial], first: Splitting) -> Group | None:
    if not trials:
        return scout.pilot("pilot", first, traces=True)
    last = trials[-1]
    best = best_of(trials)
    if best.is_spoiled_by_cuts:
        return _with_more_steps(scout, trials)
    failures = sum(trial.group > best.group for trial in trials)
    patience = 1 if best.families * NEARLY_IDEAL**3 * (1 - best.log_probability) > best.particles else 2
    is_done = best.is_nearly_ideal or failures >= patience or len(trials) == MOST_PILOTS
    if is_done or not first.killed_fraction or last.steps > scout.allowance:
        return None
    if (coefficients := _learned(scout, trials)) is None:
        return None
    method = scout.method_of(best.group)
    return scout.pilot(
        "pilot", method.model_copy(update={"coefficients": coefficients}), method.max_model_steps or 0, traces=True
    )
