"""Chooses the clone noise of a deterministic model.

Pilots perturb every particle at every selection, which is harsher than the real runs, where only extra copies
are. A noise is accepted only when confidence bounds on its effect lie within tolerances: failing to detect an
effect is not enough.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from raretail_engine.equations.tree import Node
from raretail_engine.planning.budget import PILOT_SHARE
from raretail_engine.planning.learning.design import rounded
from raretail_engine.planning.learning.pilots import Pilots
from raretail_engine.planning.learning.regression import Floats
from raretail_engine.planning.learning.scores import Scores
from raretail_engine.planning.learning.survey import sizes_of
from raretail_engine.spec.job import target_error
from raretail_engine.storage.plan import Group

CONFIDENCE = 1.645  # Two one-sided tests at 5%.
EVIDENT = 2.5  # Standard errors, from which screening drops a noise.
TAIL = 0.02
# The tolerance on the mean, in standard deviations, is this share of the target error, or of the loosest target.
TOLERANCE_SHARE = 0.5
LOOSEST_TARGET = 0.1
# The tolerances on the mean, the spread and the tail, as multiples of that.
TOLERANCE_RATIOS = np.array([1, 0.8, 6.0])
# With this many standard errors of one sample in the tolerance, a noise with no effect passes four times in five.
ERRORS_IN_TOLERANCE = 6.0
TRIALS_AFFORDED = 5
SCREENING_SHARE = 1 / 8
PLAIN_SECONDS = 0.2
MOST_PLAIN = 150_000
AMPLE_PLAIN = 3  # Times a trial's size.
# The noises tried, as shares of each variable's spread: halvings, and then far smaller ones.
LARGEST_SHARE = 0.16
RUNGS = (*(0.5**k for k in range(8)), 1e-3, 1e-5, 1e-8)
UNLIKE = 3.0  # A ratio of spreads.
# Rare paths feel a noise more than the likely ones that pilots see, so pilots try this many times the noise to be used.
EXAGGERATION = 2.0
PSEUDO_COUNT = 0.5  # Keeps the logarithm of an empty tail finite...
LEAST_SQUARE = 1e-12  # ...and this, that of no spread.


def tolerance(target: float) -> float:
    return min(target, LOOSEST_TARGET) * TOLERANCE_SHARE


def samples_needed(target: float) -> int:
    """For each side."""
    return math.ceil((ERRORS_IN_TOLERANCE / tolerance(target)) ** 2)


def _spreads(pilots: Pilots) -> dict[str, float]:
    """Of each variable that moves; or of each of its sites, where those are unlike."""
    problem = pilots.problem
    dynamics = problem.system.dynamics
    constant = {e.row for e in dynamics.equations if e.change in (Node("number"), e.variable) and not e.noises}
    found: dict[str, float] = {}
    for name, node in problem.traits.state.items():
        spreads = sizes_of(pilots, name)[1]
        if not any(spreads) or (problem.traits.has_equations and node.index in constant):
            continue
        if len(spreads) == node.rows and max(spreads) > UNLIKE * min(spreads):
            found |= {problem.system.site_of(name, site): spread for site, spread in enumerate(spreads)}
        else:
            found[name] = min(spread for spread in spreads if spread)
    return found


def scales_of(pilots: Pilots) -> dict[str, float] | None:
    """None if one noise suits the whole state."""
    spreads = _spreads(pilots)
    if not spreads or (len(spreads) == 1 and spreads.keys() == pilots.problem.traits.state.keys()):
        return None
    return {name: rounded(spread / max(spreads.values()), 2) for name, spread in spreads.items()}


def ladder(pilots: Pilots) -> list[float]:
    """No variable gets more than the largest share of its spread."""
    scales = pilots.clone_scales
    own = {name: scales.get(name, scales.get(name.partition("[")[0], 0)) if scales else 1 for name in _spreads(pilots)}
    units = (spread / own[name] for name, spread in _spreads(pilots).items() if own[name])
    top = LARGEST_SHARE * min(units, default=1.0)
    return [rounded(top * rung, 2) for rung in RUNGS]


@dataclass(frozen=True)
class Effect:
    """Of a noise on the outcome's mean (in standard deviations), log spread, and log tail; with standard errors."""

    changes: Floats
    errors: Floats

    @classmethod
    def between(cls, plain: Floats, perturbed: Floats) -> "Effect":
        if not len(perturbed):  # It blew up.
            return cls(np.full_like(TOLERANCE_RATIOS, np.inf), np.zeros_like(TOLERANCE_RATIOS))
        centre = plain.mean()
        spread = plain.std() or 1.0
        level = np.quantile(plain, 1 - TAIL)

        def statistics(sample: Floats) -> tuple[Floats, Floats]:
            scaled = (sample - centre) / spread
            squares = np.square(scaled - scaled.mean()) + LEAST_SQUARE
            beyond = np.count_nonzero(sample >= level) + PSEUDO_COUNT
            values = [scaled.mean(), math.log(squares.mean()) / 2, math.log(beyond / len(sample))]
            variances = [scaled.var(), squares.var() / (2 * squares.mean()) ** 2, len(sample) / beyond]
            return np.array(values), np.array(variances) / len(sample)

        before, variances_before = statistics(plain)
        after, variances_after = statistics(perturbed)
        return cls(after - before, np.sqrt(variances_before + variances_after))

    @property
    def bounds(self) -> Floats:
        return np.abs(self.changes) + CONFIDENCE * self.errors

    def is_within(self, allowed: float) -> bool:
        return bool(np.all(self.bounds <= allowed * TOLERANCE_RATIOS))

    def is_evident(self) -> bool:
        return bool(np.any(np.abs(self.changes) > EVIDENT * self.errors))


