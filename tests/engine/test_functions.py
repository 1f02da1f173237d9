"""Every entry of the expression language: its three forms agree with each other. A new entry is tested as it is."""

import numpy as np
import pytest

from raretail_engine.equations.algebra import Term
from raretail_engine.equations.functions import FUNCTIONS, OPERATIONS, REDUCTIONS, Function
from raretail_engine.equations.interpreter import Interpreter
from raretail_engine.equations.tree import Node, apply
from tests.specs import final_values

# Arguments on both sides of 0 and of 1, and of each other. Those outside a function's domain are left out.
ARGUMENTS = np.array(
    [[0.3, 0.7, 1.4, 2.6, -0.4, -1.2], [1.7, 0.2, 2.3, 0.6, 0.9, -0.5], [0.8, -2.1, 0.1, 1.9, 3.3, 0.4]]
)
STEP = 1e-6
EXACTLY_DIFFERENTIATED = {name: entry for name, entry in OPERATIONS.items() if not entry.is_smoothed}


def within_the_domain(function):
    arguments = ARGUMENTS[: function.arguments]
    with np.errstate(all="ignore"):
        return arguments[:, np.isfinite(function.numpy(*arguments))]


@pytest.mark.parametrize("precision", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_the_vector_form_equals_the_numpy_form(function, precision):
    arguments = within_the_domain(function)
    state = {name: {"initial": values.tolist(), "step": name} for name, values in zip("abc", arguments, strict=False)}
    call = f"{function.name}({', '.join(state)})"
    state["y"] = {"size": arguments.shape[1], "initial": 0, "step": call}
    (ours,) = final_values({"state": state}, "sum(y*(1 + i))", precision=precision)
    terms = function.numpy(*arguments) * np.arange(1, 1 + arguments.shape[1])
    assert abs(ours - terms.sum()) < 30 * np.finfo(precision).eps * np.abs(terms).sum()


@pytest.mark.parametrize("function", EXACTLY_DIFFERENTIATED.values(), ids=EXACTLY_DIFFERENTIATED)
def test_the_derivative_equals_differences(function):
    arguments = within_the_domain(function)
    slopes = function.derivative(function.numpy(*arguments), *arguments)
    for step, slope in zip(STEP * np.eye(function.arguments)[:, :, None], slopes, strict=True):
        above, below = (function.numpy(*arguments + side * step).astype(float) for side in (1, -1))
        np.testing.assert_allclose(slope, (above - below) / (2 * STEP), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("function", OPERATIONS.values(), ids=OPERATIONS)
def test_the_derivative_can_be_written_as_a_tree(function):
    arguments = within_the_domain(function)
    leaves = [Node("state", index=row) for row in range(function.arguments)]
    trees = function.derivative(Term(apply(function.name, *leaves)), *map(Term, leaves))
    evaluate = Interpreter((), np.empty(0), {"state": (arguments, None)})
    for tree, slope in zip(trees, function.derivative(function.numpy(*arguments), *arguments), strict=True):
        np.testing.assert_allclose(evaluate(Term(tree).node)[0][0] - slope, 0, atol=1e-12)


@pytest.mark.parametrize("reduction", REDUCTIONS.values(), ids=REDUCTIONS)
def test_a_reduction_agrees_with_numpy_and_with_differences(reduction):
    ring = ARGUMENTS[0]
    value = reduction.numpy(ring)
    model = {"state": {"x": {"initial": ring.tolist(), "step": "x"}}}
    assert final_values(model, f"{reduction.name}(x)")[0] == pytest.approx(value)
    differences = [(reduction.numpy(ring + step) - value) / STEP for step in STEP * np.eye(len(ring))]
    np.testing.assert_allclose(reduction.derivative(value, ring), differences, atol=1e-8)


def test_a_function_cannot_be_entered_without_its_derivative():
    with pytest.raises(TypeError, match="derivative"):
        Function("double", 1, vector=lambda x: x * 2, numpy=lambda x: x * 2)
