"""The laws of random draws, against SciPy's, far into both tails."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import raretail
from raretail_engine.equations.functions import OPERATIONS, PARTS_OF_LAWS
from tests.specs import admitted, assert_agrees, fault_in, final_values, one_variable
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
    "gev(1, 2, 0.2)": stats.genextreme(-0.2, 1, 2),
    "generalized_pareto(1, 2, -0.1)": stats.genpareto(-0.1, 1, 2),
    "pareto(3, 2)": stats.pareto(3, scale=2),
    "beta(0.5, 4)": stats.beta(0.5, 4),
    "truncated(normal(0, 2), 100, inf)": stats.truncnorm(50, np.inf, 0, 2),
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


def at_each_normal(draw):
    """As compiled code gives it, with Z in place of the normal behind it."""
    system = admitted({"model": one_variable(initial=draw)}).problem.system

    def value(node, z):
        if node.args:
            return OPERATIONS[node.op].vector(*(value(arg, z) for arg in node.args))
        return (
            z if node.op == "normal" else z.like(system.constants[node.index] if node.op == "constant" else node.number)
        )

    return compiled(lambda z: [value(system.dynamics.equations[0].initial, z)], [Z], 1)[0]


def between(law, low, high):
    """For bounds in the upper half of a law."""
    mass = law.sf(low) - law.sf(high)
    return SimpleNamespace(
        cdf=lambda x: (law.sf(low) - law.sf(x)) / mass, sf=lambda x: (law.sf(x) - law.sf(high)) / mass
    )


@pytest.mark.parametrize(
    ("draw", "law", "sides"),
    [
        ("gev(1, 2, 0.2)", stats.genextreme(-0.2, 1, 2), (-9, 9)),
        ("gev(1, 2, -0.2)", stats.genextreme(0.2, 1, 2), (-9, 9)),
        ("gev(1, 2, 0)", stats.gumbel_r(1, 2), (-9, 9)),
        ("generalized_pareto(0, 2, 0.3)", stats.genpareto(0.3, 0, 2), (-9, 9)),
        ("pareto(3, 2)", stats.pareto(3, scale=2), (-5, 9)),  # Below that, floats next to 2 are too coarse.
        ("beta(0.3, 7)", stats.beta(0.3, 7), (-9, 9)),
        ("beta(4000, 900)", stats.beta(4000, 900), (-9, 9)),
        ("truncated(normal(), 30, inf)", between(stats.norm, 30, np.inf), (-4, 9)),
        ("truncated(gamma(2, 1), 200, inf)", between(stats.gamma(2), 200, np.inf), (-4, 9)),
        ("truncated(lognormal(0, 1), 5, 9)", between(stats.lognorm(1), 5, 9), (-5, 5)),
    ],
)
def test_a_law_keeps_its_precision_in_both_tails(draw, law, sides):
    ratios = tail_beyond(law, at_each_normal(draw)) / stats.norm.sf(abs(Z))
    np.testing.assert_allclose(ratios[(sides[0] <= Z) & (sides[1] >= Z)], 1, rtol=1e-6)


def test_the_normal_distribution_function_keeps_its_tail():
    (values,) = compiled(lambda z: [OPERATIONS["normal_cdf"].vector(z)], [4 * Z], 1)
    np.testing.assert_allclose(values, np.exp(stats.norm.logcdf(4 * Z)), rtol=1e-12)


@pytest.mark.parametrize("name", ["lognormal", "gamma", "weibull", "gumbel", "beta"])
def test_a_law_given_by_its_mean_and_deviation_has_them(name):
    values, weights = at_each_normal(f"{name}(mean=0.3, sd=0.1)"), stats.norm.pdf(Z) * (Z[1] - Z[0])
    assert (weights @ values, np.sqrt(weights @ (values - 0.3) ** 2)) == pytest.approx((0.3, 0.1), rel=1e-6)


def test_bounds_and_moments_may_follow_the_state_and_a_count_may_lie_on_its_bound():
    state = {"m": {"initial": 3}, "x": {"initial": 0, "step": "truncated(lognormal(mean=m, sd=m/3), m, inf)"}}
    state["n"] = {"initial": "truncated(poisson(3), 2, 4)"}
    values, counts = (final_values({"state": state}, name, 20_000) for name in "xn")
    law = stats.lognorm(np.sqrt(np.log(10 / 9)), scale=3 / np.sqrt(10 / 9))
    assert stats.kstest(values, between(law, 3, np.inf).cdf).pvalue > 1e-4
    chances = stats.poisson.pmf([2, 3, 4], 3)
    assert stats.chisquare(np.bincount(counts.astype(int))[2:], 20_000 * chances / chances.sum()).pvalue > 1e-4


@pytest.mark.parametrize(
    ("draw", "words"), [("lognormal(300, 30)", "lognormal(mean=..., sd=...)"), ("1 + erf(normal())", "normal_cdf(x)")]
)
def test_a_likely_slip_gets_a_hint_before_any_run(draw, words):
    assert words in admitted({"model": one_variable(initial=draw)}).quote.warnings[0]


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
        ("np.random.pareto(2)", "something else in NumPy"),
        ("beta(mean=0.5, sd=0.6)", "no beta law has"),
        ("lognormal(mean=3)", "lognormal(mean=..., sd=...)"),
        ("lognormal(3000, 300)", "lognormal(mean=..., sd=...)"),
        ("poisson(mean=3)", "no keywords"),
        ("truncated(2*normal(), 0, 1)", "one draw and its bounds"),
        ("truncated(normal(), 1, 0)", "no probability between"),
        ("truncated(poisson(2), 0.2, 0.8)", "no probability between"),
        ("truncated(gamma(2, 1), x, inf)", "what varies in a run"),
        ("np.random.weibull(2, 5)", "something else in NumPy"),
    ],
)
def test_arguments_that_a_law_cannot_have_are_refused(draw, words):
    assert words in fault_in({"model": one_variable(step=draw), "horizon": 1}).message


def test_an_argument_that_turns_bad_during_a_run_fails_the_job():
    spec = {"model": one_variable(step="x + poisson(2.5 - t)"), "horizon": 5, "method": "brute_force"}
    with pytest.raises(raretail.JobFailedError, match=r"model\.state\.x\.step"):
        raretail.estimate(spec)


def test_bounds_that_come_to_leave_no_room_fail_the_job():
    model = one_variable(step="truncated(uniform(0, 1), x, x + 0.5) + 1")
    with pytest.raises(raretail.JobFailedError, match=r"model\.state\.x"):
        raretail.estimate({"model": model, "horizon": 3, "thresholds": [2], "method": {"name": "brute_force"}})
