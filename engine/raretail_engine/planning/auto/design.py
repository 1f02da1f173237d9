"""From forecasts to a method: when to select, and where to put the particles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raretail_engine.equations.interpreter import Interpreter
from raretail_engine.equations.kernels.layout import MAX_STRATIFIED_NOISES
from raretail_engine.estimates.evidence import weighted_quantiles
from raretail_engine.planning.auto.chances import Chance, is_open, learn_chances
from raretail_engine.planning.auto.features import state_as_scalars
from raretail_engine.planning.auto.learning import Floats, Generation, score_of
from raretail_engine.planning.fluctuation import Shooting
from raretail_engine.problem import Problem
from raretail_engine.spec.method import Learned, Profile

PROFILE_POINTS = 13
NO_CEILING = 1e99
OBSERVABLE_SHARE = 0.1  # In case a learned score overlooks a way to the event.
# A selection is due once the log chance has spread by this variance since the last.
NOISY_SPREAD, DETERMINISTIC_SPREAD = 0.02, 0.1


def _rounded(values: Floats, digits: int) -> list[float]:
    return [float(f"{value:.{digits}g}") for value in np.clip(values, -NO_CEILING, NO_CEILING)]


@dataclass(frozen=True)
class Design:
    """`steps` are the pilot's stops. `coefficients` and `history` lie beside them."""

    problem: Problem
    features: list[str]
    steps: list[int]
    history: list[Generation]
    coefficients: list[Floats]
    level: float
    is_learned: bool

    @cached_property
    def _scores(self) -> list[Floats]:
        return [score_of(*pair) for pair in zip(self.coefficients, self.history, strict=False)]

    @cached_property
    def _chances(self) -> list[Chance]:
        return learn_chances(self.problem, self.history, self._scores, self.level)

    @cached_property
    def _relevance(self) -> list[tuple[Floats, Floats, Floats]]:
        """At each stop: each particle's score, log chance, and share of what is still to come of the event."""
        found = []
        for now, score, chance in zip(self.history, self._scores, self._chances, strict=False):
            log_share = now.log_weight + chance(score) - 1e6 * ~is_open(self.problem, now.outcome, self.level)
            share = np.exp(log_share - log_share.max())
            found.append((score, chance(score), share / share.sum()))
        return found

    def worthwhile_stops(self) -> list[int]:
        """Follows each lineage from the last selection, and selects again when its chance has moved enough."""
        due = DETERMINISTIC_SPREAD if self.problem.is_deterministic else NOISY_SPREAD
        chosen, last = [], len(self.coefficients) - 1
        reference, share = np.zeros(len(self.history[0].outcome)), np.ones(len(self.history[0].outcome))
        for stop in range(1, last + 1):
            parent, (_, log_chance, now_share) = self.history[stop].parent, self._relevance[stop]
            siblings = np.bincount(parent)[parent]
            reference, share = reference[parent], share[parent] / siblings
            weights = share / share.sum() + now_share if share.sum() > 0 else now_share
            change = log_chance - reference
            if np.average((change - np.average(change, weights=weights)) ** 2, weights=weights) > due:
                chosen.append(stop)
                reference, share = log_chance, now_share
        return chosen or [last]

    def times(self, stops: list[int]) -> list[float]:
        return [float(f"{self.steps[stop] * self.problem.dt:.14g}") for stop in stops]

    def _profile(self, stop: int) -> Profile:
        score, _, share = self._relevance[stop]
        log_weight = self.history[stop].log_weight
        low, typical = weighted_quantiles(score, np.exp(log_weight - log_weight.max()), [0.01, 0.5])
        (high,) = weighted_quantiles(score, share, [0.998])
        high = max(high + 0.15 * (high - typical), low)
        potential = np.maximum.accumulate(self._chances[stop](np.linspace(low, high, PROFILE_POINTS)))
        return Profile(low=low, high=high, potential=_rounded(np.maximum(potential - potential.max(), -1e4), 5))

    def weight(self, stops: list[int], flat_share: float | None) -> Learned:
        """With no `flat_share`, a flat histogram with no ceiling: it climbs as far as it can."""
        open_ended = Profile(low=0, high=NO_CEILING, potential=[0])
        return Learned(
            features=self.features,
            coefficients=[_rounded(self.coefficients[stop], 10) for stop in stops],
            profiles=[self._profile(stop) if flat_share else open_ended for stop in stops],
            flat_share=flat_share or 1,
            observable_share=(OBSERVABLE_SHARE if flat_share else 3 * OBSERVABLE_SHARE) if self.is_learned else None,
        )

    def noise_direction(self) -> list[float] | None:
        """The combination of the noises that moves the score most, along the paths that matter."""
        problem, scalars = self.problem, state_as_scalars(self.problem)
        noises = 0 if problem.source.python else problem.system.dynamics.step_draws("normal")
        if noises == 1:
            return [1.0]
        if not 0 < noises <= MAX_STRATIFIED_NOISES or not scalars:
            return None
        rows, system, shooting = [self.features.index(name) for name in scalars], problem.system.fork(), Shooting(problem)
        shares = [share for _, _, share in self._relevance]
        states = np.array([(now.features[rows] * share).sum(axis=1) for now, share in zip(self.history, shares, strict=False)])
        times, draws = np.array(self.steps[:-1]) * problem.dt, np.zeros((len(states), system.dynamics.normals))
        nodes = [system.measure(feature, "method.score") for feature in self.features]
        inputs = shooting.interpreter(states, draws, times, slopes=True).inputs | {"so_far": (np.zeros((1, 1)), None)}
        interpreter = Interpreter(system.dynamics.lets, system.constants, inputs)
        with np.errstate(all="ignore"):
            slopes = shooting.stacked(interpreter, [(1, node) for node in nodes], len(times), 1)[: len(rows)]
            by_state = np.einsum("rfn,nf->rn", slopes, np.array(self.coefficients))
            by_noise = np.einsum("drn,rn->dn", shooting.step(states, draws, times, slopes=True)[len(rows) :][:noises], by_state)
            gram = np.nan_to_num(np.einsum("dn,en->de", by_noise, by_noise), posinf=0, neginf=0)
        sizes, directions = np.linalg.eigh(gram)
        helps = sizes[-1] > 0.5 * sizes.sum() > 0
        return _rounded(directions[:, -1], 4) if helps else None
