"""Selection rules: what a spec lists under `method.weights`. A rule is one class here, named in `AnyRule` below.

A rule gives each particle a potential V, and a particle's expected children are in proportion to weight * exp(V).
Any finite V is unbiased. The rule says how to get V in one of three ways:

- `scoring` alone, if V is a sum of expressions of the state. That runs as vector code.
- `potential_of`, in a `NumpyRule`, if V is anything else, such as a function of the whole population.
- `binning`, for a weighted ensemble over the score.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Annotated, Literal, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from raretail_engine.spec.fields import Count, Expression, Fraction, Label, Real, Reals, Table, optional, tagged
from raretail_engine.spec.ranks import Ranking, deepest_tilt, depth_of

MAX_FEATURES = 256
MAX_ROUTE_SCORES = 16
PASSAGE_CORRELATION = 0.8  # Without a pilot: of the observable from one selection to the next.
UNAIMED_MARGIN = 0.9  # Without a threshold, the rank weight stays this far short of the deepest tilt...
UNAIMED_DEPTH = 4.75  # ...and at a probability of 1e-6 or more.


class Profile(Table):
    """The potential at evenly spaced scores from `low` to `high`; continued in a line below, and constant above."""

    low: Real
    high: Real
    potential: Reals


class Safeguard(Table):
    """A share of the particles, spread evenly over a second sum of the features in case the score overlooks a way."""

    share: Fraction
    coefficients: Reals
    ceiling: Real | None = Field(None, description="The bins end here")
    least_log_weight: Real | None = Field(None, description="Particles lighter than this get no bin of their own")


class RouteScore(Table):
    """One way to the event: its name, and a row of coefficients for each selection."""

    name: Label
    foreseen: Fraction = Field(1.0, description="Its share of the probability, if the states were Gaussian")
    coefficients: list[Reals]


@dataclass(frozen=True)
class Scoring:
    """A particle's score is the sum of coefficients times features.

    `coefficients` is one number, or a row for each selection that came from the rule's key `key`. `features` has
    expressions by the key that they came from; without any, the method's `score` is the one feature.
    """

    coefficients: float | list[list[float]]
    key: str = ""
    features: dict[str, str] = field(default_factory=dict)
    is_learned: bool = False  # Its features may be rings, and may overflow.
    routes: list[RouteScore] = field(default_factory=list)  # With any, the score is the largest of their sums.


@dataclass(frozen=True)
class Binning:
    """`flat_share` of the particles are spread evenly over bins of the score, and the rest follow `profiles`."""

    flat_share: float
    bins: int | None = None
    profiles: list[Profile] | None = None
    safeguard: Safeguard | None = None


@dataclass(frozen=True)
class Particles:
    """The population at a selection. The arrays have one entry for each particle, and are not to be changed."""

    score: NDArray[np.float64]  # By default the method's `score`, negated for a lower tail: higher is more promising.
    log_weight: NDArray[np.float64]  # Finite, and summing to about 1, but some may be hundreds of decades lighter.
    time: float
    horizon: float
    outcome: NDArray[np.float64]  # The observable, or its mean, sum or extreme so far; negated likewise.
    goal: float | None  # The outcome by now of a path that heads straight for the rarest threshold, if there is one.
    is_first_passage: bool


class SelectionRule(Table):
    def scoring(self, sign: float) -> Scoring:
        """`sign` is -1 for a lower tail."""
        return Scoring(sign)

    def binning(self) -> Binning | None:
        return None


class NumpyRule(SelectionRule):
    @abstractmethod
    def potential_of(self, particles: Particles) -> NDArray[np.float64]:
        """V for each particle. It must be finite, also where all scores tie, as they may at time 0."""


class Exponential(SelectionRule):
    """Potential c * score."""

    kind: Literal["exponential"] = "exponential"
    c: Real

    def scoring(self, sign: float) -> Scoring:
        return Scoring(sign * self.c)


class Shift(SelectionRule):
    """Potential (sigmas / sd) * score, with the score's final standard deviation taken from a pilot."""

    kind: Literal["shift"] = "shift"
    sigmas: Real


class Schedule(SelectionRule):
    """Potential c[k] * score at selection k."""

    kind: Literal["schedule"] = "schedule"
    c: Reals

    def scoring(self, sign: float) -> Scoring:
        return Scoring([[sign * c] for c in self.c], "c")


class FluctuationPath(SelectionRule):
    """Potential p(t) . x, with p the costate of the most likely path to `target`."""

    kind: Literal["fluctuation_path"] = "fluctuation_path"
    target: Real | None = Field(None, description="Default: the rarest threshold")