@dataclass(frozen=True)
class NoiseBound:
    used: float
    tried: float
    effect: Effect  # Of the noise that was tried.

    def in_words(self, pilots: Pilots) -> str:
        mean, spread, tail = self.effect.bounds
        scaled = ", times each variable's spread over the largest" if pilots.clone_scales else ""
        return (
            f"The clone noise is {pilots.clone_noise:g}{scaled}. With 95% confidence each, even {self.tried:g} on "
            f"every particle moves the observable's mean by less than {mean:.2g} standard deviations, its spread by "
            f"less than {math.expm1(spread):.1%}, and the probability of its furthest {TAIL:.0%} by less than "
            f"{math.expm1(tail):.0%}. Runs at three times the noise check it at the thresholds."
        )


def _cheap_trajectories(pilots: Pilots) -> float:
    """Plain paths also anchor the estimate. Small systems need that most, and can afford the most."""
    problem = pilots.problem
    seconds = (problem.traits.seconds_per_step or math.inf) * problem.trajectory_steps
    return min(PLAIN_SECONDS / seconds, MOST_PLAIN, PILOT_SHARE * pilots.job.budget.trajectories / TRIALS_AFFORDED)


def choose_noise(pilots: Pilots) -> NoiseBound | None:
    """The largest noise whose effect is bounded. A small pilot screens each one first."""
    outcomes = pilots.job.outcomes
    target = target_error(pilots.problem.spec)
    count = min(samples_needed(target), PILOT_SHARE * pilots.job.budget.trajectories / TRIALS_AFFORDED)
    plain_count = max(count, _cheap_trajectories(pilots)) - pilots.size
    plain = outcomes(pilots.survey, pilots.needed("paths with no noise", lambda: pilots.brute(plain_count)))
    to_follow = 2 * pilots.size  # For a climb and a trial.

    def perturbed(noise: float, share: float) -> Group:
        scores = Scores(pilots)
        times = scores.from_the_survey("observable").times(scores.useful_stops(pilots.survey))
        return pilots.brute(count * share, times, noise)

    for noise in ladder(pilots):
        screening = pilots.run(
            f"a few paths with {noise}", partial(perturbed, noise, SCREENING_SHARE), count + to_follow
        )
        if screening is None:
            break
        if Effect.between(plain, outcomes(screening)).is_evident():
            continue
        rest = pilots.needed(f"more paths with {noise}", partial(perturbed, noise, 1 - SCREENING_SHARE))
        effect = Effect.between(plain, outcomes(screening, rest))
        if effect.is_within(tolerance(target)):
            return NoiseBound(rounded(noise / EXAGGERATION, 2), noise, effect)
        # A plain sample that is off by chance would fail every smaller noise too.
        if not effect.is_evident() and len(plain) < AMPLE_PLAIN * count:
            more = pilots.run(f"paths with no noise, after {noise}", lambda: pilots.brute(count), 2 * count + to_follow)
            plain = plain if more is None else np.concatenate([plain, outcomes(more)])
    return None
