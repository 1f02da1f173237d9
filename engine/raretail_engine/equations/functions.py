"""The words of the expression language. A function is one entry of `FUNCTIONS`, and needs nothing else.

An entry has its name, its number of arguments, and three forms:

- `vector(x, ...)` writes machine code for a vector of particles, with the arithmetic of `vectors.values.Value` and the
  functions of `vectors.maths` and `vectors.special`.
- `numpy(x, ...)` is the same on arrays. It folds constants, and serves planning.
- `derivative(y, x, ...)` gives a tuple with the derivative by each argument, where y is the function's value. It is
  used on arrays and on trees, so it may call only NumPy functions that are themselves entries here.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.special

from raretail_engine.equations import quantiles
from raretail_engine.equations.vectors import maths, special
from raretail_engine.equations.vectors import quantiles as vector_quantiles
from raretail_engine.equations.vectors.values import Value

DIFFERENCE = 1e-5
ERF_SLOPE = 2 / math.sqrt(math.pi)


@dataclass(frozen=True)
class Function:
    """An operation on one number, or on each site of a ring."""

    name: str
    arguments: int
    _: KW_ONLY
    vector: Callable[..., Value]
    numpy: Callable[..., Any]
    derivative: Callable[..., tuple[Any, ...]]
    cost: int = 1  # In additions, for the guess at a job's time.
    takes_float32: bool = False  # Otherwise `vector` is given float64 whatever the state's precision, as `maths` needs.
    is_smoothed: bool = False  # It is a staircase, and `derivative` is that of a curve through its steps.


@dataclass(frozen=True)
class Reduction:
    """Many sites to one number. `derivative(y, x)` is that by each site, and NumPy has the sites on axis 0."""

    name: str
    _: KW_ONLY
    neutral: float
    combine: Callable[[Value, Value], Value]
    numpy: Callable[..., Any]
    derivative: Callable[[Any, Any], Any]
    is_average: bool = False


def piecewise_constant(_: Any, *arguments: Any) -> tuple[int, ...]:
    return (0,) * len(arguments)


def _is_true(x: Value) -> Value:
    return x.test("!=", 0)


def _shared_among_ties(y: Any, x: Any) -> Any:
    return (x == y) / (x == y).sum(axis=0)


def _comparison(relation: str, numpy: Callable[..., Any]) -> Function:
    def vector(a: Value, b: Value) -> Value:
        return a.test(relation, b)

    return Function(relation, 2, vector=vector, numpy=numpy, derivative=piecewise_constant, takes_float32=True)


def _rounding(name: str, intrinsic: str, numpy: Callable[..., Any]) -> Function:
    def vector(x: Value) -> Value:
        return x.intrinsic(intrinsic)

    return Function(name, 1, vector=vector, numpy=numpy, derivative=piecewise_constant, takes_float32=True)


def _exprel_slope(y: Any, x: Any) -> tuple[Any]:
    is_small = 1.0 * (np.abs(x) < DIFFERENCE)
    return (is_small * 0.5 + (1 - is_small) * (np.exp(x) - y) / (x + is_small),)


def _traceable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like NumPy's own functions, it lets a tree among its arguments take over."""

    def call(*arguments: Any) -> Any:
        tree = next((argument for argument in arguments if hasattr(argument, "node")), None)
        return function(*arguments) if tree is None else tree.__array_ufunc__(call, "__call__", *arguments)

    return call


def _continuous_law(name: str, arguments: int, vector: Callable[..., Value], numpy: Callable[..., Any]) -> Function:
    """Of a normal draw and positive parameters. Its derivatives are differences."""
    quantile = _traceable(numpy)

    def derivative(_: Any, z: Any, *parameters: Any) -> tuple[Any, ...]:
        def scaled(place: int, factor: float) -> Any:
            return quantile(z, *(each * factor if k == place else each for k, each in enumerate(parameters)))

        by_draw = (quantile(z + DIFFERENCE, *parameters) - quantile(z - DIFFERENCE, *parameters)) / (2 * DIFFERENCE)
        rises = (scaled(k, 1 + DIFFERENCE) - scaled(k, 1 - DIFFERENCE) for k in range(len(parameters)))
        return by_draw, *(rise / (2 * DIFFERENCE * each) for rise, each in zip(rises, parameters, strict=True))

    return Function(name, arguments, vector=vector, numpy=quantile, derivative=derivative, cost=4000)


