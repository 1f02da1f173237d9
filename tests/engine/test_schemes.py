"""Each scheme's order, stability and domain; shared noises; and the derivatives that they rest on."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

from raretail_engine.equations.algebra import Algebra
from raretail_engine.equations.calculus import gradient, self_advection
from raretail_engine.equations.interpreter import Interpreter
from raretail_engine.samplers.routes.shooter import Shooter
from tests import exact
from tests.specs import admitted, final_values, one_variable

PARTICLES = 3_000_000
DRIFT = np.array([[-1.0, 0.6], [-0.8, -0.7]])
NOISES = [np.array([[0.1, 0.7], [0, -0.2]]), np.array([[0.3, 0], [0.8, 0.1]])]  # They do not commute.
CROSSED = {
    "state": {
        "x": {"initial": 1, "drift": "-x + 0.6*y", "noise": {"a": "0.1*x + 0.7*y", "b": "0.3*x"}},
        "y": {"initial": 0.5, "drift": "-0.8*x - 0.7*y", "noise": {"a": "-0.2*y", "b": "0.8*x + 0.1*y"}},
    }
}
RING = one_variable(initial=[1, -0.5, 0.2], drift="0.5*x[i-1] - x", noise="0.8*x[i+1] + 0.3*mean(x)")
RING_NOISES = [np.outer(site, 0.8 * np.roll(site, 1) + 0.1) for site in np.eye(3)]
SQUARE_ROOT = one_variable(initial=0.5, drift="1.5*(1 - x)", noise="0.8*sqrt(x)")
RING_DRIFT = 0.5 * np.roll(np.eye(3), 1, 0) - np.eye(3)
# A model, an observable, and its exact mean at each time.
MOMENTS = {
    "geometric": (one_variable(initial=1, drift="-x", noise="0.8*x"), "x^3", lambda t: math.exp((3 * 0.64 - 3) * t)),
    # x = sinh(W + asinh(1))
    "curved": (
        one_variable(initial=1, drift="x/2", noise="sqrt(1 + x^2)"),
        "x^2",
        lambda t: 1.5 * math.exp(2 * t) - 0.5,
    ),
    "crossed": (CROSSED, "x^2 + 3*y^2", lambda t: exact.second_moments(DRIFT, NOISES, [1, 0.5], t).diagonal() @ [1, 3]),
    "ring": (RING, "sum(x^2)", lambda t: exact.second_moments(RING_DRIFT, RING_NOISES, [1, -0.5, 0.2], t).trace()),
    "square root": (SQUARE_ROOT, "x^2", lambda t: exact.square_root_law(1.5, 1, 0.8, 0.5, t).moment(2)),
    "noise that grows in time": (one_variable(noise="exp(t)"), "x^2", lambda t: math.expm1(2 * t) / 2),
    # x = exp(u), with du = -u dt + 0.5 dW and u(0) = 1.
    "Stratonovich": (
        one_variable(initial=math.e, drift="-x*log(abs(x))", noise="0.5*x") | {"calculus": "stratonovich"},
        "x",
        lambda t: math.exp(math.exp(-t) + 0.25 * exact.ou_deviation(t) ** 2 / 2),
    ),
}


def error_of(model, observable, truth, steps, particles=PARTICLES):
    values = final_values(model, observable, particles, dt=1 / steps)
    return values.mean() - truth, stats.sem(values)


def mean_after_one_step(model, observable, dt):
    """Exactly, from the compiled step: by Gauss-Hermite quadrature over its normals, and over all of its signs."""
    shooter = Shooter(admitted({"model": model, "horizon": dt, "dt": dt, "observable": observable}).problem)
    nodes, weights = np.polynomial.hermite_e.hermegauss(6)
    picks = np.array(list(itertools.product(range(6), repeat=shooter.width))).T
    points = np.vstack([np.zeros(picks.shape), nodes[picks]])
    means = []
    for uniforms in itertools.product([0.25, 0.75], repeat=shooter.scheme_uniforms.shape[1]):
        shooter.scheme_uniforms[:] = np.array(uniforms)[:, None]
        values, _ = shooter.outcomes(points, np.ones(points.shape[1], int), False)
        means.append(np.average(values, weights=weights[picks].prod(axis=0)))
    return np.mean(means)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("weak2", 2), ("implicit", 2)])
@pytest.mark.parametrize("case", MOMENTS)
def test_the_weak_order_for_any_noise(case, scheme, order):
    """The error of one step is of one order more."""
    model, observable, truth = MOMENTS[case]
    errors = [mean_after_one_step(model | {"scheme": scheme}, observable, dt) - truth(dt) for dt in (0.002, 0.001)]
    assert math.log2(errors[0] / errors[1]) - 1 == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("scheme", ["weak2", "implicit"])
def test_with_its_own_random_numbers_the_error_falls_fourfold_as_the_step_is_halved(scheme):
    model, observable, truth = MOMENTS["ring"]
    (coarse, _), (fine, noise) = (error_of(model | {"scheme": scheme}, observable, truth(1), n) for n in (2, 4))
    assert abs(fine) < abs(coarse) / 3.5 + 4 * noise < abs(coarse) / 2.5


@pytest.mark.parametrize("scheme", ["weak2", "implicit"])
def test_without_noise_the_order_is_two_as_well(scheme):
    model = one_variable(initial=1, drift="cos(t)*x - x^2 + exp(2*sin(t))") | {"scheme": scheme}
    errors = [abs(final_values(model, "x", horizon=2, dt=2 / steps)[0] - math.exp(math.sin(2))) for steps in (64, 128)]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("size", [None, 7])
def test_the_implicit_scheme_has_the_exact_stationary_variance_far_beyond_the_explicit_limit(size):
    coupling = "" if size is None else " + 200*x[i-1] + 100*y"
    state = {"x": {"initial": 3, "size": size, "drift": f"-500*x{coupling}", "noise": 30}}
    state["y"] = {"initial": 0, "drift": "-40*y + " + ("20*x[2]" if size else "0"), "noise": 5}
    rows = size or 1
    matrix = np.diag([-500.0] * rows + [-40])
    if size:
        matrix[:size, :size] += 200 * np.roll(np.eye(size), 1, 0)
        matrix[:size, -1], matrix[-1, 2] = 100, 20
    truth = exact.continuous_covariance(matrix, np.diag([30] * rows + [5]), 1)[0, 0]
    error, noise = error_of({"state": state, "scheme": "implicit"}, "x[0]^2" if size else "x^2", truth, 50, 200_000)
    assert abs(error) < 4 * noise < 0.02 * truth


def test_the_implicit_scheme_follows_a_stiff_nonlinear_system():
    model = one_variable(initial=1, drift="-1000*(x - cos(t)) - 100*(x - cos(t))^3 - sin(t)") | {"scheme": "implicit"}
    assert final_values(model, "x", dt=0.05)[0] == pytest.approx(math.cos(1), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "noise", "upper"),
    [
        ("0.1 - x", "sqrt(x)", math.inf),
        ("0.1 - x", "(x/2 + x/2)^0.6", math.inf),
        ("0.3 - 0.2*x", "sqrt(x*(3.7 - x))", 3.7),
        ("0", "sqrt(maximum(x - x^2, 0))", 1),
    ],
)
@pytest.mark.parametrize("scheme", ["weak2", "implicit"])
def test_square_root_noise_stays_in_its_domain_where_it_reaches_the_edge(drift, noise, upper, scheme):
    model = one_variable(size=2, initial=0.3, drift=drift, noise=noise) | {"scheme": scheme}
    lowest = final_values(model, {"expression": "min(x)", "over": "min"}, 5000, dt=0.1, horizon=5)
    highest = final_values(model, {"expression": "max(x)", "over": "max"}, 5000, dt=0.1, horizon=5)
    assert lowest.min() == 0
    assert min(upper, 2) - 1e-6 < highest.max() <= upper


def test_at_the_edge_the_law_still_converges():
    """Far from Feller's condition, so that paths spend much of their time at zero."""
    model = one_variable(initial=0.3, drift="0.1 - x", noise="sqrt(x)") | {"scheme": "weak2"}
    truth = exact.square_root_law(1, 0.1, 1, 0.3, 1).mean()
    (coarse, _), (fine, noise) = (error_of(model, "x", truth, steps, 1_000_000) for steps in (8, 128))
    assert abs(fine) < abs(coarse) / 3 + 4 * noise < 0.05 * truth


