"""Learns a score from a pilot's particles: at each stop, a forecast of the outcome from the whole state.

Going back from the horizon, the next stop's forecast is regressed on the present features. A step from a parent
to its child is a plain sample of the dynamics whatever the selection was, so this needs no weights.
"""

import math
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from raretail_engine.estimates.traces import Generation
from raretail_engine.models.problem import Problem
from raretail_engine.spec.job import sign_of

Floats = NDArray[np.float64]
TRACE_PRECISION = 1e-6  # Of a row's range, with some room: a trace holds deviations in float32.
ROUNDING = 1e-13  # Of float64, with some room.
RIDGE = 1e-8  # Only so that features which repeat each other can be solved for.
POOLED_STEPS = 4000  # Enough for a regression, and quick.
# By chance, k useless features explain about k units of noise. To be used they must explain this many standard
# deviations more, and this many units besides, which covers the skew of a small k.
CHANCE_DEVIATIONS = 6
CHANCE_MARGIN = 12
DISTANCE_RIDGE = 1e-3  # On the correlations, so that a direction in which states hardly vary is not infinitely far.


Transition = tuple[Generation, Generation]


def is_open(problem: Problem, outcome: Floats, level: float) -> NDArray[np.bool_]:
    """Which paths could still go either way."""
    if problem.is_first_passage:
        return outcome <= level
    return outcome > level if problem.is_survival else np.ones(len(outcome), bool)


def _taken(history: list[Generation], picks: list[NDArray[np.intp]]) -> Generation:
    pairs = list(zip(history, picks, strict=True))
    features = np.concatenate([now.features[:, pick] for now, pick in pairs], axis=1)
    outcome = np.concatenate([now.outcome[pick] for now, pick in pairs])
    return Generation(features, np.zeros(len(outcome)), outcome, np.arange(len(outcome)))


def transitions(problem: Problem, history: list[Generation], level: float) -> list[Transition]:
    """The steps to learn from at each stop.

    A pilot's crossings come in bursts, which would teach that only those times matter. So for an extreme of noisy
    equations that do not mention time, every stop learns from one sample of the steps of all times.
    """
    own = list(pairwise(history))
    if not problem.is_extreme or not problem.traits.is_autonomous or problem.traits.is_deterministic:
        return own
    stride = max(1, sum(len(later.parent) for _, later in own) // POOLED_STEPS)
    picks = [
        np.flatnonzero(is_open(problem, now.outcome, level)[later.parent])[k % stride :: stride]
        for k, (now, later) in enumerate(own)
    ]
    if not any(map(len, picks)):
        return own
    parents = [later.parent[pick] for later, pick in zip(history[1:], picks, strict=True)]
    return [(_taken(history[:-1], parents), _taken(history[1:], picks))] * len(own)


class Score(NamedTuple):
    """With the offset, a score is in the units of the outcome. With a row for each route, it is their largest sum."""

    coefficients: Floats
    offset: float = 0.0

    def of(self, generation: Generation) -> Floats:
        """einsum, unlike BLAS, sums in the same order on any number of threads."""
        score: Floats = np.einsum("...f,fn->...n", self.coefficients, generation.features)
        return score if score.ndim == 1 else score.max(axis=0)


def present_value(problem: Problem, generation: Generation) -> Floats:
    """The signed observable: for an extreme its value now, and otherwise the outcome so far."""
    return sign_of(problem.spec) * generation.features[0] if problem.is_extreme else generation.outcome


class _Regression:
    """On one sample's features, for any number of targets.

    It uses the features beyond the first `plain` only if they earn their place, since noise in a product of variables
    is amplified where the next pilot goes beyond this one.
    """

    def __init__(self, features: Floats, plain: int) -> None:
        self.plain = plain
        self.centred = features - features.mean(axis=1, keepdims=True)
        self.scale = np.sqrt(np.square(self.centred).mean(axis=1))
        self.scale[self.scale <= ROUNDING * np.abs(features).max(axis=1)] = np.inf  # It is constant.
        self.centred /= self.scale[:, None]
        ridge = RIDGE * features.shape[1] * np.eye(len(features))
        self.gram = np.einsum("fn,gn->fg", self.centred, self.centred) + ridge

    def coefficients(self, target: Floats) -> Floats:
        plain = self.plain
        target = target - target.mean()
        moments = np.einsum("fn,n->f", self.centred, target)
        small = np.zeros(len(moments))
        full = np.linalg.solve(self.gram, moments)
        small[:plain] = np.linalg.solve(self.gram[:plain, :plain], moments[:plain])
        gained = ((full - small) * moments).sum()
        extra = len(moments) - plain
        squares = np.square(target).sum()
        noise = max(squares - (full * moments).sum(), TRACE_PRECISION * squares) / len(target)
        by_chance = extra + CHANCE_DEVIATIONS * math.sqrt(2 * extra) + CHANCE_MARGIN
        coefficients: Floats = (full if gained > noise * by_chance else small) / self.scale
        return coefficients


def learn_scores(problem: Problem, steps: list[Transition], plain: int) -> list[Score]:
    """A score for each stop but the last. The first `plain` features are always used.

    In chaos the features miss much of what the state knows, so there a particle's target is what its descendants
    really came to, and a forecast stands in only for those that were killed.
    """
    scores: list[Score] = []
    realised = None
    sample = None
    for now, later in reversed(steps):
        if now is not sample:  # Pooled steps are the same at every stop.
            sample = now
            regression = _Regression(now.features[:, later.parent], plain)
        target = present_value(problem, later)
        if scores:
            forecast = scores[-1].of(later) + scores[-1].offset
            forecast = forecast if realised is None else np.where(np.isnan(realised), forecast, realised)
            extreme = np.maximum if problem.is_first_passage else np.minimum
            target = extreme(forecast, target) if problem.is_extreme else forecast
        score = Score(regression.coefficients(target))
        scores.append(score._replace(offset=float((target - score.of(now)[later.parent]).mean())))
        if problem.traits.is_deterministic:
            children = np.bincount(later.parent, minlength=len(now.outcome))
            realised = np.bincount(later.parent, target, len(children)) / np.where(children, children, np.nan)
    return scores[::-1]


def distance_score(features: list[str], scalars: list[str], history: list[Generation]) -> Floats:
    """The squared distance from the usual states, in units of their covariance: an oscillator's energy, for one.

    A first passage is often a slow climb in this, which no forecast of the mean sees.
    """
    rows = [features.index(name) for name in scalars]
    states = np.concatenate([now.features[rows] for now in history[len(history) // 2 :]], axis=1)
    mean = states.mean(axis=1)
    scale = np.where(states.std(axis=1) > 0, states.std(axis=1), np.inf)
    standard = (states - mean[:, None]) / scale[:, None]
    correlation = np.einsum("an,bn->ab", standard, standard) / states.shape[1]
    metric = np.linalg.inv(correlation + DISTANCE_RIDGE * np.eye(len(rows))) / np.outer(scale, scale)
    coefficients = np.zeros(len(features))
    coefficients[rows] = -2 * (metric * mean).sum(axis=1)
    for a, b in product(range(len(rows)), repeat=2):
        coefficients[features.index(f"{scalars[min(a, b)]}*{scalars[max(a, b)]}")] += metric[a, b]
    return coefficients
