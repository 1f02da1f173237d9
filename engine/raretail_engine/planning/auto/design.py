"""From forecasts to a method: when to select, and where to put the particles."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from raretail_engine.equations.interpreter import Interpreter
from raretail_engine.equations.kernels.layout import MAX_STRATIFIED_NOISES
from raretail_engine.estimates.evidence import weighted_quantiles
from raretail_engine.planning.auto.chances import Chance, learn_chances
from raretail_engine.planning.auto.features import state_as_scalars
from raretail_engine.planning.auto.learning import (
    Floats,
    Generation,
    Score,
    Transition,
    is_open,
    learn_scores,
    transitions,
)
from raretail_engine.planning.fluctuation import Shooting
from raretail_engine.problem import Problem
from raretail_engine.spec.method import Learned, Profile, Safeguard

ScoreKind = Literal["forecast", "distance", "hint", "observable"]
PROFILE_POINTS = 20
NO_CEILING = 1e99
# Following the chances fully starves unpromising particles, whose rare successes then dominate the variance.
TEMPERING = 0.8
# A selection is due once the log chance has spread by this variance since the last.
NOISY_SPREAD = 0.02
DETERMINISTIC_SPREAD = 0.1


def _rounded(values: Floats, digits: int) -> list[float]:
    return [float(f"{value:.{digits}g}") for value in np.clip(values, -NO_CEILING, NO_CEILING)]


@dataclass(frozen=True)
class Design:
    """`history` lies beside `steps`, a pilot's stops. Without `given` coefficients, the score is learned."""

    problem: Problem
    features: list[str]
    plain_features: int
    steps: list[int]
    history: list[Generation]
    level: float
    kind: ScoreKind
    given: Floats | None

    @cached_property
    def _transitions(self) -> list[Transition]:
        return transitions(self.problem, self.history, self.level)

    @cached_property
    def scores(self) -> list[Score]:
        if self.given is None:
            return learn_scores(self.problem, self._transitions, self.plain_features)
        return [Score(self.given)] * len(self._transitions)

    @cached_property
    def _chances(self) -> list[Chance]:
        return learn_chances(self.problem, self._transitions, self.scores, self.level)

    @cached_property
    def _relevance(self) -> list[tuple[Floats, Floats, Floats]]:
        """At each stop: each particle's score, log chance, and share of what is still to come of the event."""
        found = []
        for now, rule, chance in zip(self.history, self.scores, self._chances, strict=False):
            score = rule.of(now)
            log_share = now.log_weight + chance(score) - 1e6 * ~is_open(self.problem, now.outcome, self.level)
            share = np.exp(log_share - log_share.max())
            found.append((score, chance(score), share / share.sum()))
        return found

    @property
    def log_probability(self) -> float:
        """Of passing the level, by the learned chances. Good to an order of magnitude or so."""
        return float(self._chances[0].log_chance.max())

    def worthwhile_stops(self) -> list[int]:
        """Follows each lineage from the last selection, and selects again when its chance has moved enough."""
        due = DETERMINISTIC_SPREAD if self.problem.is_deterministic else NOISY_SPREAD
        chosen = []
        last = len(self.scores) - 1
        if (self.problem.banks or self.problem.stays) and not self.problem.is_deterministic:
            return list(range(1, last + 1))  # A crossing can come at any time.
        reference = np.zeros(len(self.history[0].outcome))
        share = np.ones(len(self.history[0].outcome))
        for stop in range(1, last + 1):
            parent = self.history[stop].parent
            (_, log_chance, now_share) = self._relevance[stop]
            siblings = np.bincount(parent)[parent]
            reference = reference[parent]
            share = share[parent] / siblings
            weights = share / share.sum() + now_share if share.sum() > 0 else now_share
            change = log_chance - reference
            if np.average((change - np.average(change, weights=weights)) ** 2, weights=weights) > due:
                chosen.append(stop)
                reference = log_chance
                share = now_share
        return chosen or [last]

    def times(self, stops: list[int]) -> list[float]:
        return [float(f"{self.steps[stop] * self.problem.dt:.14g}") for stop in stops]

    def _profile(self, stop: int) -> Profile:
        """Over the scores that matter at this stop, with room to spare."""
        chance = self._chances[stop]
        (score, _, share) = self._relevance[stop]
        if self.problem.banks or self.problem.stays:
            low, high = chance.grid[0], chance.grid[np.argmax(chance.log_chance >= chance.log_chance.max() - 0.1)]
        else:
            low, high = weighted_quantiles(score, share, [0.002, 0.998])
            low, high = low - 0.25 * (high - low), high + 0.25 * (high - low)
        potential = TEMPERING * np.maximum.accumulate(chance(np.linspace(low, high, PROFILE_POINTS)))
        return Profile(low=low, high=high, potential=_rounded(np.maximum(potential - potential.max(), -1e4), 5))

    def exploring(self, stops: list[int], goal: float, safeguard: Safeguard | None) -> Learned:
        """A flat histogram that climbs until the score says that the goal is reached."""
        in_units = self.kind in ("forecast", "observable") and not self.problem.stays
        ceilings = (min(goal - self.scores[stop].offset, NO_CEILING) if in_units else NO_CEILING for stop in stops)
        return self._weight(stops, [Profile(low=0, high=high, potential=[0]) for high in ceilings], 1, safeguard)

    def aiming(self, stops: list[int], flat_share: float, safeguard: Safeguard | None) -> Learned:
        return self._weight(stops, [self._profile(stop) for stop in stops], flat_share, safeguard)

    def _weight(
        self, stops: list[int], profiles: list[Profile], flat_share: float, safeguard: Safeguard | None
    ) -> Learned:
        return Learned(
            features=self.features,
            coefficients=[_rounded(self.scores[stop].coefficients, 10) for stop in stops],
            profiles=profiles,
            flat_share=flat_share,
            safeguard=safeguard,
        )

    def noise_direction(self) -> list[float] | None:
        """The combination of the noises that moves the score most, along the paths that matter."""
        problem = self.problem
        scalars = state_as_scalars(self.problem)
        noises = 0 if problem.source.python else problem.system.dynamics.step_draws("normal")
        if noises == 1:
            return [1.0]
        if not 0 < noises <= MAX_STRATIFIED_NOISES or not scalars:
            return None
        rows = [self.features.index(name) for name in scalars]
        system = problem.system.fork()
        shooting = Shooting(problem)
        shares = [share for _, _, share in self._relevance]
        states = np.array(
            [(now.features[rows] * share).sum(axis=1) for now, share in zip(self.history, shares, strict=False)]
        )
        times = np.array(self.steps[:-1]) * problem.dt
        draws = np.zeros((len(states), system.dynamics.normals))
        nodes = [system.measure(feature, "method.score") for feature in self.features]
        inputs = shooting.interpreter(states, draws, times, slopes=True).inputs | {"so_far": (np.zeros((1, 1)), None)}
        interpreter = Interpreter(system.dynamics.lets, system.constants, inputs)
        with np.errstate(all="ignore"):
            slopes = shooting.stacked(interpreter, [(1, node) for node in nodes], len(times), 1)[: len(rows)]
            by_state = np.einsum("rfn,nf->rn", slopes, np.array([score.coefficients for score in self.scores]))
            by_noise = np.einsum(
                "drn,rn->dn", shooting.step(states, draws, times, slopes=True)[len(rows) :][:noises], by_state
            )
            gram = np.nan_to_num(np.einsum("dn,en->de", by_noise, by_noise), posinf=0, neginf=0)
        sizes, directions = np.linalg.eigh(gram)
        helps = sizes[-1] > 0.5 * sizes.sum() > 0
        return _rounded(directions[:, -1], 4) if helps else None
