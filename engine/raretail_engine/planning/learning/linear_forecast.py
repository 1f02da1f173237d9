"""What a few plain trajectories can teach: a linear forecast of the outcome, and how its certainty grows.

Twenty paths are too few for a regression at each stop. So the anomalies are taken to follow one linear map at all
times, which every interval of every path helps to fit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raretail_engine.estimates.traces import Generation
from raretail_engine.models.problem import Problem
from raretail_engine.planning.learning.regression import ROUNDING, Floats
from raretail_engine.spec.job import sign_of

RIDGE = 1e-3  # On the correlations.
ALIKE_INTERVALS = 2.0  # Those within about this factor in length share a map.


@dataclass(frozen=True)
class Forecast:
    """A row for each stop. The last row of `scores` is the outcome; each column is a path."""

    coefficients: Floats
    scores: Floats

    @cached_property
    def news(self) -> Floats:
        """The variance that each interval adds, and first that of the start."""
        news: Floats = np.diff(self.scores, axis=0, prepend=0).var(axis=1)
        return news

    @property
    def settled(self) -> Floats:
        """The share of the outcome's variance that is known by each stop."""
        settled: Floats = np.cumsum(self.news) / (self.news.sum() or 1.0)
        return settled

    @property
    def misses(self) -> float:
        return float((self.scores - self.scores[-1]).var(axis=1).sum())


def _anomalies(values: Floats) -> Floats:
    anomalies: Floats = values - values.mean(axis=-1, keepdims=True)
    return anomalies


def _regressed(targets: Floats, features: Floats) -> Floats:
    """Both are (stops, rows, paths). Gives (target rows, feature rows)."""
    centred = _anomalies(features)
    scale = np.sqrt(np.square(centred).mean(axis=(0, 2)))
    scale[scale <= ROUNDING * np.abs(features).max(axis=(0, 2))] = np.inf
    centred = centred / scale[:, None]
    gram = np.einsum("kfn,kgn->fg", centred, centred) + RIDGE * centred[:, 0].size * np.eye(len(scale))
    slopes: Floats = np.linalg.solve(gram, np.einsum("kfn,ktn->ft", centred, _anomalies(targets))).T / scale
    return slopes


def _by_interval(targets: Floats, features: Floats, stops: list[int]) -> list[Floats]:
    """For each interval, the slopes of what comes of it on the features at its beginning."""
    lengths = np.diff(stops)
    kinds = np.round(np.log(lengths / np.median(lengths)) / np.log(ALIKE_INTERVALS))
    slopes = {kind: _regressed(targets[kinds == kind], features[:-1][kinds == kind]) for kind in set(kinds)}
    return [slopes[kind] for kind in kinds]


class Learner:
    """The pilot's features are the observable, `learned - 1` more, and then others that are not used."""

    def __init__(self, problem: Problem, history: list[Generation], stops: list[int], learned: int) -> None:
        self.problem = problem
        self.stops = stops
        self.features = np.stack([now.features[:learned] for now in history])
        self.outcomes = np.stack([now.outcome for now in history])
        self.of_the_observable = sign_of(problem.spec) * np.eye(learned)[0]
        self.maps = _by_interval(self.features[1:], self.features, stops)

    def _forecast(self, coefficients: Floats, with_so_far: bool) -> Forecast:
        """The last coefficient is that of `so_far`."""
        scores = np.einsum("kf,kfn->kn", coefficients, self.features) + with_so_far * self.outcomes
        scores[-1] = self.outcomes[-1]
        of_so_far = np.full((len(scores), 1), with_so_far * sign_of(self.problem.spec))
        return Forecast(np.hstack([coefficients, of_so_far]), scores)

    def linear(self) -> Forecast:
        """Going back from the horizon: b_k = b_{k+1} A_k + c_k, where c_k forecasts what the interval adds."""
        is_final = self.problem.spec.observable.over == "final"
        gains = _by_interval(np.diff(self.outcomes, axis=0)[:, None], self.features, self.stops)
        rows = [self.of_the_observable * is_final]
        for step, gain in zip(self.maps[::-1], gains[::-1], strict=True):
            rows.append(rows[-1] @ step + gain[0] * (not is_final))
        return self._forecast(np.array(rows[::-1]), with_so_far=not is_final)

    def hinted(self, row: int) -> Forecast:
        """One feature that forecasts the outcome by itself, brought to its units."""
        targets = np.broadcast_to(self.outcomes[-1], (len(self.stops) - 1, 1, self.outcomes.shape[1]))
        coefficients = np.zeros(self.features.shape[:2])
        coefficients[:, row] = _regressed(targets, self.features[:-1, [row]]).item()
        return self._forecast(coefficients, with_so_far=False)

    def next_value(self) -> tuple[Forecast, float]:
        """For a first passage: a forecast of the observable at the next stop, and its correlation with that."""
        rows = np.array([self.of_the_observable @ step for step in [*self.maps, self.maps[-1]]])
        forecast = self._forecast(rows, with_so_far=False)
        explained = forecast.scores[:-1].var(axis=1).sum()
        return forecast, float(np.sqrt(min(explained / (self.features[1:, 0].var(axis=1).sum() or np.inf), 1.0)))
