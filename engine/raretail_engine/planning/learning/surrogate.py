"""Routes for selection, which also serve a model whose draws cannot be seen.

The survey's states are taken to be Gaussian, and the observable is searched for design points among them. The plane
that touches the threshold at each is an observable for that route alone.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import erf, log_ndtr, logsumexp

from raretail_engine.equations.schemes.start import interpreter_at
from raretail_engine.equations.structure import is_linear_in_the_state
from raretail_engine.planning.learning.features import CONSTANT, lags
from raretail_engine.planning.learning.pilots import Pilots
from raretail_engine.planning.learning.route_scores import Planes, shares_of
from raretail_engine.samplers.routes.design_points import Floats, Search, drawn_in, lengths, unit
from raretail_engine.samplers.routes.naming import names_of, of_displacement
from raretail_engine.spec.rules import MAX_ROUTE_SCORES

RAY = 20.0  # In standard deviations. The true tail may be far heavier than a Gaussian's.
ITERATIONS = 20
DIFFERENCE = 1e-4
LEAST_VARIANCE = 1e-8  # Of a direction among the standardised states.
TOP_PARTICLES = 24  # They are starts too.
POOLED_STOPS = 16
# A route is kept up to this many times as far out as the nearest, and one standard deviation more.
FURTHEST = 1.4
SAME_DIRECTION = 0.95  # As a cosine.


@dataclass(frozen=True)
class _Gaussian:
    """States are mean + root z, in the units of the features."""

    pilots: Pilots
    names: list[str]
    mean: Floats
    root: Floats

    def outcomes(self, points: Floats) -> Floats:
        problem = self.pilots.problem
        standard = self.mean[:, None] + np.einsum("rd,dn->rn", self.root, points)
        states = np.stack([self.pilots.units.undone(name, row) for name, row in zip(self.names, standard, strict=True)])
        evaluate = interpreter_at(problem.system, problem.model.observed(problem.system, states), problem.horizon)
        values: Floats = self.pilots.job.evidence.sign * np.broadcast_to(
            evaluate(problem.observable)[0][0], points.shape[1]
        )
        return values

    def evaluate(self, points: Floats, _: NDArray[np.intp], with_gradients: bool) -> tuple[Floats, Floats]:
        values = self.outcomes(points)
        if not with_gradients:
            return values, np.empty(0)
        moved = points[:, None, :] + DIFFERENCE * np.eye(len(points))[:, :, None]
        return values, (self.outcomes(moved.reshape(len(points), -1)).reshape(points.shape) - values) / DIFFERENCE


def _surveyed(pilots: Pilots, rows: list[int]) -> tuple[Floats, Floats]:
    """States, and the observable at each: at the end, or for a first passage all through the later half."""
    history = pilots.history(pilots.survey)
    later = history[len(history) // 2 :: 1 + len(history) // (2 * POOLED_STOPS)]
    chosen = later if pilots.problem.is_first_passage else history[-1:]
    features = np.concatenate([now.features[[0, *rows]] for now in chosen], axis=1)
    return features[1:], pilots.job.evidence.sign * features[0]


def _log_crossings(pilots: Pilots, planes: Floats) -> Floats:
    """How often each plane would be crossed, by Rice's formula for a chain. A fast route has more tries."""
    history = pilots.history(pilots.survey)
    values = np.array([np.einsum("kf,fn->kn", planes, now.features) for now in history])
    spreads = values.std(axis=2) + LEAST_VARIANCE
    depths = -values.mean(axis=2) / spreads
    standard = values / spreads[:, :, None] + depths[:, :, None]
    correlations = np.clip((standard[1:] * standard[:-1]).mean(axis=2), 0, 1 - LEAST_VARIANCE)
    is_new = erf(np.maximum(depths[1:], 1) * np.sqrt((1 - correlations) / (1 + correlations) / 2))
    total: Floats = logsumexp(log_ndtr(-depths[1:]) + np.log(is_new), axis=0)
    return total


def route_planes(pilots: Pilots, level: float) -> Planes | None:
    """None unless there are several routes, and few enough to follow."""
    problem = pilots.problem
    variables = problem.traits.state
    if sum(node.rows for node in variables.values()) > len(pilots.features) or not np.isfinite(level):
        return None
    if problem.traits.has_equations and is_linear_in_the_state(problem.system.dynamics, problem.observable):
        return None
    names = [problem.system.site_of(name, site) for name, node in variables.items() for site in range(node.rows)]
    texts = [pilots.units.standard(name) for name in names]
    is_suited = not (problem.traits.is_deterministic or problem.is_survival or problem.accumulates)
    if not is_suited or not set(texts) <= set(pilots.features):
        return None
    rows = [pilots.features.index(text) for text in texts]
    states, observed = _surveyed(pilots, rows)
    mean = states.mean(axis=1)
    spread = np.where(states.std(axis=1) > 0, states.std(axis=1), 1.0)
    standard = (states - mean[:, None]) / spread[:, None]
    variances, axes = np.linalg.eigh(np.einsum("an,bn->ab", standard, standard) / standard.shape[1])
    is_kept = variances > LEAST_VARIANCE
    if not is_kept.any():
        return None
    whitening = (axes[:, is_kept] / np.sqrt(variances[is_kept])).T
    gaussian = _Gaussian(pilots, names, mean, spread[:, None] * axes[:, is_kept] * np.sqrt(variances[is_kept]))
    top = np.einsum("dr,rn->dn", whitening, standard[:, np.argsort(-observed)[:TOP_PARTICLES]])
    rays = RAY * unit(np.hstack([gaussian.root.T, -gaussian.root.T, top]))
    starts = np.arange(rays.shape[1])
    with np.errstate(all="ignore"):
        points = rays * drawn_in(gaussian.evaluate, 0 * rays, rays, level, starts)
        search = Search(gaussian.evaluate, points, level, 0 * starts)
        points = search.points[:, search.run(ITERATIONS)]
        points = points[:, lengths(points) <= FURTHEST * lengths(points).min(initial=np.inf) + 1]
    cosines = np.einsum("dm,dn->mn", unit(points), unit(points))
    points = points[:, ~np.tril(cosines > SAME_DIRECTION, -1).any(axis=1) & (lengths(points) > 0)]
    if not 1 < points.shape[1] <= MAX_ROUTE_SCORES:
        return None

    # Each plane is 0 at its design point, and falls by 1 for each standard deviation back from it.
    slopes = np.einsum("dk,dr->kr", unit(points), whitening) / spread
    coefficients = np.zeros((points.shape[1], len(pilots.features)))
    coefficients[:, rows] = slopes
    coefficients[:, pilots.features.index(CONSTANT)] = -(slopes * mean).sum(axis=1) - lengths(points)
    first_row = min(node.index for node in variables.values())
    moved = np.pad(np.einsum("rd,dk->kr", gaussian.root, points), ((0, 0), (first_row, 0)))
    by_row = np.pad(slopes, ((0, 0), (first_row, 0)))
    signatures = [of_displacement(problem, *pair) for pair in zip(moved, by_row, strict=True)]
    foreseen = shares_of(_log_crossings(pilots, coefficients) if problem.is_extreme else log_ndtr(-lengths(points)))
    past = [pilots.features.index(text) for text in lags(problem, pilots.units) if text in pilots.features]
    return Planes(coefficients, names_of(signatures), foreseen, rows + past, pilots.features.index(CONSTANT))
