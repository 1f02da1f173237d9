"""Learns the score. The best is the committor, which the depth in the tail that paths go on to reach stands in for."""

import math
from dataclasses import dataclass

import numpy as np

from raretail_engine.estimates.endings import HARMLESS_CUTS, cut_weight, mean_figure
from raretail_engine.estimates.tallies import level_with, tallies_at
from raretail_engine.planning.learning.depth_regression import distance_from_the_usual, log_mean_exp
from raretail_engine.planning.learning.pilots import NoTimeError
from raretail_engine.planning.learning.regression import Floats
from raretail_engine.planning.learning.splitting_pilots import SplittingPilots
from raretail_engine.spec.job import rarest_probability
from raretail_engine.spec.method import Splitting
from raretail_engine.storage.plan import Group
from raretail_engine.storage.records import Contributions

MOST_PILOTS = 8
FIRST_PILOT_STEPS = 20_000_000  # At most. Few pilots come near it.
PATIENCE = 2  # Pilots in a row that may fail to do better.
KILLED_FRACTION = 2 / 3  # Fewer would save a twentieth of the steps, and take far more rounds.
# With the best score, each factor of e adds this much variance to one path's.
IDEAL_VARIANCE = KILLED_FRACTION / (1 - KILLED_FRACTION) / -math.log(1 - KILLED_FRACTION)
NEARLY_IDEAL = 2.5
# A score that misses a route has many families. So a later one, which knows more, need only have this share of them.
TO_DISPLACE = 0.6
USUAL_SAMPLES = 4000  # For one regression, unless features are many.
SAMPLES_PER_FEATURE = 100
TELLING_FAMILIES = 5
PILOT_GROWTH = 3  # While pilots have fewer.
MOST_PARTICLES = 10_000
FRONTIER_PATHS = 10
BUDGET_GROWTH = 16
MOSTLY = 0.9
FEWER_CUTS = math.log(0.8)  # For a still larger budget to be worth trying.


@dataclass(frozen=True)
class Trial:
    """What a pilot found, at the rarest level that is wanted."""

    group: int
    method: Splitting
    steps: int
    tail: Contributions
    log_probability: float
    families: float
    frontier: float
    log_cut: float
    boosted_share: float  # Of the probability.

    @classmethod
    def of(cls, pilots: SplittingPilots, group: int) -> "Trial":
        evidence = pilots.job.evidence
        (tail,) = evidence.summaries(group)
        level = (
            pilots.job.goal
            if evidence.plan.thresholds
            else level_with(tail, math.log(rarest_probability(evidence.spec)))
        )
        log_probability, families = tallies_at(tail, np.array([level]))[0]
        frontier = tail.high[:FRONTIER_PATHS][-1]
        method = evidence.plan.groups[group].method
        assert isinstance(method, Splitting)
        figures = float(log_probability), float(families), float(frontier), cut_weight(evidence, group)
        boosted_share = mean_figure(evidence, group, "boosted_share")
        return cls(group, method, evidence.steps_of(group), tail, *figures, boosted_share)

    @property
    def is_spoiled_by_cuts(self) -> bool:
        return self.log_cut > max(self.log_probability, self.tail.log_weight.min()) + math.log(HARMLESS_CUTS)

    @property
    def is_telling(self) -> bool:
        """Even the worst score leaves one family, so a few say nothing."""
        return self.families >= TELLING_FAMILIES

    @property
    def rests_on_boosts(self) -> bool:
        return self.is_telling and self.boosted_share > MOSTLY and not self.is_spoiled_by_cuts

    @property
    def is_nearly_ideal(self) -> bool:
        return NEARLY_IDEAL * self.families * (1 - IDEAL_VARIANCE * self.log_probability) >= self.method.particles

    def is_clearly_better_than(self, other: "Trial") -> bool:
        return not other.is_as_good_as(self)

    def is_as_good_as(self, other: "Trial") -> bool:
        if other.is_spoiled_by_cuts or self.is_spoiled_by_cuts:
            return other.is_spoiled_by_cuts
        if other.families or self.families:
            promise = other.families / other.method.particles if other.is_telling else 0.0
            return self.families > 0 and self.families / self.method.particles >= TO_DISPLACE * promise
        return self.frontier >= other.frontier


def best_of(trials: list[Trial]) -> Trial:
    """The latest of those that are not clearly beaten."""
    return next(trial for trial in reversed(trials) if all(trial.is_as_good_as(other) for other in trials))


