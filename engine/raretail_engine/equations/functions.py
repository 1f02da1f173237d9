"""The words of the expression language. A function is one entry of `FUNCTIONS`, and needs nothing else.

An entry has its name, its number of arguments, and three forms:

- `vector(x, ...)` writes machine code for a vector of particles, with the arithmetic of `kernels.vector.Value` and the
  elementary functions of `kernels.maths`.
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

from raretail_engine.equations.kernels import maths
from raretail_engine.equations.kernels.vector import Value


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
    Function("floor", 1, vector=lambda x: x.intrinsic("floor"), numpy=np.floor, derivative=piecewise_constant,
             takes_float32=True),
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
    _comparison("<", np.less),
    _comparison("<=", np.less_equal),
    _comparison(">", np.greater),
    _comparison(">=", np.greater_equal),
    _comparison("==", np.equal),
    _comparison("!=", np.not_equal),
)
REDUCTIONS = {entry.name: entry for entry in (
    Reduction("sum", neutral=0.0, combine=operator.add, numpy=np.sum, derivative=lambda y, x: np.ones_like(x)),
    Reduction("mean", neutral=0.0, combine=operator.add, numpy=np.mean,
              derivative=lambda y, x: np.ones_like(x) / len(x), is_average=True),
    Reduction("min", neutral=math.inf, combine=maths.minimum, numpy=np.min, derivative=_shared_among_ties),
    Reduction("max", neutral=-math.inf, combine=maths.maximum, numpy=np.max, derivative=_shared_among_ties),
)}
# fmt: on
OPERATIONS = FUNCTIONS | OPERATORS
DRAW_COSTS = {"normal": 80, "uniform": 40}
# What to write in place of a function that the language lacks. A name in FUNCTIONS never gets this far.
WORKAROUNDS = {"ln": "log(x)", "pow": "x**y", "tan": "sin(x)/cos(x)", "sign": "where(x > 0, 1, -1)", "if": "where"}


def cost_of(op: str) -> int:
    return OPERATIONS[op].cost if op in OPERATIONS else DRAW_COSTS.get(op, 1)
