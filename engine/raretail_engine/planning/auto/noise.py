"""Chooses the clone noise of a deterministic model.

Pilots perturb every particle at every selection, which is harsher than the real runs, where only extra copies
are. A noise is accepted only when confidence bounds on its effect lie within tolerances: failing to detect an
effect is not enough.
"""

import math
from dataclasses import dataclass

import numpy as np

from raretail_engine.planning.auto.learning import Floats, Generation
from raretail_engine.planning.auto.pilots import PILOT_SHARE, SURVEY, Pilots
from raretail_engine.problem import Problem

CONFIDENCE = 1.645  # Two one-sided tests at 5%.
TAIL = 0.02
# Beside a tolerance on the mean in standard deviations, those on the spread and on the tail, as ratios to it.
SPREAD_TOLERANCE = 0.8
TAIL_TOLERANCE = 6.0
LARGEST_SHARE = 0.16
RUNGS = 8
SCREENING_SHARE = 1 / 8
# Rare paths feel a noise more than the likely ones that pilots see, so pilots try this many times the noise to be used.
EXAGGERATION = 1.6


def tolerance(target_error: float) -> float:
    return min(target_error, 0.1) / 2


def samples_needed(target_error: float) -> int:
    """For each side, so that a noise with no effect passes about four times in five."""
    return math.ceil((6.0 / tolerance(target_error)) ** 2)


def ladder(problem: Problem, features: list[str], last: Generation) -> list[float]:
    """Halvings from a sixth of the spread of the variable that spreads least, then far smaller ones."""
    spreads = []
    for name, node in problem.system.variables.items():
        sites = [
            k
            for k, feature in enumerate(features)
            if feature == name or (feature.startswith(f"{name}[") and "*" not in feature)
        ]
        if (square := f"mean({name}*{name}[i+0])") in features and not sites:
            mean, mean_square = (
                last.features[features.index(key)].mean(dtype=float) for key in (f"mean({name})", square)
            )
            spreads.append(math.sqrt(max(mean_square - mean**2, 0.0)))
        elif sites and (node.size or not problem.source.python):
            spreads += last.features[sites].std(axis=1, dtype=float).tolist()
    top = LARGEST_SHARE * min((spread for spread in spreads if spread > 0), default=1.0)
    return [float(f"{top * share:.2g}") for share in (*(0.5**k for k in range(RUNGS)), 1e-3, 1e-5, 1e-8)]


@dataclass(frozen=True)
class Effect:
    """Of a noise on the outcome's mean (in standard deviations), log spread, and log tail; with standard errors."""

    changes: Floats
    errors: Floats

    @classmethod
    def between(cls, plain: Floats, perturbed: Floats) -> "Effect":
        if not len(perturbed):  # It blew up.
            return cls(np.full(3, np.inf), np.zeros(3))
        centre = plain.mean()
        spread = plain.std() or 1.0
        level = np.quantile(plain, 1 - TAIL)
        changes = np.zeros(3)
        variances = np.zeros(3)
        for side, sample in ((-1, plain), (1, perturbed)):
            scaled = (sample - centre) / spread
            squares = np.square(scaled - scaled.mean()) + 1e-12
            beyond = np.count_nonzero(sample >= level) + 0.5
            changes += side * np.array([scaled.mean(), math.log(squares.mean()) / 2, math.log(beyond / len(sample))])
            variances += np.array([scaled.var(), squares.var() / squares.mean() ** 2 / 4, len(sample) / beyond]) / len(
                sample
            )
        return cls(changes, np.sqrt(variances))

    @property
    def bounds(self) -> Floats:
        return np.abs(self.changes) + CONFIDENCE * self.errors

    def is_within(self, allowed: float) -> bool:
        return bool(np.all(self.bounds <= allowed * np.array([1, SPREAD_TOLERANCE, TAIL_TOLERANCE])))

    def is_evident(self) -> bool:
        return bool(np.any(np.abs(self.changes) > 2.5 * self.errors))

    def statement(self, used: float, tried: float) -> str:
        mean, spread, tail = self.bounds
        return (
            f"The clone noise is {used:g}. With 95% confidence each, even {tried:g} on every particle "
            "moves the observable's mean by "
            f"less than {mean:.2g} standard deviations, its spread by less than {math.expm1(spread):.1%}, and the "
            f"probability of its furthest {TAIL:.0%} by less than {math.expm1(tail):.0%}. "
            "Deeper thresholds rest on that bound."
        )


def choose_noise(pilots: Pilots) -> tuple[float, str] | None:
    """The largest noise whose effect is bounded, and that bound in words. A small pilot screens each one first."""
    target = pilots.evidence.plan.notes["pilot_target"]
    count = min(samples_needed(target), PILOT_SHARE * pilots.trajectories / 5)
    plain = pilots.outcomes(SURVEY, pilots.run(lambda: pilots.brute(count - pilots.size)))

    def trial(noise: float, share: float) -> int:
        def times() -> list[float]:
            return pilots.design(SURVEY, pilots.frontier(SURVEY), "observable").times(pilots.useful_stops(SURVEY))

        return pilots.run(lambda: pilots.brute(count * share, times(), noise))

    for noise in ladder(pilots.problem, pilots.features, pilots.history(SURVEY)[-1]):
        if not pilots.can_afford(count + 2 * pilots.size):
            break
        screening = trial(noise, SCREENING_SHARE)
        if not Effect.between(plain, pilots.outcomes(screening)).is_evident():
            effect = Effect.between(plain, pilots.outcomes(screening, trial(noise, 1 - SCREENING_SHARE)))
            if effect.is_within(tolerance(target)):
                return (used := float(f"{noise / EXAGGERATION:.2g}")), effect.statement(used, noise)
    return None
