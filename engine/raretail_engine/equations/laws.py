"""The random draws of the language.

Each is an increasing function of one standard draw. So shifting that draw changes the law, whichever it is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from raretail_engine.equations.quantiles import bisected
from raretail_engine.equations.tree import Node, apply


@dataclass(frozen=True)
class Law:
    """`tree` takes the draw and then the arguments, and may use each of them once only. `defaults` are of the last.

    The two optional functions are used on arrays and on trees. `by_moments` gives the arguments from the mean and the
    standard deviation. `to_normal` takes a value and the arguments, and gives the draw that leads to that value.
    """

    arguments: tuple[str, ...]
    defaults: tuple[float, ...]
    tree: Callable[..., Node]
    needs: str  # What the arguments must be.
    draw: str = "normal"
    by_moments: Callable[[Any, Any], tuple[Any, ...]] | None = None
    to_normal: Callable[..., Any] | None = None


def _normal(z: Node, mean: Node, sd: Node) -> Node:
    if sd.op in ("number", "parameter") and sd.number >= 0:  # As a plain product, the model is seen to be linear.
        return apply("+", mean, apply("*", sd, z))
    return apply("+", mean, apply("scaled", z, sd))


def _exponential(z: Node) -> Node:
    return apply("negative", apply("log_normal_cdf", apply("negative", z)))


def _reciprocal(shape: Node) -> Node:
    return apply("scaled", Node("number", number=1.0), apply("/", Node("number", number=1.0), shape))


def _weibull(z: Node, shape: Node, scale: Node) -> Node:
    return apply("scaled", apply("**", _exponential(z), _reciprocal(shape)), scale)


def _negated_gumbel(z: Node) -> Node:
    return apply("log", apply("negative", apply("log_normal_cdf", z)))


def _gumbel(z: Node, location: Node, scale: Node) -> Node:
    return apply("-", location, apply("scaled", _negated_gumbel(z), scale))


def _gev(z: Node, location: Node, scale: Node, shape: Node) -> Node:
    return apply("+", location, apply("scaled", apply("shaped", apply("negative", _negated_gumbel(z)), shape), scale))


def _generalized_pareto(z: Node, location: Node, scale: Node, shape: Node) -> Node:
    return apply("+", location, apply("scaled", apply("shaped", _exponential(z), shape), scale))


def _pareto(z: Node, shape: Node, minimum: Node) -> Node:
    return apply("scaled", apply("exp", apply("*", _exponential(z), _reciprocal(shape))), minimum)


def _lognormal_by_moments(mean: Any, sd: Any) -> tuple[Any, Any]:
    variance = np.log1p((sd / mean) ** 2)
    return np.log(mean) - variance / 2, np.sqrt(variance)


def _gumbel_by_moments(mean: Any, sd: Any) -> tuple[Any, Any]:
    scale = sd * (math.sqrt(6) / math.pi)
    return mean - np.euler_gamma * scale, scale


def _beta_by_moments(mean: Any, sd: Any) -> tuple[Any, Any]:
    total = mean * (1 - mean) / sd**2 - 1
    return mean * total, (1 - mean) * total


def _weibull_by_moments(mean: Any, sd: Any) -> tuple[Any, Any]:
    """On arrays only. The spread grows with the reciprocal of the shape."""
    wanted = np.log1p((sd / mean) ** 2)
    inverse = bisected(lambda x: gammaln(1 + 2 * x) - 2 * gammaln(1 + x) < wanted, 0 * wanted, 0 * wanted + 100)
    return 1 / inverse, mean / np.exp(gammaln(1 + inverse))


# fmt: off
LAWS = {
    "normal": Law(("mean", "sd"), (0, 1), _normal, "sd >= 0", by_moments=lambda mean, sd: (mean, sd),
                  to_normal=lambda x, mean, sd: (x - mean) / sd),
    "uniform": Law(("low", "high"), (0, 1), lambda *args: apply("between", *args), "finite ends", draw="uniform",
                   by_moments=lambda mean, sd: (mean - math.sqrt(3) * sd, mean + math.sqrt(3) * sd)),
    "exponential": Law(("mean",), (1,), lambda z, mean: apply("scaled", _exponential(z), mean), "mean >= 0"),
    "lognormal": Law(("mu", "sigma"), (0, 1), lambda *args: apply("exp", _normal(*args)), "sigma >= 0",
                     by_moments=_lognormal_by_moments,
                     to_normal=lambda x, mu, sigma: (np.log(np.maximum(x, 0)) - mu) / sigma),
    "gamma": Law(("shape", "scale"), (), lambda z, shape, scale: apply("scaled", apply("gamma", z, shape), scale),
                 "shape > 0 and scale >= 0", by_moments=lambda mean, sd: ((mean / sd) ** 2, sd**2 / mean)),
    "weibull": Law(("shape", "scale"), (1,), _weibull, "shape > 0 and scale >= 0", by_moments=_weibull_by_moments),
    "gumbel": Law(("location", "scale"), (0, 1), _gumbel, "scale >= 0", by_moments=_gumbel_by_moments),
    "gev": Law(("location", "scale", "shape"), (), _gev, "scale >= 0"),
    "generalized_pareto": Law(("location", "scale", "shape"), (), _generalized_pareto, "scale >= 0"),
    "pareto": Law(("shape", "minimum"), (1,), _pareto, "shape > 0 and minimum >= 0"),
    "beta": Law(("a", "b"), (), lambda *args: apply("beta", *args), "a > 0 and b > 0", by_moments=_beta_by_moments),
    "student_t": Law(("df",), (), lambda *args: apply("student_t", *args), "df > 0"),
    "poisson": Law(("mean",), (), lambda *args: apply("poisson", *args), "mean >= 0"),
    "binomial": Law(("n", "p"), (), lambda *args: apply("binomial", *args), "a whole n >= 0, and p from 0 to 1"),
}
# fmt: on
