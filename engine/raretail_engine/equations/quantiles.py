"""What `vectors/quantiles.py` computes, with SciPy, for planning."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

BISECTIONS = 64


def bisected(is_before: Callable[[Any], Any], low: Any, high: Any) -> Any:
    """Where a test that holds at first stops holding."""
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        holds = is_before(middle)
        low, high = np.where(holds, middle, low), np.where(holds, high, middle)
    return high


def truncated(z: Any, low: Any, high: Any) -> Any:
    def log_tail(z: Any, low: Any, high: Any) -> Any:
        return np.logaddexp(special.log_ndtr(low) + special.log_ndtr(-z), special.log_ndtr(high) + special.log_ndtr(z))

    below, above = log_tail(z, low, high), log_tail(-z, -high, -low)
    return np.where(low < high, np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above)), np.nan)


def beta(z: Any, a: Any, b: Any) -> Any:
    tail = special.ndtr(-np.abs(z))
    return np.where(
        (a > 0) & (b > 0), np.where(z > 0, special.betainccinv(a, b, tail), special.betaincinv(a, b, tail)), np.nan
    )


def gamma(z: Any, shape: Any) -> Any:
    tail = special.ndtr(-np.abs(z))
    return np.where(
        shape > 0, np.where(z > 0, special.gammainccinv(shape, tail), special.gammaincinv(shape, tail)), np.nan
    )


def student_t(z: Any, freedom: Any) -> Any:
    beyond = 2 * special.ndtr(-np.abs(z))
    far = special.betaincinv(freedom / 2, 0.5, beyond)
    near = special.betainccinv(0.5, freedom / 2, beyond)
    return np.sign(z) * np.sqrt(freedom * near / far)


def _least_count(z: Any, most: Any, at_most: Callable[[Any], Any], above: Callable[[Any], Any]) -> Any:
    """By bisection, given the law's two tails as functions of the count."""
    tail = special.ndtr(-np.abs(z))
    high = most + np.zeros_like(tail)
    low = np.full_like(high, -1.0)
    for _ in range(BISECTIONS):
        middle = np.ceil((low + high) / 2)
        is_enough = (middle == high) | np.where(z > 0, above(middle) <= tail, at_most(middle) >= tail)
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return high


def poisson(z: Any, mean: Any) -> Any:
    most = np.ceil(mean + (np.abs(z) + 1) * np.sqrt(mean) + z * z + 1)
    return _least_count(z, most, lambda k: special.gammaincc(k + 1, mean), lambda k: special.gammainc(k + 1, mean))


def binomial(z: Any, trials: Any, p: Any) -> Any:
    most = np.where((p >= 0) & (p <= 1) & (trials >= 0) & (trials == np.floor(trials)), trials, np.nan)
    return _least_count(
        z, most, lambda k: special.betaincc(k + 1, trials - k, p), lambda k: special.betainc(k + 1, trials - k, p)
    )
