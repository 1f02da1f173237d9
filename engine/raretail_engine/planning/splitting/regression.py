"""Sums of features that are fitted to a pilot's states. Rows are states, and columns features."""

import numpy as np

from raretail_engine.planning.tuner.learning import DISTANCE_RIDGE, ROUNDING, Floats

RIDGE = 1e-7  # Only so that features which repeat each other can be solved for.
DIGITS = 12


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


def regressed(features: Floats, target: Floats) -> list[float]:
    """The coefficients. A constant term would change no order, and is left out."""
    standard = _standard(features)
    slopes = np.linalg.solve(_correlations(standard, RIDGE), np.einsum("nf,n->f", standard, target) / len(target))
    return [float(f"{slope:.{DIGITS}g}") for slope in slopes / varying(features)]


def distance_from_the_usual(features: Floats, plain: int) -> list[float]:
    """Mahalanobis's, squared, over the plain features; as nearly as a sum of all the features can give it.

    The first is the observable, and is left out if the state's own variables can stand in for it.
    """
    has_others = np.isfinite(varying(features[:, 1:plain])).any()
    standard = _standard(features[:, int(has_others) : plain])
    inverse = np.linalg.inv(_correlations(standard, DISTANCE_RIDGE))
    return regressed(features, np.einsum("nf,fg,ng->n", standard, inverse, standard))
