"""The laws of random draws, against SciPy's, far into both tails."""

import numpy as np
import pytest
from scipy import stats

import raretail
from raretail_engine.equations.functions import PARTS_OF_LAWS
from tests.specs import assert_agrees, fault_in, final_values, one_variable
from tests.vectors import compiled

Z = np.linspace(-9, 9, 400)
CONTINUOUS = {
    "normal(2, 3)": stats.norm(2, 3),
    "uniform(-1, 4)": stats.uniform(-1, 5),
    "exponential(2)": stats.expon(scale=2),
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "gamma(0.3, 2)": stats.gamma(0.3, scale=2),
    "weibull(1.5, 3)": stats.weibull_min(1.5, scale=3),
    "gumbel(3, 1.5)": stats.gumbel_r(3, 1.5),
    "student_t(3)": stats.t(3),
}
COUNTS = {"poisson(3.5)": stats.poisson(3.5), "binomial(60, 0.2)": stats.binom(60, 0.2)}


def quantiles(name, *arguments):
    """At each of Z, for each set of arguments."""
    inputs = np.broadcast_arrays(Z, *(np.array(argument, float)[:, None] for argument in arguments))
    (values,) = compiled(lambda *given: [PARTS_OF_LAWS[name].vector(*given)], [part.ravel() for part in inputs], 1)
    return values.reshape(-1, len(Z)), *inputs[1:]


def tail_beyond(law, values):
    return np.where(Z > 0, law.sf(values), law.cdf(values))


@pytest.mark.parametrize(("name", "law"), [("gamma", stats.gamma), ("student_t", stats.t)])
@pytest.mark.parametrize(("shapes", "tolerance"), [([0.2, 1, 2.5, 30, 900], 1e-8), ([1000, 1e4], 1e-3)])
def test_a_continuous_quantile_has_the_tail_of_its_normal(name, law, shapes, tolerance):
    values, shape = quantiles(name, shapes)
    np.testing.assert_allclose(tail_beyond(law(shape), values) / stats.norm.sf(abs(Z)), 1, rtol=tolerance)


@pytest.mark.parametrize(
    ("name", "law", "arguments", "slack"),
    [
        ("poisson", stats.poisson, [[1e-9, 0.4, 7, 120, 499]], 1e-9),
        ("poisson", stats.poisson, [[501, 1e4, 1e5]], 0.01),
        ("binomial", stats.binom, [[1, 10, 200, 200, 1e9], [0.3, 0.5, 0.1, 0.97, 1e-8]], 1e-9),
        ("binomial", stats.binom, [[3000, 1e6], [0.4, 0.99]], 0.01),
    ],
)
def test_a_count_is_the_one_whose_step_holds_the_tail_of_its_normal(name, law, arguments, slack):
    counts, *given = quantiles(name, *arguments)
    sides = tail_beyond(law(*given), counts), tail_beyond(law(*given), counts - 1)
    tail = stats.norm.sf(abs(Z))
    assert (np.minimum(*sides) <= tail * (1 + slack)).all()
    assert (np.maximum(*sides) >= tail * (1 - slack)).all()


@pytest.mark.parametrize(("draw", "law"), (CONTINUOUS | COUNTS).items(), ids=CONTINUOUS | COUNTS)
def test_a_draw_has_its_law(draw, law):
    values = final_values(one_variable(step=draw), "x", 50_000)
    points = np.unique(law.ppf(np.linspace(0.02, 0.98, 12)))
    shares, expected = (values[:, None] <= points).mean(axis=0), law.cdf(points)
    assert (abs(shares - expected) < 4 * np.sqrt(expected * (1 - expected) / len(values))).all()


@pytest.mark.slow
@pytest.mark.parametrize(("draw", "law"), (CONTINUOUS | COUNTS).items(), ids=CONTINUOUS | COUNTS)
def test_auto_shifts_any_draw_far_into_its_tail(draw, law):
    threshold = float(law.isf(1e-12))
    method = {"target_relative_error": 0.015}
    spec = {"model": one_variable(initial=draw), "thresholds": [threshold], "seed": 1, "method": method}
    assert_agrees(raretail.estimate(spec).tail.points[0], law.sf(threshold))


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        ("normal(0, -1)", "sd >= 0"),
        ("gamma(0, 1)", "shape > 0"),
        ("gamma(2)", "gamma(shape, scale)"),
        ("poisson(-1)", "mean >= 0"),
        ("binomial(2.5, 0.5)", "a whole n"),
        ("binomial(5, 1.5)", "p from 0 to 1"),
        ("np.random.weibull(2, 5)", "something else in NumPy"),
    ],
)
def test_arguments_that_a_law_cannot_have_are_refused(draw, words):
    assert words in fault_in({"model": one_variable(step=draw), "horizon": 1}).message


def test_an_argument_that_turns_bad_during_a_run_fails_the_job():
    spec = {"model": one_variable(step="x + poisson(2.5 - t)"), "horizon": 5, "method": "brute_force"}
    with pytest.raises(raretail.JobFailedError, match=r"model\.state\.x\.step"):
        raretail.estimate(spec)