def test_a_drift_that_leaves_the_domain_is_not_turned_back():
    model = one_variable(initial=0.5, drift=-1, noise="0.1*sqrt(maximum(x, 0))") | {"scheme": "weak2"}
    values = final_values(model, "x", 10_000, dt=0.01)
    assert abs(values.mean() + 0.5) < 4 * stats.sem(values)


def test_named_noises_are_shared_between_variables_and_sites():
    state = {
        "a": {"initial": 0, "noise": {"w": 1}},
        "b": {"initial": 0, "noise": {"w": 0.6, "own": 0.8}},
        "u": {"initial": 0, "size": 4, "noise": {"w": 2, "v[i]": 1}},
        "v": {"initial": 0, "size": 4, "noise": {"v [i]": -1}},
    }
    assert np.abs(final_values({"state": state}, "max(abs(u + v - 2*a))", 100, dt=0.1)).max() < 1e-12
    for observable, truth in (("a*b", 0.6), ("b*b", 1), ("v[0]*v[1]", 0), ("u[0]*u[1]", 4)):
        error, noise = error_of({"state": state}, observable, truth, 4, 200_000)
        assert abs(error) < 4 * noise < 0.06


def test_stratonovichs_calculus_keeps_the_chain_rule_path_by_path():
    state = {"w": {"initial": 0, "noise": {"w": 1}}, "x": {"initial": 1, "noise": {"w": "x"}}}
    for calculus, solution in (("stratonovich", "exp(w)"), ("ito", "exp(w - t/2)")):
        gaps = final_values({"state": state, "calculus": calculus}, f"abs(x/{solution} - 1)", 1000, dt=1 / 256)
        assert gaps.mean() < 0.01


