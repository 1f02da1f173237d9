"""Grids and their edges, lists, matrices, data and delays, against NumPy."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import raretail
from tests.exact import delay_deviation
from tests.specs import admitted, assert_agrees, fault_in, final_values, one_variable

PADDINGS = {"periodic": {"mode": "wrap"}, "no_flux": {"mode": "symmetric"}, "0.75": {"constant_values": 0.75}}
REACH = 3
NUMBERS = st.floats(-2, 2, width=32)
OFFSETS = st.integers(-REACH, REACH)


def examples(count):
    return settings(max_examples=count, deadline=None, derandomize=True, database=None)


def neighbour(values, offsets, boundary):
    padded = np.pad(values, REACH, **PADDINGS[boundary])
    return padded[tuple(slice(REACH + by, REACH + by + side) for by, side in zip(offsets, values.shape, strict=False))]


def assert_ends_as(model, expected, **spec):
    """Each site has a factor of its own, so that none can stand in for another."""
    factors = np.cos(np.arange(expected.size)).reshape(expected.shape)
    model = model | {"parameters": model.get("parameters", {}) | {"factors": factors.tolist()}}
    assert final_values(model, "sum(factors*x)", **spec)[0] == pytest.approx(np.sum(factors * expected), abs=1e-9)


@pytest.mark.slow
@examples(25)
@given(
    st.lists(st.sampled_from([1, 2, 5, 17]), min_size=1, max_size=2),
    st.sampled_from(list(PADDINGS)),
    st.tuples(OFFSETS, OFFSETS),
    st.tuples(OFFSETS, OFFSETS),
)
def test_neighbours_across_any_edge_equal_numpy(sides, boundary, near, far):
    def index(offsets):
        return ", ".join(f"{axis}{by:+}" for axis, by, _ in zip("ij", offsets, sides, strict=False))

    start = x = np.sin(np.arange(math.prod(sides))).reshape(sides)
    for _ in range(2):
        x = neighbour(x, near, boundary) - neighbour(x, far, boundary) ** 2 / 2 + x.flat[-1] + np.indices(sides)[-1]
    step = f"x[{index(near)}] - half[{index(far)}] + x[{', '.join(['-1'] * len(sides))}] + {'ij'[len(sides) - 1]}"
    model = one_variable(initial=start.tolist(), boundary=boundary, step=step) | {"let": {"half": "x^2/2"}}
    assert_ends_as(model, x, horizon=2)


@pytest.mark.slow
@examples(12)
@given(st.data(), st.sampled_from([1, 3, 20, 70]), st.sampled_from([1, 2, 9]))
def test_matrix_products_equal_numpy(data, size, inner):
    rng = np.random.default_rng(data.draw(st.integers(0, 1000)))
    a, b, c = (rng.normal(0, 1 / size, shape) for shape in ((size, size), (size, inner), (inner, size)))
    start = x = data.draw(arrays(float, size, elements=NUMBERS))
    for t in range(3):
        x = (a - np.cos(t) * b @ c) @ x + b @ np.tanh(c @ x) + x @ a + start @ x / size
    parameters = {"A": a.tolist(), "B": b.tolist(), "C": c.tolist(), "start": start.tolist()}
    step = f"(A - cos(t)*(B @ C)) @ x + B @ tanh(C @ x) + x @ A + start @ x/{size}"
    assert_ends_as(one_variable(initial="start", step=step) | {"parameters": parameters}, x, horizon=3)


@pytest.mark.slow
@examples(8)
@given(st.data(), st.lists(NUMBERS, min_size=1, max_size=40, unique=True).map(sorted))
def test_interp_equals_numpy_at_between_and_beyond_the_times(data, times):
    values = data.draw(arrays(float, len(times), elements=NUMBERS))
    places = np.concatenate([times, np.linspace(-3, 3, 41)])
    model = one_variable(initial=places.tolist(), step="interp(x, times, values)")
    model["parameters"] = {"times": times, "values": values.tolist()}
    assert_ends_as(model, np.interp(places, times, values))


@examples(10)
@given(st.integers(0, 9), st.integers(1, 4))
def test_a_lag_in_a_map_is_the_value_so_many_steps_ago(first, second):
    history = [np.array([0.3, -1, 2])] * 14
    for _ in range(12):
        history.append(np.sin(history[-1 - first]) - np.roll(history[-1 - first - second], 1) / 2)
    step = f"sin(lag(x, {first})) - lag(before, {first})/2"
    model = one_variable(initial=history[0].tolist(), step=step) | {"let": {"before": f"lag(x[i-1], {second})"}}
    assert_ends_as(model, history[-1], horizon=12)


@pytest.mark.parametrize("delay", [1, 0.83])
def test_a_delay_equation_converges_to_the_method_of_steps(delay):
    exact = sum((-1) ** k * max(3 - (k - 1) * delay, 0) ** k / math.factorial(k) for k in range(6))
    model = one_variable(initial=1, drift=f"-lag(x, {delay})")
    for dt in (0.1, 0.01):
        assert final_values(model, "x", horizon=3, dt=dt)[0] == pytest.approx(exact, abs=dt**2 / 2)


@pytest.mark.slow
def test_clones_inherit_their_past():
    model = one_variable(drift="-0.5*lag(x, 2)", noise=1)
    spec = {"model": model, "horizon": 5, "thresholds": [5], "seed": 1, "method": {"target_relative_error": 0.02}}
    truth = math.erfc(5 / delay_deviation(0, -0.5, 2, 5) / math.sqrt(2)) / 2
    assert_agrees(raretail.estimate(spec).tail.points[0], truth)


def test_a_matrix_of_noise_gives_its_covariance():
    noise = np.array([[1, 0], [0.5, 0.7], [-2, 0.3]])
    model = one_variable(size=3, noise="S") | {"parameters": {"S": noise.tolist()}}
    products = final_values(model, "x[1]*x[2]", 100_000, dt=0.25)
    assert abs(products.mean() - noise[1] @ noise[2]) < 4 * products.std() / math.sqrt(len(products)) < 0.05


def test_parameters_are_computed_from_each_other_in_any_order():
    parameters = {"rates": "2*base/tau", "base": [1, "tau^2", "8/3"], "tau": "2*pi", "n": "1 + 2"}
    model = one_variable(size="n", step="rates") | {"parameters": parameters}
    assert_ends_as(model, np.array([1, 4 * np.pi**2, 8 / 3]) / np.pi)
    catalogued = {"model": {"name": "lorenz63", "parameters": {"beta": "8/3"}}, "horizon": 1}
    assert admitted(catalogued).problem.spec.model.parameters["beta"] == 8 / 3


def with_parameters(step, size=None, **parameters):
    return one_variable(step=step, size=size) | {"parameters": parameters}


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (with_parameters("a", a="b", b="2*a"), "circular"),
        (with_parameters("a", a="2*x"), "model.let"),
        (with_parameters("a", a="normal()"), "known before the run"),
        (with_parameters("A @ x", 2, A=[[1, 2], [3]]), "equally long"),
        (with_parameters("A @ x", 3, A=[[1, 2], [3, 4]]), "cannot join 2 x 2 numbers with 3"),
        (with_parameters("A*x", 2, A=[[1, 2], [3, 4]]), "@"),
        (with_parameters("a @ x", a=2), "multiplied with *"),
        (with_parameters("interp(t, a, b)", a=[0, 2, 1], b=[1, 2, 3]), "2 is followed by 1"),
        (with_parameters("interp(t, a, b)", a=[0, 2], b=[1, 2, 3]), "2 times but 3 values"),
        (with_parameters("lag(x, -1)"), "not negative"),
        (with_parameters("lag(x, x)"), "a delay is a number"),
        (with_parameters("lag(normal(), 1)"), "no past"),
        (with_parameters("x[i]", [2, 3]), "two indices"),
        (with_parameters("x[i][j]", [2, 3]), "u[i, j]"),
        (with_parameters("x[j, i]", [3, 3]), "i plus or minus"),
        (with_parameters("x[2, 0]", [2, 3]), "0 to 1"),
        (one_variable(size=3, boundary="reflecting", step="x"), "periodic, no_flux"),
        (one_variable(boundary="no_flux", step="x"), "no edge"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(model, words):
    assert words in fault_in({"model": model, "horizon": 1, "observable": "t"}).message


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (one_variable(size=[1001, 1000], step="x"), "1,000,000 sites"),
        (with_parameters("x", a=[1.0] * 100_001), "100"),
        (with_parameters("x", a=[[1.0] * 300] * 200, b=[[1.0] * 300] * 200), "100,000 numbers"),
        (with_parameters("x", a=["1/3"] * 1001), "1,000 may be expressions"),
        (with_parameters("x", a=[[1.0]] * 40_000, b=[[1.0] * 40_000], c="a @ b"), "too large"),
        (with_parameters("(" + " + ".join(f"t^{k}*A" for k in range(1, 18)) + ") @ x", 1, A=[[1]]), "at most 16"),
        (one_variable(size=20, boundary="no_flux", step="x[i+9]"), "at most 8 sites"),
        (one_variable(size=1000, step="lag(x, 1001)"), "1,000,000"),
        (one_variable(size=2, noise="S") | {"parameters": {"S": [[1] * 201] * 2}}, "at most 200 columns"),
        (one_variable() | {"jumps": [{"rate": 1, "change": {"x": 1}}] * 501}, "500"),
    ],
)
def test_input_past_a_limit_is_refused(model, words):
    assert words in fault_in({"model": model, "horizon": 2000, "dt": 1, "observable": "t"}).message
