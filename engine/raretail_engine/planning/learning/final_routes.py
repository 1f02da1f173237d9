"""The design for a final value that has several routes.

One committor cannot be learned over the largest of their scores, since a step moves a fast route's score far more than
a slow one's. But the scores are normal quantiles, so the committor is known.
"""

from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, logsumexp

from raretail_engine.planning.learning.committor import GRID_POINTS, LogCommittor
from raretail_engine.planning.learning.design import NOISY_SPREAD, ROUTE_CEILING, Design
from raretail_engine.planning.learning.regression import Score
from raretail_engine.planning.learning.route_scores import Forecasts, learn_forecasts, shares_of


class FinalRoutes(Design):
    tempering = 0.9  # The scores allow for most of what tempering is for.

    @cached_property
    def _forecasts(self) -> Forecasts:
        assert self.planes
        return learn_forecasts(self._transitions, self.planes)

    @cached_property
    def scores(self) -> list[Score]:
        return self._forecasts.scores()

    @cached_property
    def committors(self) -> list[LogCommittor]:
        grids = (np.linspace(*self._scores_that_matter(stop), GRID_POINTS) for stop in range(len(self.scores)))
        return [LogCommittor(grid, log_ndtr(grid)) for grid in grids]

    @property
    def log_probability(self) -> float:
        return float(logsumexp(self._forecasts.log_probabilities(self.history[0])))

    @property
    def foreseen(self) -> list[float]:
        return shares_of(self._forecasts.log_probabilities(self.history[0]))

    def worthwhile_stops(self, to_spare: float = 1.0) -> list[int]:
        return self._forecasts.stops_after(NOISY_SPREAD / to_spare, self.history[0]) or [len(self.scores) - 1]

    def _scores_that_matter(self, stop: int) -> tuple[float, float]:
        now = self.history[stop]
        usual = np.average(self.scores[stop].of(now), weights=np.exp(now.log_weight - now.log_weight.max()))
        return min(float(usual), 0.0), ROUTE_CEILING
