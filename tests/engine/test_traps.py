"""What is easily typed and seldom meant gets a warning or a refusal, and no hint leads to a different model."""

import math

import numpy as np
import pytest
from scipy import special, stats

import raretail
from tests.faulty import OrnsteinUhlenbeck
from tests.specs import admitted, assert_agrees, brute_force, fault_in, final_values, one_variable

X = 0.6
SPELLINGS = {
    "ln(x)": math.log(X),
    "np.arctan(x) + math.asin(x) + numpy.log10(x)": math.atan(X) + math.asin(X) + math.log10(X),
    "-x⁴ + x² + x⁻¹": -(X**4) + X**2 + 1 / X,
    "e^x + np.pi + math.e": math.exp(X) + math.pi + math.e,
    "sgn(-x) + int(-3*x) + ceil(x) + round(2.5)": -1 - 1 + 1 + 2,
    "-7*x % 2 + mod(x, -0.25)": -7 * X % 2 + X % -0.25,
    "power(x, 2) + pow(2, x) + exprel(x)": X**2 + 2**X + special.exprel(X),
    "max(x, 0, 1) + min(x, 1) + clip(3*x, 0, 1.5)": 1 + X + 1.5,
    "heaviside(x - x) + heaviside(x - x, 1) + heaviside(-x)": 1.5,
}


@pytest.mark.parametrize(("text", "value"), SPELLINGS.items(), ids=SPELLINGS)
def test_the_usual_spellings_mean_what_they_do_elsewhere(text, value):
    assert final_values(one_variable(initial=X, step=text), "x")[0] == pytest.approx(value, rel=1e-14)


def test_a_name_of_the_spec_wins_over_a_built_in_one():
    model = one_variable(step="e + 10*ln + 100*gamma + 1000*j") | {"parameters": {"e": 1, "ln": 2, "gamma": 3, "j": 4}}
    assert final_values(model, "x")[0] == 4321


@pytest.mark.parametrize("typed", ["T1", "k3", "Tt", "lgamma(T)", "expo(T)", "ex(T)", "eta", "gamma_1", "sigmax"])
def test_no_hint_offers_what_is_merely_alike(typed):
    parameters = dict.fromkeys(["k1", "k2", "zeta", "gamma_2", "sigma"], 1)
    model = {"parameters": parameters, "state": {"T": {"initial": 0, "drift": typed}}}
    message = fault_in({"model": model, "horizon": 1}).message
    assert message.startswith("unknown")
    assert "did you mean" not in message


@pytest.mark.parametrize(
    ("drift", "words"),
    [
        ("-x + xi", "own key, `noise`"),
        ("sigmoid(x)", "1/(1 + exp(-x))"),
        ("gamma(1 - x)", "write * for a product"),
        ("x(t - gamma)", "lag(x, delay)"),
    ],
)
def test_a_hint_says_what_to_write(drift, words):
    model = one_variable(drift=drift) | {"parameters": {"gamma": 1}}
    assert words in fault_in({"model": model, "horizon": 1}).message


WALK = one_variable(step="x + normal()")


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({"model": WALK | {"parameters": {"k": 1}}}, "Nothing uses the parameter k"),
        ({"model": WALK | {"parameters": {"spin_up": 5}}}, "is not the job's spin_up"),
        ({"model": one_variable(step="x + (t == 0.3)"), "dt": 0.1}, "model.state.x.step uses == or != on t"),
        ({"model": one_variable(drift="a") | {"let": {"a": "t/2 == 1"}}}, "model.let.a uses =="),
        ({"model": one_variable(step="x + sqrt(dt)*normal()")}, "the spec gives none, so it is 1"),
        ({"model": WALK, "observable": {"over": "mean"}}, 'over = "sum"'),
    ],
)
def test_a_trap_gets_a_warning(spec, words):
    (warning,) = admitted({"horizon": 5} | spec).quote.warnings
    assert words in warning


@pytest.mark.parametrize(
    "spec",
    [
        {"model": one_variable(step="x + (t == 3)")},
        {"model": one_variable(drift="floor(t) == 3")},
        {"model": WALK | {"parameters": {"a": "2*b", "b": 1}}, "observable": "a*x"},
        {"model": one_variable(step="x + sqrt(dt)*normal()"), "dt": 1},
    ],
)
def test_what_only_looks_like_a_trap_gets_none(spec):
    assert admitted({"horizon": 5} | spec).quote.warnings == []


def test_paths_that_sit_on_a_strict_threshold_are_pointed_out():
    model = one_variable(initial=3, step="(x > 0)*(x + where(uniform() < 0.5, 1, -1))")
    spec = {"model": model, "horizon": 20, "observable": {"over": "min"}, "tail": "lower", "thresholds": [0], "seed": 1}
    spec["method"] = brute_force(10_000)
    assert "inclusive = true" in " ".join(raretail.estimate(spec).warnings)
    result = raretail.estimate(spec | {"inclusive": True})
    assert result.warnings == []
    assert_agrees(result.tail.points[0], 2 * stats.binom.cdf(8, 20, 0.5))


def test_a_sum_counts_the_steps_after_the_start():
    assert final_values(one_variable(initial=100, step="x + 1"), {"over": "sum"}, horizon=3, spin_up=1)[0] == 309
    spec = {"model": one_variable(step="normal()"), "horizon": 5, "observable": {"over": "sum"}, "thresholds": [12]}
    result = raretail.estimate(spec | {"seed": 1, "method": {"target_relative_error": 0.02}})
    assert_agrees(result.tail.points[0], stats.norm.sf(12 / math.sqrt(5)))


def test_a_complex_state_is_refused():
    class Plane(OrnsteinUhlenbeck):
        def advance(self, states, t0, t1, rng):
            return states + 1j * rng.standard_normal(states.shape)

    with pytest.raises(raretail.JobFailedError, match=r"advance\(\) at t = 0 returned complex numbers"):
        raretail.estimate({"horizon": 1, "method": brute_force(10)}, Plane())


def test_a_python_model_that_ignores_rng_gets_a_warning():
    class Reseeded(OrnsteinUhlenbeck):
        def advance(self, states, t0, t1, rng):
            return states + np.random.default_rng(42).standard_normal(states.shape)

    spec = {"horizon": 1, "thresholds": [0], "seed": 1, "method": brute_force(1000)}
    assert "never used rng" in " ".join(raretail.estimate(spec, Reseeded()).warnings)
    assert raretail.estimate(spec, OrnsteinUhlenbeck()).warnings == []