class Potential(SelectionRule):
    """Any expression of the state and t as the potential."""

    kind: Literal["expression"] = "expression"
    potential: Expression

    def scoring(self, sign: float) -> Scoring:
        return Scoring(1.0, features={"potential": self.potential})


class Flat(SelectionRule):
    """Equal numbers of particles in each bin of the score."""

    kind: Literal["flat"] = "flat"
    bins: Count | None = Field(None, description="Default: one for every 30 particles, from 4 to 64")

    def binning(self) -> Binning:
        return Binning(flat_share=1.0, bins=self.bins)


class Learned(SelectionRule):
    """A score that is a sum of features, with coefficients for each selection. Automatic tuning writes these."""

    kind: Literal["learned"] = "learned"
    features: list[Expression] = Field(min_length=1, max_length=MAX_FEATURES)
    coefficients: list[Reals] = Field(description="A row for each selection; a ring feature takes one for each site")
    profiles: list[Profile] | None = Field(None, description="Left out: the score is itself the potential")
    flat_share: Fraction | None = Field(None, description="The share of particles spread evenly over a profile")
    safeguard: Safeguard | None = None
    routes: Annotated[list[RouteScore], Field(min_length=2, max_length=MAX_ROUTE_SCORES)] | None = optional(
        "In place of `coefficients`: the score is the largest of these sums"
    )

    def scoring(self, sign: float) -> Scoring:
        features = {f"features[{k}]": feature for k, feature in enumerate(self.features)}
        return Scoring(self.coefficients, "coefficients", features, is_learned=True, routes=self.routes or [])

    def binning(self) -> Binning | None:
        if not self.profiles:
            return None
        return Binning(self.flat_share or 0.0, profiles=self.profiles, safeguard=self.safeguard)


class Waypoint(Table):
    """At this time: the score's correlation with the outcome, and its value on the way to the threshold."""

    time: Real
    correlation: Annotated[Real, Field(ge=0, le=1)]
    score: Real | None = None


class Rank(NumpyRule):
    """A potential in the weighted rank of the score, which therefore needs no scale."""

    kind: Literal["rank"] = "rank"
    probability: Annotated[Real, Field(ge=1e-290, le=0.5)] | None = optional(
        "To aim at. Left out: it steers for the rarest threshold"
    )
    features: Annotated[list[Expression], Field(min_length=1, max_length=MAX_FEATURES)] | None = optional(
        "With `coefficients`, in place of the score. Automatic tuning writes these, and `course`"
    )
    coefficients: list[Reals] | None = optional("A row for each selection")
    course: Annotated[list[Waypoint], Field(min_length=1)] | None = optional("Left out: a straight way")

    def aimed_at(self, probabilities: list[float] | None) -> "Rank":
        if self.probability or not probabilities:
            return self
        return self.model_copy(update={"probability": min(*probabilities, 0.5)})

    def scoring(self, sign: float) -> Scoring:
        if not self.features:
            return Scoring(sign)
        features = {f"features[{k}]": feature for k, feature in enumerate(self.features)}
        return Scoring(self.coefficients or [], "coefficients", features, is_learned=True)

    def _bearing(self, particles: Particles, ranking: Ranking) -> tuple[float, float | None]:
        """The score's correlation with the outcome, and the normal score that the way to the threshold has now."""
        if self.course:
            here = min(self.course, key=lambda waypoint: abs(waypoint.time - particles.time))
            return here.correlation, None if here.score is None else ranking.score_of(here.score)
        correlation = math.sqrt(particles.time / particles.horizon)
        correlation = PASSAGE_CORRELATION if particles.is_first_passage else correlation
        if particles.goal is None:
            return correlation, None
        return correlation, Ranking(particles.outcome, particles.log_weight).score_of(particles.goal)

    def potential_of(self, particles: Particles) -> NDArray[np.float64]:
        """The full tilt is z times the correlation, for an event that lies z standard deviations out."""
        ranking = Ranking(particles.score, particles.log_weight)
        correlation, steered = self._bearing(particles, ranking)
        deepest = deepest_tilt(len(particles.score))
        if self.probability:
            return ranking.potential(min(depth_of(self.probability), deepest) * correlation)
        if steered is None:
            return ranking.potential(min(deepest - UNAIMED_MARGIN, UNAIMED_DEPTH) * correlation)
        return ranking.potential(min(max(steered, 0.0), deepest * correlation))


AnyRule = Exponential | Shift | Schedule | FluctuationPath | Potential | Flat | Learned | Rank
KINDS: list[str] = [rule.model_fields["kind"].default for rule in get_args(AnyRule)]
Weight = Annotated[AnyRule, *tagged("kind", KINDS)]
