"""Sums of features that are fitted to a pilot's states. Rows are states, and columns features."""

import numpy as np

from raretail_engine.planning.learning.regression import DISTANCE_RIDGE, ROUNDING, Floats

RIDGE = 1e-7  # Only so that features which repeat each other can be solved for.
DIGITS = 12
SHRINKAGE = 0.01  # On the correlations.
STEPS = 15
STEP_LENGTH = 0.5
LARGEST_SURPRISE = 3.5  # In depth. One lucky path must not decide the fit.


def varying(features: Floats) -> Floats:
    """Each one's spread, or infinity where it has none."""
    spread = features.std(axis=0)
    return np.where(spread > ROUNDING * np.abs(features).max(axis=0), spread, np.inf)


def _standard(features: Floats) -> Floats:
    standard: Floats = (features - features.mean(axis=0)) / varying(features)
    return standard


def _correlations(standard: Floats, ridge: float) -> Floats:
    """Without BLAS, whose sums depend on its threads."""
    product: Floats = np.einsum("nf,ng->fg", standard, standard) / len(standard)
    return product + ridge * np.eye(standard.shape[1])


def _coefficients(features: Floats, slopes: Floats) -> list[float]:
    """A constant term would change no order, and is left out."""
    return [float(f"{slope:.{DIGITS}g}") for slope in slopes / varying(features)]


def log_mean_exp(features: Floats, depths: Floats) -> list[float]:
    """The sum whose exponential is the mean of exp(depth): a gamma regression with a log link, by Fisher's scoring.

    A least-squares fit of the depths would all but ignore a state from which few paths, but some, go all the way.
    Beyond either end of the depths the sum is left free, or its powers would bend to make hills that lead nowhere.
    """
    standard = _standard(features)
    inverse = np.linalg.inv(_correlations(standard, SHRINKAGE)) / len(depths)
    is_deepest = depths == depths.max()
    is_shallow = depths < 1
    slopes = np.einsum("fg,g->f", inverse, np.einsum("nf,n->f", standard, depths))
    constant = depths.mean()
    for _ in range(STEPS):
        fitted = np.einsum("nf,f->n", standard, slopes) + constant
        residuals = np.exp(np.minimum(depths - fitted, LARGEST_SURPRISE)) - 1
        residuals[(is_deepest & (fitted > depths)) | (is_shallow & (fitted < 0))] = 0
        slopes += STEP_LENGTH * np.einsum("fg,g->f", inverse, np.einsum("nf,n->f", standard, residuals))
        constant += STEP_LENGTH * residuals.mean()
    return _coefficients(features, slopes)


def distance_from_the_usual(features: Floats, plain: int) -> list[float]:
    """Mahalanobis's, squared, over the plain features; as nearly as a sum of all the features can give it.

    The first is the observable, and is left out if the state's own variables can stand in for it.
    """
    has_others = np.isfinite(varying(features[:, 1:plain])).any()
    standard = _standard(features[:, int(has_others) : plain])
    inverse = np.linalg.inv(_correlations(standard, DISTANCE_RIDGE))
    distance = np.einsum("nf,fg,ng->n", standard, inverse, standard)
    whole = _standard(features)
    slopes = np.linalg.solve(_correlations(whole, RIDGE), np.einsum("nf,n->f", whole, distance) / len(distance))
    return _coefficients(features, slopes)
