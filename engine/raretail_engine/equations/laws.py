"""The random draws of the language, with NumPy's names for their arguments.

Each is a monotone function of one standard draw. So shifting that draw changes the law, whichever it is.
"""

from collections.abc import Callable
from dataclasses import dataclass

from raretail_engine.equations.tree import Node, apply


@dataclass(frozen=True)
class Law:
    """`tree` takes the draw and then the arguments, and may use each of them once only. `defaults` are of the last."""

    arguments: tuple[str, ...]
    defaults: tuple[float, ...]
    tree: Callable[..., Node]
    needs: str  # What the arguments must be.
    draw: str = "normal"


def _normal(z: Node, mean: Node, sd: Node) -> Node:
    if sd.op in ("number", "parameter") and sd.number >= 0:  # As a plain product, the model is seen to be linear.
        return apply("+", mean, apply("*", sd, z))
    return apply("+", mean, apply("scaled", z, sd))


def _exponential(z: Node) -> Node:
    return apply("negative", apply("log_normal_cdf", apply("negative", z)))


def _weibull(z: Node, shape: Node, scale: Node) -> Node:
    exponent = apply("scaled", Node("number", number=1.0), apply("/", Node("number", number=1.0), shape))
    return apply("scaled", apply("**", _exponential(z), exponent), scale)


def _gumbel(z: Node, location: Node, scale: Node) -> Node:
    return apply("-", location, apply("scaled", apply("log", apply("negative", apply("log_normal_cdf", z))), scale))


# fmt: off
LAWS = {
    "normal": Law(("mean", "sd"), (0, 1), _normal, "sd >= 0"),
    "uniform": Law(("low", "high"), (0, 1), lambda *args: apply("between", *args), "finite ends", draw="uniform"),
    "exponential": Law(("mean",), (1,), lambda z, mean: apply("scaled", _exponential(z), mean), "mean >= 0"),
    "lognormal": Law(("mu", "sigma"), (0, 1), lambda *args: apply("exp", _normal(*args)), "sigma >= 0"),
    "gamma": Law(("shape", "scale"), (), lambda z, shape, scale: apply("scaled", apply("gamma", z, shape), scale),
                 "shape > 0 and scale >= 0"),
    "weibull": Law(("shape", "scale"), (1,), _weibull, "shape > 0 and scale >= 0"),
    "gumbel": Law(("location", "scale"), (0, 1), _gumbel, "scale >= 0"),
    "student_t": Law(("df",), (), lambda *args: apply("student_t", *args), "df > 0"),
    "poisson": Law(("mean",), (), lambda *args: apply("poisson", *args), "mean >= 0"),
    "binomial": Law(("n", "p"), (), lambda *args: apply("binomial", *args), "a whole n >= 0, and p from 0 to 1"),
}
# fmt: on
