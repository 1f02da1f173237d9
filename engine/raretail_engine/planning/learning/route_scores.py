"""A score for each route, from a pilot's particles: how many standard errors its forecast lies past the threshold."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, softmax

from raretail_engine.estimates.traces import Generation
from raretail_engine.planning.learning.regression import RIDGE, ROUNDING, Floats, Score, Transition

LEAST_VARIANCE = 1e-3  # Of a plane's own. A route whose outcome is already known must not dwarf the others.
LEAST_SHARE = 1e-8


class Planes(NamedTuple):
    """For each route, a sum of features that is 0 on the threshold. It takes only the state's `rows` and `constant`."""

    coefficients: Floats
    names: list[str]
    foreseen: list[float]  # Shares of the probability.
    rows: list[int]
    constant: int


def shares_of(log_probabilities: Floats) -> list[float]:
    shares: list[float] = np.maximum(softmax(np.nan_to_num(log_probabilities, nan=-np.inf)), LEAST_SHARE).tolist()
    return shares


class Forecasts(NamedTuple):
    """Of each route's plane at the horizon, by stop and route. `variances` are of what is still to come."""

    coefficients: Floats
    variances: Floats

    def quantiles(self, stop: int, now: Generation) -> Floats:
        """Of each route's committor, for each particle."""
        forecast = np.einsum("kf,fn->kn", self.coefficients[stop], now.features)
        quantiles: Floats = forecast / np.sqrt(self.variances[stop])[:, None]
        return quantiles

    def log_probabilities(self, start: Generation) -> Floats:
        total: Floats = logsumexp(log_ndtr(self.quantiles(0, start)), axis=1) - np.log(len(start.outcome))
        return total

    def scores(self) -> list[Score]:
        """Particles are best shared out by the root mean square of their next committor, not by its mean.

        For a quantile z, with a share r of the variance to be decided by the next stop, that goes as the committor at
        z / sqrt(1 + r). So a route that few draws decide gets more particles than its probability alone would bring.
        """
        decided = self.variances - np.vstack([self.variances[1:], np.full(self.variances.shape[1], LEAST_VARIANCE)])
        return list(map(Score, self.coefficients / np.sqrt(self.variances + decided)[:, :, None]))

    def stops_after(self, spread: float, start: Generation) -> list[int]:
        """Those by which some route's log committor has gained that variance since the last."""
        squared_depths = np.square(self.quantiles(0, start)).mean(axis=1)
        gained = squared_depths * (1 - self.variances / self.variances[0])
        stops = [0]
        for stop in range(1, len(gained)):
            if (gained[stop] - gained[stops[-1]]).max() > spread:
                stops.append(stop)
        return stops[1:]


def learn_forecasts(steps: list[Transition], planes: Planes) -> Forecasts:
    """Back from the horizon, each forecast is the regression of the next one on the state."""
    forecasts = [planes.coefficients]
    variances = [np.full(len(planes.names), LEAST_VARIANCE)]
    for now, later in reversed(steps):
        targets = np.einsum("kf,fn->kn", forecasts[-1], later.features)
        states = now.features[planes.rows][:, later.parent]
        mean = states.mean(axis=1)
        scale = np.where(states.std(axis=1) > ROUNDING * np.abs(mean), states.std(axis=1), np.inf)
        standard = (states - mean[:, None]) / scale[:, None]
        centred = targets - targets.mean(axis=1, keepdims=True)
        gram = np.einsum("fn,gn->fg", standard, standard) + RIDGE * states.shape[1] * np.eye(len(states))
        slopes = np.linalg.solve(gram, np.einsum("fn,kn->fk", standard, centred))
        variances.append(variances[-1] + (centred - np.einsum("fk,fn->kn", slopes, standard)).var(axis=1))
        forecast = np.zeros_like(planes.coefficients)
        forecast[:, planes.rows] = slopes.T / scale
        forecast[:, planes.constant] = targets.mean(axis=1) - (forecast[:, planes.rows] * mean).sum(axis=1)
        forecasts.append(forecast)
    return Forecasts(np.array(forecasts[:0:-1]), np.array(variances[:0:-1]))