@pytest.mark.parametrize("noise", ["sigma", "sigma*x", "0*x", {"w": "sqrt(sigma)/2"}])
def test_a_zero_noise_is_no_noise(noise):
    model = one_variable(initial="normal()", drift="-x", noise=noise) | {"parameters": {"sigma": 0}}
    problem = admitted({"model": model, "horizon": 1, "dt": 0.1}).problem
    assert (problem.traits.is_deterministic, problem.spec.model.scheme) == (True, "rk4")
    swept = {"name": "genealogical", "weights": ["flat"]}
    assert admitted({"model": model, "horizon": 1, "dt": 0.1, "method": swept}).quote.spec.method.clone_noise == 0


TANGLED = {
    "let": {"flux": "u[i+1]*u - sin(y)", "top": "max(u*flux[i-2])"},
    "state": {
        "u": {"size": 5, "initial": 0, "noise": {"own[i]": "flux[i-1] + top*u[3]", "w": "tanh(u[i+2]) + y"}},
        "v": {"size": 5, "initial": 0, "noise": {"own[i]": "where(u > 0, sqrt(u), v)*mean(v^2)"}},
        "y": {"initial": 0, "noise": {"w": "sum(flux*v)", "z": "y*u[1]"}},
    },
}


def test_derivatives_as_trees_equal_those_of_the_interpreter():
    problem = admitted(
        {"model": TANGLED, "horizon": 1, "dt": 1, "observable": "top*y + sum(exp(flux[i+1])*v[2])"}
    ).problem
    dynamics = problem.system.dynamics
    algebra = Algebra(dynamics)
    trees = gradient(algebra, problem.observable), self_advection(algebra)
    state = np.random.default_rng(1).normal(size=(11, 1))
    evaluate = Interpreter(algebra.lets, problem.system.constants, {"state": (state, np.eye(11)[:, :, None])})
    slopes, advection = (
        np.concatenate([np.broadcast_to(evaluate(tree[e.row].node)[0][:, 0], e.rows) for e in dynamics.equations])
        for tree in trees
    )
    np.testing.assert_allclose(slopes, evaluate(problem.observable)[1].ravel(), rtol=1e-12)
    factors, by_state = np.zeros((11, dynamics.normals)), np.zeros((11, 11, dynamics.normals))
    for equation in dynamics.equations:
        for factor, draw in equation.noises:
            value, slope = evaluate(factor)
            for site in range(equation.rows):
                place = equation.row + site, draw.index + site * bool(draw.size)
                factors[place], by_state[:, *place] = value[site % len(value), 0], slope[:, site % len(value), 0]
    np.testing.assert_allclose(advection, np.einsum("jik,jk->i", by_state, factors), rtol=1e-12)


@pytest.mark.slow
def test_expressions_at_the_limits_of_nesting_can_be_differentiated():
    lets = {f"a{k}": "abs(" * 10 + (f"a{k - 1}" if k else "x") + ")/1.001" * 10 for k in range(30)}
    model = one_variable(initial=0.5, drift="-a29", noise="a29") | {"let": lets, "calculus": "stratonovich"}
    values = final_values(model | {"scheme": "euler"}, "x", 8, dt=0.5)
    assert np.isfinite(values).all()
    assert len(set(values)) == 8