def _truncated_slopes(y: Any, z: Any, low: Any, high: Any) -> tuple[Any, Any, Any]:
    """Densities are taken as ratios to that at y, which do not underflow."""
    log_cdf = scipy.special.log_ndtr
    side = 1.0 - 2.0 * (low + high > 0)
    near, far = log_cdf(np.maximum(side * low, side * high)), log_cdf(np.minimum(side * low, side * high))
    log_mass = near + np.log1p(-np.exp(far - near))
    parts = (z, log_mass), (low, log_cdf(-z)), (high, log_cdf(z))
    by_draw, by_low, by_high = (np.exp(log_share + (y - x) * (y + x) / 2) for x, log_share in parts)
    return by_draw, by_low, by_high


def _shaped_slopes(_: Any, x: Any, shape: Any) -> tuple[Any, Any]:
    return np.exp(shape * x), x * x * _exprel_slope(scipy.special.exprel(shape * x), shape * x)[0]


def _by_name(*entries: Function) -> dict[str, Function]:
    return {entry.name: entry for entry in entries}


# fmt: off
FUNCTIONS = _by_name(
    Function("exp", 1, vector=maths.exp, numpy=np.exp, derivative=lambda y, x: (y,), cost=30),
    Function("log", 1, vector=maths.log, numpy=np.log, derivative=lambda y, x: (1 / x,), cost=40),
    Function("sin", 1, vector=maths.sin, numpy=np.sin, derivative=lambda y, x: (np.cos(x),), cost=50),
    Function("cos", 1, vector=maths.cos, numpy=np.cos, derivative=lambda y, x: (-np.sin(x),), cost=50),
    Function("tanh", 1, vector=maths.tanh, numpy=np.tanh, derivative=lambda y, x: (1 - y * y,), cost=50),
    Function("sqrt", 1, vector=lambda x: x.intrinsic("sqrt"), numpy=np.sqrt, derivative=lambda y, x: (0.5 / y,),
             cost=12, takes_float32=True),
    Function("abs", 1, vector=lambda x: x.intrinsic("fabs"), numpy=np.abs, takes_float32=True,
             derivative=lambda y, x: (1.0 * (x > 0) - (x < 0),)),
    Function("expm1", 1, vector=special.expm1, numpy=np.expm1, derivative=lambda y, x: (np.exp(x),), cost=30),
    Function("exprel", 1, vector=special.exprel, numpy=scipy.special.exprel, derivative=_exprel_slope, cost=40),
    Function("log1p", 1, vector=special.log1p, numpy=np.log1p, derivative=lambda y, x: (1 / (1 + x),), cost=50),
    Function("log10", 1, vector=special.log10, numpy=np.log10, derivative=lambda y, x: (1 / math.log(10) / x,),
             cost=50),
    Function("log2", 1, vector=special.log2, numpy=np.log2, derivative=lambda y, x: (1 / math.log(2) / x,), cost=50),
    Function("cbrt", 1, vector=special.cbrt, numpy=np.cbrt, derivative=lambda y, x: (1 / (3 * y * y),), cost=90),
    Function("hypot", 2, vector=special.hypot, numpy=np.hypot, derivative=lambda y, a, b: (a / y, b / y), cost=25),
    Function("tan", 1, vector=lambda x: maths.sin(x) / maths.cos(x), numpy=np.tan,
             derivative=lambda y, x: (1 + y * y,), cost=70),
    Function("asin", 1, vector=special.asin, numpy=np.arcsin, derivative=lambda y, x: (1 / np.sqrt(1 - x * x),),
             cost=80),
    Function("acos", 1, vector=special.acos, numpy=np.arccos, derivative=lambda y, x: (-1 / np.sqrt(1 - x * x),),
             cost=80),
    Function("atan", 1, vector=special.atan, numpy=np.arctan, derivative=lambda y, x: (1 / (1 + x * x),), cost=70),
    Function("atan2", 2, vector=special.atan2, numpy=np.arctan2, cost=70,
             derivative=lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b))),
    Function("sinh", 1, vector=special.sinh, numpy=np.sinh, derivative=lambda y, x: (np.cosh(x),), cost=45),
    Function("cosh", 1, vector=special.cosh, numpy=np.cosh, derivative=lambda y, x: (np.sinh(x),), cost=45),
    Function("asinh", 1, vector=special.asinh, numpy=np.arcsinh, derivative=lambda y, x: (1 / np.cosh(y),), cost=80),
    Function("acosh", 1, vector=special.acosh, numpy=np.arccosh, derivative=lambda y, x: (1 / np.sinh(y),), cost=70),
    Function("atanh", 1, vector=special.atanh, numpy=np.arctanh, derivative=lambda y, x: (1 / (1 - x * x),), cost=60),
    Function("erf", 1, vector=special.erf, numpy=scipy.special.erf, cost=130,
             derivative=lambda y, x: (ERF_SLOPE * np.exp(-x * x),)),
    Function("erfc", 1, vector=special.erfc, numpy=scipy.special.erfc, cost=130,
             derivative=lambda y, x: (-ERF_SLOPE * np.exp(-x * x),)),
    Function("normal_cdf", 1, vector=special.normal_cdf, numpy=scipy.special.ndtr, cost=100,
             derivative=lambda y, x: (np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi),)),
    _rounding("floor", "floor", np.floor),
    _rounding("ceil", "ceil", np.ceil),
    _rounding("round", "rint", np.rint),
    _rounding("trunc", "trunc", np.trunc),
    Function("sign", 1, vector=special.sign, numpy=np.sign, derivative=piecewise_constant, takes_float32=True),
    Function("heaviside", 2, vector=special.heaviside, numpy=np.heaviside, derivative=lambda y, x, _: (0, x == 0),
             takes_float32=True),
    Function("mod", 2, vector=special.mod, numpy=np.mod, derivative=lambda y, a, b: (1, -np.floor(a / b)), cost=15),
    Function("minimum", 2, vector=maths.minimum, numpy=np.minimum, derivative=lambda y, a, b: (a <= b, a > b),
             takes_float32=True),
    Function("maximum", 2, vector=maths.maximum, numpy=np.maximum, derivative=lambda y, a, b: (a >= b, a < b),
             takes_float32=True),
    Function("where", 3, vector=lambda test, a, b: _is_true(test).choose(a, b), numpy=np.where,
             derivative=lambda y, test, a, b: (0, test != 0, test == 0), takes_float32=True),
)
OPERATORS = _by_name(
    Function("+", 2, vector=operator.add, numpy=np.add, derivative=lambda y, a, b: (1, 1), takes_float32=True),
    Function("-", 2, vector=operator.sub, numpy=np.subtract, derivative=lambda y, a, b: (1, -1), takes_float32=True),
    Function("*", 2, vector=operator.mul, numpy=np.multiply, derivative=lambda y, a, b: (b, a), takes_float32=True),
    Function("/", 2, vector=operator.truediv, numpy=np.divide, derivative=lambda y, a, b: (1 / b, -y / b),
             cost=8, takes_float32=True),
    Function("**", 2, vector=maths.power, numpy=np.power,
             derivative=lambda y, a, b: (b * np.power(a, b - 1), y * np.log(a)), cost=5),
    Function("negative", 1, vector=operator.neg, numpy=np.negative, derivative=lambda y, x: (-1,), takes_float32=True),
    Function("and", 2, vector=lambda a, b: _is_true(a) & _is_true(b), numpy=np.logical_and,
             derivative=piecewise_constant, takes_float32=True),
    Function("or", 2, vector=lambda a, b: _is_true(a) | _is_true(b), numpy=np.logical_or,
             derivative=piecewise_constant, takes_float32=True),
    Function("not", 1, vector=lambda x: x.test("==", 0), numpy=np.logical_not,
             derivative=piecewise_constant, takes_float32=True),
    Function("delay", 2, vector=lambda x, longest: (x.test(">=", 0) & x.test("<=", longest)).choose(x, math.nan),
             numpy=lambda x, longest: np.where((x >= 0) & (x <= longest), x, np.nan),
             derivative=lambda y, x, _: (1, 0)),
    _comparison("<", np.less),
    _comparison("<=", np.less_equal),
    _comparison(">", np.greater),
    _comparison(">=", np.greater_equal),
    _comparison("==", np.equal),
    _comparison("!=", np.not_equal),
)
# What the random draws of `laws.py` are made of. The first argument is the draw; one outside its domain gives NaN.
PARTS_OF_LAWS = _by_name(
    Function("between", 3, vector=lambda u, low, high: u.times_plus(high - low, low),
             numpy=lambda u, low, high: low + u * (high - low),
             derivative=lambda y, u, low, high: (high - low, 1 - u, u)),
    Function("scaled", 2, vector=lambda x, scale: scale.test(">=", 0).choose(x * scale, math.nan),
             numpy=lambda x, scale: np.where(scale >= 0, x * scale, np.nan), derivative=lambda y, x, scale: (scale, x)),
    Function("log_normal_cdf", 1, vector=special.log_normal_cdf, numpy=scipy.special.log_ndtr, cost=200,
             derivative=lambda y, z: (np.exp(-0.5 * z * z - y) / math.sqrt(2 * math.pi),)),
    Function("shaped", 2, vector=lambda x, shape: x * special.exprel(shape * x), derivative=_shaped_slopes, cost=40,
             numpy=lambda x, shape: x * scipy.special.exprel(shape * x)),
    Function("truncated", 3, vector=vector_quantiles.truncated, numpy=quantiles.truncated, cost=3000,
             derivative=_truncated_slopes),
    _continuous_law("gamma", 2, vector_quantiles.gamma, quantiles.gamma),
    _continuous_law("beta", 3, vector_quantiles.beta, quantiles.beta),
    _continuous_law("student_t", 2, vector_quantiles.student_t, quantiles.student_t),
    Function("poisson", 2, vector=vector_quantiles.poisson, numpy=quantiles.poisson, cost=1000, is_smoothed=True,
             derivative=lambda y, z, mean: (np.sqrt((y + mean) / 2), np.sqrt((y + 0.5) / (mean + 0.5)))),
    Function("binomial", 3, vector=vector_quantiles.binomial, numpy=quantiles.binomial, cost=1000, is_smoothed=True,
             derivative=lambda y, z, n, p: (np.sqrt((y + n * p) * (1 - p) / 2), p, n)),
)
REDUCTIONS = {entry.name: entry for entry in (
    Reduction("sum", neutral=0.0, combine=operator.add, numpy=np.sum, derivative=lambda y, x: np.ones_like(x)),
    Reduction("mean", neutral=0.0, combine=operator.add, numpy=np.mean,
              derivative=lambda y, x: np.ones_like(x) / len(x), is_average=True),
    Reduction("min", neutral=math.inf, combine=maths.minimum, numpy=np.min, derivative=_shared_among_ties),
    Reduction("max", neutral=-math.inf, combine=maths.maximum, numpy=np.max, derivative=_shared_among_ties),
)}
# fmt: on
OPERATIONS = FUNCTIONS | OPERATORS | PARTS_OF_LAWS
DRAW_COSTS = {"normal": 80, "uniform": 40}


def cost_of(op: str) -> int:
    return OPERATIONS[op].cost if op in OPERATIONS else DRAW_COSTS.get(op, 1)