def _depths(pilots: SplittingPilots, tail: Contributions, outcomes: Floats) -> Floats:
    """Minus the log of the probability of getting as far. Past the last threshold, one more than at it."""
    evidence = pilots.job.evidence
    goal = pilots.job.goal
    depths = -np.logaddexp.accumulate(tail.log_weight)
    as_far = np.searchsorted(-tail.high, -np.minimum(outcomes, goal), side="right")
    has_passed = outcomes >= goal if evidence.spec.inclusive else outcomes > goal
    found: Floats = depths[np.maximum(as_far - 1, 0)] + has_passed
    return found


def _samples(pilots: SplittingPilots, trials: list[Trial], name: str) -> Floats:
    """Rows of features, and then the outcome that followed."""
    width = len(pilots.features) + 1
    parts = [run[name].reshape(-1, width) for trial in trials for run in pilots.job.evidence.part(trial.group, "trace")]
    pooled = np.concatenate(parts)
    return pooled[:: 1 + len(pooled) // max(USUAL_SAMPLES, SAMPLES_PER_FEATURE * width)]


def _outward(pilots: SplittingPilots, trial: Trial) -> list[float] | None:
    """Away from where plain paths go, in every direction, so that pilots see any route that the observable hides."""
    usual = _samples(pilots, [trial], "plain_samples")[:, :-1]
    return distance_from_the_usual(usual, pilots.plain_features) if len(usual) else None


def _learned(pilots: SplittingPilots, trials: list[Trial]) -> list[float] | None:
    """What follows a state is a plain sample of the dynamics, whichever score led there, so every pilot's will do."""
    samples = _samples(pilots, trials, "samples")
    depths = _depths(pilots, best_of(trials).tail, samples[:, -1])
    return log_mean_exp(samples[:, :-1], depths) if len(depths) and np.ptp(depths) else None


def _next_score(pilots: SplittingPilots, trials: list[Trial]) -> list[float] | None:
    best = best_of(trials)
    tried = {tuple(trial.method.coefficients or []) for trial in trials}
    has_one_way = pilots.job.problem.has_one_way and best.families
    if len(tried) == 1 and not has_one_way:
        return _outward(pilots, best) or _learned(pilots, trials)
    is_settled = best.is_nearly_ideal and (len(tried) > 2 or has_one_way)
    is_stalled = len(trials) >= 2 + PATIENCE and not any(
        trial.is_clearly_better_than(best_of(trials[:-PATIENCE])) for trial in trials[-PATIENCE:]
    )
    is_stalled &= best.is_telling or not best.families
    is_stalled |= bool(has_one_way) and len(trials) > 1 and best.is_telling
    return None if is_settled or is_stalled else _learned(pilots, trials)


def _with_more_steps(pilots: SplittingPilots, trials: list[Trial]) -> Group | None:
    last = trials[-1]
    is_in_vain = len(trials) > 1 and last.log_cut > trials[-2].log_cut + FEWER_CUTS and trials[-2].is_spoiled_by_cuts
    return None if is_in_vain else pilots.group(last.method, BUDGET_GROWTH * (last.method.max_model_steps or 0), True)


def _with_another_score(pilots: SplittingPilots, trials: list[Trial]) -> Group | None:
    last, best = trials[-1], best_of(trials)
    with np.errstate(all="ignore"):
        coefficients = _next_score(pilots, trials) if best.method.killed_fraction else None
    if not (coefficients and any(coefficients) and np.isfinite(coefficients).all()):
        return None
    particles = last.method.particles
    is_too_small = len(trials) > 2 and not best.is_telling and PILOT_GROWTH * particles <= MOST_PARTICLES
    growth = PILOT_GROWTH if is_too_small and PILOT_GROWTH * last.steps <= pilots.allowance else 1
    method = best.method.model_copy(update={"coefficients": coefficients, "particles": growth * particles})
    return pilots.group(method, max(best.method.max_model_steps or 0, BUDGET_GROWTH * growth * last.steps), True)


def first_trial(pilots: SplittingPilots, method: Splitting) -> Trial:
    index = pilots.job.pilot("splitting 0", lambda: pilots.group(method, FIRST_PILOT_STEPS, traces=True))
    if index is None:
        raise NoTimeError
    return Trial.of(pilots, index)


def learn_a_score(pilots: SplittingPilots, first: Trial) -> list[Trial]:
    """The pilots so far, each with a larger budget or a better score than those before."""
    job = pilots.job
    trials = [first]
    while (index := job.has_run(f"splitting {len(trials)}")) is not None:
        trials.append(Trial.of(pilots, index))
    is_cut = best_of(trials).is_spoiled_by_cuts
    steps = 2 * (trials[-1].method.max_model_steps or 0) if is_cut else trials[-1].steps
    next_pilot = _with_more_steps if is_cut else _with_another_score
    if len(trials) < MOST_PILOTS and steps <= pilots.allowance and (group := next_pilot(pilots, trials)):
        job.pilot(f"splitting {len(trials)}", lambda: group, steps)
    return trials
