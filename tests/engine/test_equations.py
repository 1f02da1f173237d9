"""The equation language, against NumPy and closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import raretail
from raretail_engine.equations.interpreter import Interpreter
from tests.exact import linear_flow
from tests.specs import admitted, fault_in, final_values, one_variable

RING = np.array([0.5, -1.25, 2.0, 0.75, -0.1])
NAMES = {"x": RING, "y": 1.5, "p": 0.7, "t": 1.0, "pi": np.pi, "i": np.arange(5.0)}
FIXED = {
    "parameters": {"p": 0.7},
    "state": {"x": {"initial": RING.tolist(), "step": "x"}, "y": {"initial": 1.5, "step": "y"}},
}
LEAVES = [
    *NAMES.items(),
    ("2", 2.0),
    ("0.25", 0.25),
    ("x[i-1]", np.roll(RING, 1)),
    ("x[i+7]", np.roll(RING, -2)),
    ("x[-1]", RING[-1]),
]
FORMS = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} / (1 + {}^2))": lambda a, b: a / (1 + b**2),
    "(abs({}) + 1)**tanh({})": lambda a, b: (abs(a) + 1) ** np.tanh(b),
    "minimum({}, {})": np.minimum,
    "maximum({}, {})": np.maximum,
    "where(x > 0 and not y < p, {}, {})": lambda a, b: np.where(RING > 0, a, b),
    "(sin({}) - cos({}))": lambda a, b: np.sin(a) - np.cos(b),
    "(exp(-abs({})) + log(1 + sqrt(1 + {}^2)))": lambda a, b: np.exp(-abs(a)) + np.log(1 + np.sqrt(1 + b**2)),
    "(sum(x * {}) + max(x - {}))": lambda a, b: np.sum(RING * a) + np.max(RING - b),
    "atan2({}, 1 + hypot({}, 1))": lambda a, b: np.arctan2(a, 1 + np.hypot(b, 1)),
    "(clip({}, -1, 2)² + np.arcsinh({}))": lambda a, b: np.clip(a, -1, 2) ** 2 + np.arcsinh(b),
    "(max({}, {}, 0.1) + x % 0.3)": lambda a, b: np.maximum(np.maximum(a, b), 0.1) + RING % 0.3,
    "(log1p(abs({})) + expm1(atan({})))": lambda a, b: np.log1p(abs(a)) + np.expm1(np.arctan(b)),
    "(mean(floor(x) * {}) + min(x + {}))": lambda a, b: np.mean(np.floor(RING) * a) + np.min(RING + b),
}


def combined(form, left, right):
    return "(" + form.format(left[0], right[0]) + ")", FORMS[form](left[1], right[1])


EXPRESSIONS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: st.builds(combined, st.sampled_from(list(FORMS)), inner, inner),
    max_leaves=10,
)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(EXPRESSIONS)
def test_compiled_expressions_equal_numpy(expression):
    text, value = expression
    expected = pytest.approx(np.sum(RING * value), rel=1e-11, abs=1e-11)
    stepped = {"z": {"size": 5, "initial": 0, "step": text}}
    assert final_values(FIXED | {"state": FIXED["state"] | stepped}, "sum(x*z)", horizon=2)[0] == expected
    problem = admitted({"model": FIXED, "horizon": 1, "observable": f"sum(x*{text})"}).problem
    inputs = {"state": (np.append(RING, 1.5)[:, None], None), "t": (np.ones((1, 1)), None)}
    assert Interpreter((), problem.system.constants, inputs)(problem.observable)[0].item() == expected


TOKENS = [
    *"xyipt+-*/^()[],.<>=!'−²λ_\0\n",
    "**",
    "1e999",
    "9",
    "0",
    " and ",
    " not ",
    "lambda",
    " if ",
    "sum(",
    "where(",
    "normal()",
    "x[i",
    "so_far",
    *("@", "%", "⁻", "j", "A", "v", "g[i-1,j]", "lag(", "interp(", "gamma(", "poisson(", "clip(", "max(", "np.", "e"),
]


def assert_valid_or_cleanly_refused(text):
    parameters = {"p": 0.7, "v": [1, 2, 3, 4, 5], "A": np.eye(5).tolist()}
    state = {"z": {"size": 5, "initial": 0, "step": "a"}, "g": {"size": [5, 5], "initial": 0, "boundary": "no_flux"}}
    model = {"parameters": parameters, "let": {"a": text}, "state": FIXED["state"] | state}
    try:
        rows = admitted({"model": model, "horizon": 1, "observable": "y"}).problem.system.dynamics.rows
    except raretail.SpecError as error:
        assert all(fault.field.startswith("model") and fault.message.isprintable() for fault in error.faults)  # noqa: PT017
    else:
        assert rows == 36


@settings(max_examples=1500, deadline=None, derandomize=True, database=None)
@given(st.text(max_size=30) | st.lists(st.sampled_from(TOKENS), max_size=12).map("".join))
def test_any_text_gives_a_valid_model_or_a_clean_error(text):
    assert_valid_or_cleanly_refused(text)


FORMS_OF_ANY_SHAPE = [
    *(f"({{}} {sign} {{}})" for sign in ("+", "*", "/", "@", "@", "%", "^", "<")),
    *(f"{name}({{}}, {{}})" for name in ("lag", "max", "atan2", "gamma", "binomial", "normal", "uniform")),
    *(f"{name}({{}})" for name in ("sum", "max", "log", "poisson", "student_t", "-")),
    *("interp({}, {}, {})", "interp({}, v, v)", "clip({}, {}, {})", "where({}, {}, {})", "lag({}, 2)"),
    *("x[{}]", "v[{}]", "g[{}, {}]", "A[{}, {}]"),
]
SENTENCES = st.recursive(
    st.sampled_from([*"xypvAgijt012", "-1", "1e308", "i-1", "j+2", "g[i+1, j]", "x[i-9]", "normal()"]),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS_OF_ANY_SHAPE), inner, inner, inner),
    max_leaves=12,
)


@settings(max_examples=600, deadline=None, derandomize=True, database=None)
@given(SENTENCES)
def test_any_mixture_of_shapes_gives_a_valid_model_or_a_clean_error(text):
    assert_valid_or_cleanly_refused(text)


@pytest.mark.parametrize(
    ("drift", "column", "words"),
    [
        ("-rat*x", 2, "did you mean 'rate'"),
        ("λ^2 + xx", 1, "unknown name 'λ'"),
        ("x^2 + ex(x)", 7, "unknown function 'ex'"),
        ("x.real", 2, "attributes"),
        ("__import__('os')", 12, "text is not allowed"),
        ("open(x)", 1, "unknown function"),
        ("2x", 2, "written with *"),
        ("x if x > 0 else 0", 3, "where(test, a, b)"),
        ("(x + 1", 1, "never closed"),
        ("x + * 2", 5, "missing"),
        ("x[0]", 1, "only the name of a ring"),
        ("sum(x)", 1, "single number"),
        ("np.max(x, 0)", 1, "other arguments in NumPy"),
        ("1,5*x", 1, "written with a point"),
        ("normal()", 1, "a drift has `noise`"),
        ("x + 9**9**9", 5, "not a finite number"),
        ("sqrt(-rate)*x", 1, "with these parameter values"),
        ("(" * 51 + "x" + ")" * 51, 51, "more than 50 deep"),
        ("-" * 3000 + "x", None, "more than 150 deep"),
        ("x+" * 1900 + "x", None, "more than 150 deep"),
        ("x+" * 3000 + "x", None, "at most 4000"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_mistake_names_its_field_column_and_remedy(drift, column, words):
    fault = fault_in({"model": one_variable(drift=drift) | {"parameters": {"rate": 1}}, "horizon": 1, "dt": 0.1})
    assert (fault.field, fault.column) == ("model.state.x.drift", column)
    assert words in fault.message


@pytest.mark.parametrize(
    ("model", "field", "words"),
    [
        (one_variable(drift="a") | {"let": {"a": "1 + b", "b": "a"}}, "model.let.", "circular"),
        (
            {"state": {"x": {"initial": 0, "drift": "y"}, "y": {"size": 3, "initial": 0, "drift": 0}}},
            "model.state.x.drift",
            "3 sites",
        ),
        (
            {"state": {"x": {"size": 4, "initial": 0, "drift": "x*y"}, "y": {"size": 3, "initial": 0, "drift": 0}}},
            "model.state.x.drift",
            "3 and 4",
        ),
        (one_variable(size=4, drift="x[4]"), "model.state.x.drift", "0 to 3"),
        (one_variable(size=4, drift="x[2*i]"), "model.state.x.drift", "i plus or minus"),
        (one_variable(size=10**7, drift="x"), "model.state.x.size", "1,000,000"),
        (one_variable(size=3, initial=[1, 2], drift="x"), "model.state.x.initial", "2 numbers for 3"),
        (one_variable(initial="x", drift="x"), "model.state.x.initial", "cannot depend"),
        (one_variable(drift="x") | {"let": {"a": "so_far"}}, "model.let.a", "directly"),
        (one_variable(drift="x", step="x"), "model.state.x", "either"),
        (one_variable(drift="x", noise="x") | {"scheme": "heun"}, "model.state.x.noise", "euler"),
        (one_variable(drift="x", noise=1) | {"scheme": "rk4"}, "model.scheme", "without noise"),
        (one_variable(noise={"2w": 1}), "model.state.x.noise.2w", "named like a variable"),
        (one_variable(noise={"w[i]": 1}), "model.state.x.noise.w[i]", "no sites"),
        (one_variable(noise={"w": "normal()"}), "model.state.x.noise.w", "random draws belong"),
        (one_variable(size=3, noise={"w": 1, "w[i]": 1}), "model.state.x.noise.w[i]", "a single one"),
        (one_variable(step="x") | {"calculus": "ito"}, "model.calculus", "written with step"),
        (one_variable(drift="x") | {"parameters": {"x": 1}}, "model.state.x", "also under"),
        (one_variable(drift="x") | {"parameters": {"t": 1}}, "model.parameters.t", "reserved"),
        (one_variable(size=3, drift="x"), "observable", "mean(x)"),
    ],
)
def test_a_model_that_does_not_fit_together_is_refused(model, field, words):
    fault = fault_in({"model": model, "horizon": 1, "dt": 0.1, "observable": "x"})
    assert fault.field.startswith(field)
    assert words in fault.message


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("heun", 2), ("rk4", 4)])
def test_each_scheme_converges_at_its_order(scheme, order):
    model = one_variable(initial=1, drift="cos(t)*x") | {"scheme": scheme}
    errors = [abs(final_values(model, "x", horizon=2, dt=2 / steps)[0] - math.exp(math.sin(2))) for steps in (64, 128)]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(("scheme", "order", "steps"), [("euler", 1, (4, 8)), ("heun", 2, (2, 4))])
def test_noisy_schemes_converge_weakly_at_their_order(scheme, order, steps):
    model, errors = one_variable(drift="-x", noise=1) | {"scheme": scheme}, []
    for count in steps:
        squares = final_values(model, "x^2", 4_000_000, dt=1 / count)
        errors.append((squares.mean() + math.expm1(-2) / 2, squares.std() / 2000))
    spread = math.hypot(*(deviation / error for error, deviation in errors)) / math.log(2)
    # 0.2 covers the terms of higher order that steps this coarse leave in.
    assert abs(math.log2(errors[0][0] / errors[1][0]) - order) < 4 * spread + 0.2 < 0.6


def test_state_dependent_noise_is_ito_and_converges_strongly_at_one_half():
    """w sums the same draws, so each path can be held against its own exact solution."""
    model = {
        "let": {"dw": "sqrt(dt)*normal()"},
        "state": {"w": {"initial": 0, "step": "w + dw"}, "x": {"initial": 1, "step": "x + x*dw"}},
    }
    errors = [final_values(model, "abs(x - exp(w - t/2))", 100_000, dt=dt).mean() for dt in (1 / 64, 1 / 256)]
    assert math.log(errors[0] / errors[1], 4) == pytest.approx(0.5, abs=0.03)
    native = final_values(one_variable(initial=1, drift=0, noise="x") | {"scheme": "euler"}, "x", 1000, dt=1 / 64)
    np.testing.assert_allclose(native, final_values(model, "x", 1000, dt=1 / 64), rtol=1e-12)


@pytest.mark.parametrize("size", [1, 3, 32, 200, 10_000])
@pytest.mark.parametrize("through_let", [False, True])
def test_rings_of_any_size_equal_numpy(size, through_let):
    def drift(x):
        return np.roll(x, 1) * (np.roll(x, -1) - np.roll(x, 2)) - x + 8

    x, dt = np.sin(np.arange(size)), 0.01
    for _ in range(20):
        k2 = drift(x + dt / 2 * (k1 := drift(x)))
        k3 = drift(x + dt / 2 * k2)
        x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + drift(x + dt * k3))
    text = "x[i-1]*gap[i+1] - x + 8" if through_let else "x[i-1]*(x[i+1] - x[i-2]) - x[i] + 8"
    model = one_variable(size="n", initial="sin(i)", drift=text) | {
        "parameters": {"n": size},
        "let": {"gap": "x - x[i-3]"},
    }
    ours = final_values(model, "sum(x*cos(i))", 3, horizon=0.2, dt=dt)
    np.testing.assert_allclose(ours, np.sum(x * np.cos(np.arange(size))), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("offsets", [(1, 2), (-3, -1), (250, -249), (251, 499), (-500, 1003)])
def test_far_neighbours_wrap_round_a_large_ring(offsets):
    x = np.sin(np.arange(500))
    for _ in range(3):
        x = np.roll(x, -offsets[0]) - np.roll(x, -offsets[1]) / 2 + x[7]
    model = one_variable(size=500, initial="sin(i)", step="x[i{:+}] - x[i{:+}]/2 + x[7]".format(*offsets))
    assert final_values(model, "sum(x*cos(i))", horizon=3)[0] == pytest.approx(x @ np.cos(np.arange(500)), rel=1e-9)


def test_variables_advance_together_from_the_old_values():
    swap = {"state": {"a": {"initial": 1, "step": "b"}, "b": {"initial": 2, "step": "a + b"}}}
    assert final_values(swap, "1000*a + b", horizon=5)[0] == 13_021
    spring = {"state": {"x": {"initial": 1, "drift": "v"}, "v": {"initial": 0, "drift": "-4*x"}}}
    assert final_values(spring, "x", dt=0.001)[0] == pytest.approx(
        linear_flow([[0, 1], [-4, 0]], [1, 0], 1)[0], rel=1e-9
    )


def test_a_let_is_drawn_once_and_may_be_listed_in_any_order():
    model = {
        "let": {"twice": "2*kick", "kick": "normal()"},
        "state": {"a": {"initial": 0, "step": "twice"}, "b": {"initial": 0, "step": "kick"}},
    }
    assert not final_values(model, "a - 2*b", 100).any()
    assert final_values(model, "b", 100).std() > 0.5


@pytest.mark.parametrize(("over", "expected"), [("final", 1), ("mean", 1 / 3 + 0.25**2 / 6), ("max", 1), ("min", 0)])
def test_reductions_over_time_see_every_step_but_not_the_spin_up(over, expected):
    model = one_variable(initial=-2, drift=1)
    values = final_values(model, {"expression": "x^2", "over": over}, dt=0.25, spin_up=2)
    assert values[0] == pytest.approx(expected, abs=1e-14)


def test_float32_rounds_the_state_but_not_the_time():
    assert final_values(one_variable(initial=0.1, step="x"), "x", precision="float32")[0] == np.float32(0.1)
    phase = final_values(one_variable(step="sin(t)"), "x", precision="float32", dt=1e8 + 0.5, horizon=2e8 + 1)
    assert phase[0] == pytest.approx(math.sin(1e8 + 0.5), rel=1e-6)


def test_derivatives_from_the_tree_match_differences():
    text = "sum(tanh(x*x[i+1])/y) + maximum(y, 0)^p*exp(-y)*log(y) + where(y > 9, sqrt(-y), abs(sin(y) - cos(max(x))))"
    problem = admitted({"model": FIXED, "horizon": 1, "observable": text}).problem

    def evaluate(state):
        return Interpreter((), problem.system.constants, {"state": (state[:, None], np.eye(6)[:, :, None])})(
            problem.observable
        )

    state = np.append(RING, 1.5)
    differences = [(evaluate(state + step)[0] - evaluate(state - step)[0]).item() / 2e-6 for step in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(evaluate(state)[1].ravel(), differences, atol=1e-7)
