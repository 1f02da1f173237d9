"""From a pilot's particles to a method: when to select, and where to put the particles."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from raretail_engine.estimates.evidence import weighted_quantiles
from raretail_engine.estimates.traces import Generation
from raretail_engine.models.problem import Problem
from raretail_engine.planning.learning.committor import LogCommittor, learn_committors
from raretail_engine.planning.learning.features import Units
from raretail_engine.planning.learning.regression import Floats, Score, Transition, is_open, learn_scores, transitions
from raretail_engine.planning.learning.route_scores import Planes
from raretail_engine.planning.learning.stratifying import noise_direction
from raretail_engine.spec.method import Genealogical
from raretail_engine.spec.rules import Learned, Profile, RouteScore, Safeguard

ScoreKind = Literal["routes", "forecast", "distance", "hint", "observable"]
NO_CEILING = 1e99
ROUTE_CEILING = 1.0  # In standard deviations past the threshold.
TIE_BREAK = 1e-3
# Following the committor fully starves unpromising particles, whose rare successes then dominate the variance.
TEMPERING = 0.8
SUDDEN_TEMPERING = 0.5
# A selection is due once the log committor has spread by this variance since the last.
NOISY_SPREAD = 0.02
DETERMINISTIC_SPREAD = 0.1
LOG_DECIDED = -1e6  # The share of what is still to come, for a path whose outcome is known.
PROFILE_POINTS = 20
PROFILE_QUANTILES = (0.002, 0.998)  # Of the scores that the event comes from...
PROFILE_MARGIN = 0.25  # ...and this share of that range to spare on each side.
PLATEAU = 0.1  # For an extreme, a profile ends where the log committor is this near its top.
LOWEST_POTENTIAL = -1e4
# Significant digits in the spec that tuning reports, and runs.
TIME_DIGITS = 14
POTENTIAL_DIGITS = 5
DIRECTION_DIGITS = 4


def rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _each_rounded(values: Floats, digits: int) -> list[float]:
    return [rounded(value, digits) for value in np.clip(values, -NO_CEILING, NO_CEILING).tolist()]


class Prospects(NamedTuple):
    """Of each particle at one stop. `share` is of what is still to come of the event."""

    score: Floats
    log_committor: Floats
    share: Floats


@dataclass(frozen=True)
class Design:
    """`history` lies beside `steps`, a pilot's stops. Without `given` coefficients, the score is learned."""

    problem: Problem
    features: list[str]
    plain_features: int
    units: Units
    steps: list[int]
    history: list[Generation]
    level: float
    kind: ScoreKind
    given: Floats | None
    planes: Planes | None  # With these, each path is labelled with its route.
    tempering: ClassVar[float] = TEMPERING

    @cached_property
    def _transitions(self) -> list[Transition]:
        return transitions(self.problem, self.history, self.level)

    @cached_property
    def scores(self) -> list[Score]:
        if self.given is None:
            return learn_scores(self.problem, self._transitions, self.plain_features)
        return [Score(self.given)] * len(self._transitions)

    @cached_property
    def committors(self) -> list[LogCommittor]:
        return learn_committors(self.problem, self._transitions, self.scores, self.level)

    @cached_property
    def _prospects(self) -> list[Prospects]:
        found = []
        for now, scoring, committor in zip(self.history, self.scores, self.committors, strict=False):
            score = scoring.of(now)
            log_committor = committor(score)
            log_share = now.log_weight + log_committor + LOG_DECIDED * ~is_open(self.problem, now.outcome, self.level)
            share = np.exp(log_share - log_share.max())
            found.append(Prospects(score, log_committor, share / share.sum()))
        return found

    @property
    def log_probability(self) -> float:
        """Of passing the level, by the learned committor. Good to an order of magnitude or so."""
        return float(self.committors[0].values.max())

    @property
    def foreseen(self) -> list[float]:
        """Each route's share of the probability."""
        return self.planes.foreseen if self.planes else []

    def worthwhile_stops(self, to_spare: float = 1.0) -> list[int]:
        """Follows each lineage from the last selection, and selects again when its committor has moved enough."""
        is_deterministic = self.problem.traits.is_deterministic
        stops = range(1, len(self.scores))
        if self.problem.is_extreme and not is_deterministic:
            return list(stops)  # A crossing can come at any time.
        due = (DETERMINISTIC_SPREAD if is_deterministic else NOISY_SPREAD) / to_spare
        chosen = []
        reference = np.zeros(len(self.history[0].outcome))
        share = np.ones(len(self.history[0].outcome))
        for stop in stops:
            parent = self.history[stop].parent
            now = self._prospects[stop]
            reference = reference[parent]
            share = share[parent] / np.bincount(parent)[parent]
            shares = share / share.sum() + now.share if share.sum() > 0 else now.share
            change = now.log_committor - reference
            if np.average((change - np.average(change, weights=shares)) ** 2, weights=shares) > due:
                chosen.append(stop)
                reference = now.log_committor
                share = now.share
        return chosen or [len(self.scores) - 1]

    def times(self, stops: list[int]) -> list[float]:
        return [rounded(self.steps[stop] * self.problem.dt, TIME_DIGITS) for stop in stops]

    def _scores_that_matter(self, stop: int) -> tuple[float, float]:
        committor = self.committors[stop]
        if self.problem.is_extreme:
            return committor.grid[0], committor.grid[np.argmax(committor.values >= committor.values.max() - PLATEAU)]
        now = self._prospects[stop]
        low, high = weighted_quantiles(now.score, now.share, PROFILE_QUANTILES)
        margin = PROFILE_MARGIN * (high - low)
        return low - margin, high + margin

    def _profile(self, stop: int) -> Profile:
        low, high = self._scores_that_matter(stop)
        potential = self.tempering * np.maximum.accumulate(
            self.committors[stop](np.linspace(low, high, PROFILE_POINTS))
        )
        potential = np.maximum(potential - potential.max(), LOWEST_POTENTIAL)
        return Profile(low=low, high=high, potential=_each_rounded(potential, POTENTIAL_DIGITS))

    def exploring(self, stops: list[int], goal: float, safeguard: Safeguard | None) -> Learned:
        """A flat histogram that climbs until the score says that the goal is reached."""
        in_units = self.kind in ("forecast", "observable") and not self.problem.is_survival
        other = ROUTE_CEILING if self.kind == "routes" else NO_CEILING
        ceilings = (min(goal - self.scores[stop].offset, NO_CEILING) if in_units else other for stop in stops)
        return self._rule(stops, [Profile(low=0, high=high, potential=[0]) for high in ceilings], 1, safeguard)

    def aiming(self, stops: list[int], flat_share: float, safeguard: Safeguard | None) -> Learned:
        return self._rule(stops, [self._profile(stop) for stop in stops], flat_share, safeguard)

    def _rule(
        self, stops: list[int], profiles: list[Profile], flat_share: float, safeguard: Safeguard | None
    ) -> Learned:
        table = np.clip([self.scores[stop].coefficients for stop in stops], -NO_CEILING, NO_CEILING)
        routes = None
        if self.planes:
            if table.ndim == 2:  # One score for all routes. The planes only say which of them leads.
                table = table[:, None] + TIE_BREAK * self.planes.coefficients
            routes = [
                RouteScore(name=name, foreseen=share, coefficients=table[:, k].tolist())
                for k, (name, share) in enumerate(zip(self.planes.names, self.foreseen, strict=True))
            ]
        return Learned(
            features=self.features,
            coefficients=(table[:, 0] if routes else table).tolist(),
            profiles=profiles,
            flat_share=flat_share,
            safeguard=safeguard,
            routes=routes,
        )

    def _mean_features(self) -> Floats:
        """At each stop, along the paths that matter."""
        pairs = zip(self.history, self._prospects, strict=False)
        return np.array([(now.features * prospects.share).sum(axis=1) for now, prospects in pairs])

    def method(self, stops: list[int], rule: Learned, clone_noise: float) -> Genealogical:
        direction = noise_direction(
            self.problem, self.features, self.units, self.scores, self.steps[:-1], self._mean_features
        )
        return Genealogical(
            weights=[rule],
            selections=self.times(stops),
            clone_noise=clone_noise,
            stratified_noise=None if direction is None else _each_rounded(direction, DIRECTION_DIGITS),
        )


class SuddenDesign(Design):
    """For a sudden event in chaos. One kick may move a score far, so unpromising particles are worth more."""

    tempering = SUDDEN_TEMPERING
