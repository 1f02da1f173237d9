"""Every method, weight and resampler against an exact answer."""

import math

import numpy as np
import pytest
from scipy import stats

import raretail
from raretail_engine.estimates.pooling import held_out
from raretail_engine.spec.rules import KINDS
from tests import exact
from tests.exact import AVERAGE, LORENZ96, LORENZ96_TAIL, MAXIMUM, OU, OU_EQUATIONS, ou_tail
from tests.faulty import OrnsteinUhlenbeck
from tests.specs import assert_agrees, brute_force, genealogical, one_variable, tilts

COARSE = OU | {"dt": 2 / 16, "thresholds": [2.5], "seed": 1}
SIZE = {"particles": 1000, "replicas": 600, "selections": 16}
WEIGHTS = {
    "exponential": {"kind": "exponential", "c": 4},
    "shift": {"kind": "shift", "sigmas": 3},
    "schedule": {"kind": "schedule", "c": list(np.linspace(1, 5, 16))},
    "fluctuation_path": {"kind": "fluctuation_path", "target": 2.5},
    "expression": {"kind": "expression", "potential": "5*exp(t - horizon)*x - 0.1*x^2"},
    "flat": {"kind": "flat"},
    "rank": {"kind": "rank"},
    "learned": {"kind": "learned", "features": ["x", "t"], "coefficients": [[3, 1]] * 16},
}


def first_point(spec, **changes):
    return raretail.estimate(spec | changes).tail.points[0]


@pytest.mark.parametrize("kind", KINDS)
def test_each_weight_is_unbiased(kind):
    assert_agrees(first_point(COARSE, method=genealogical(weights=[WEIGHTS[kind]], **SIZE)), ou_tail(2.5))


@pytest.mark.slow
@pytest.mark.parametrize("resampling", ["systematic", "floor", "multinomial", "residual"])
@pytest.mark.parametrize(
    ("name", "c", "particles"), [("genealogical", 2, 8), ("non_interacting", 1.5, 8), ("genealogical", 3, 1000)]
)
def test_each_resampler_is_unbiased_even_with_few_particles(resampling, name, c, particles):
    size = {"particles": particles, "replicas": 6000 if particles < 10 else 100, "selections": 4}
    method = genealogical(c, **size, resampling=resampling) | {"name": name}
    assert_agrees(first_point(COARSE, thresholds=[0.7], method=method), ou_tail(0.7))


@pytest.mark.parametrize(
    "settings",
    [
        {"ess_threshold": 0.5},
        {"selections": [0.5, 1, 1.25, 1.5, 1.625, 1.75, 1.875]},
        {"stratified_noise": [1]},
        {"stratified_noise": [1], "selections": 8, "particles": 4000},
        {"score": "x + tanh(x)/4"},
    ],
    ids=str,
)
def test_each_option_is_unbiased(settings):
    assert_agrees(first_point(COARSE, method=genealogical(4, **SIZE | settings)), ou_tail(2.5))


def test_brute_force_has_the_binomial_error():
    point = first_point(COARSE, thresholds=[2], method=brute_force(100_000, 20))
    assert_agrees(point, ou_tail(2))
    assert point.relative_error == pytest.approx(math.sqrt((1 - point.probability) / point.probability / 2e6), rel=1e-4)


def test_tilted_gaussian_meets_its_variance_formula_on_either_tail():
    model, method = (
        {"name": "gaussian", "parameters": {"mean": 1, "sd": 2}},
        {"name": "tilted_gaussian", "particles": 10_000},
    )
    for tail, threshold in (("upper", 11), ("lower", -9)):
        spec = {
            "model": model,
            "tail": tail,
            "thresholds": [threshold],
            "seed": 1,
            "method": method | {"weights": tilts(2.5)},
        }
        result = raretail.estimate(spec)
        assert_agrees(result.tail.points[0], stats.norm.sf(5))
        formula = math.sqrt((stats.norm.sf(10) * math.exp(25) / stats.norm.sf(5) ** 2 - 1) / 10_000)
        point = result.errors.points[0]
        assert point.exact_relative_error_per_run == [pytest.approx(formula)]
        assert point.by_weight[0].relative_error_per_run == pytest.approx(formula, rel=0.05)


def test_a_probability_too_small_for_a_float_keeps_its_logarithm():
    method = {"name": "tilted_gaussian", "weights": tilts(45), "particles": 20_000}
    point = first_point({"model": "gaussian", "thresholds": [45], "seed": 1, "method": method})
    assert (point.probability, point.status) == (None, "ok")
    assert abs(point.log10_probability * math.log(10) - stats.norm.logsf(45)) < 4 * point.relative_error < 0.1


def test_lower_tails_random_starts_and_spin_up():
    method = genealogical(4, **SIZE | {"particles": 2000})
    assert_agrees(first_point(COARSE, tail="lower", thresholds=[-2.5], method=method), ou_tail(2.5))
    assert_agrees(
        first_point(
            COARSE,
            horizon=1,
            spin_up=1,
            dt=1 / 16,
            thresholds=[2],
            method=genealogical(2, **SIZE | {"particles": 4000}),
        ),
        ou_tail(2),
    )
    stationary = one_variable(initial="sqrt(0.5)*normal()", step="x*exp(-dt) + sqrt((1 - exp(-2*dt))/2)*normal()")
    assert_agrees(first_point(COARSE, model=stationary, method=method), ou_tail(2.5, math.inf))


def test_perturbing_all_particles_is_exact_for_the_noisy_model():
    """Three kicks of 0.5 on a standard normal."""
    spec = {"model": one_variable(initial="normal()", step="x"), "horizon": 4, "thresholds": [3], "seed": 1}
    truth = stats.norm.sf(3 / math.sqrt(1.75))
    assert_agrees(first_point(spec, method=brute_force(100_000, 4, selections=4, clone_noise=0.5)), truth)
    assert_agrees(
        first_point(spec, method=genealogical(1, selections=4, clone_noise=0.5, perturb="all", replicas=200)), truth
    )


def test_extinct_runs_count_as_zero_and_an_explosion_fails_clearly():
    method = {"name": "non_interacting", "weights": tilts(1), "particles": 1, "replicas": 4000, "selections": 16}
    result = raretail.estimate(COARSE | {"thresholds": [-9], "method": method})
    estimates = np.array([run.probabilities[0] for run in result.runs])
    assert len(estimates) == 4000
    assert np.mean(estimates == 0) > 0.3
    assert abs(estimates.mean() - 1) < 4 * estimates.std() / math.sqrt(4000)
    with pytest.raises(raretail.JobFailedError, match="cap of 100,000 particles at t = "):
        raretail.estimate(COARSE | {"method": method | {"weights": tilts(9), "particles": 1000}})


def test_adaptive_selection_selects_less_often():
    def selections(**settings):
        result = raretail.estimate(COARSE | {"method": genealogical(1, selections=16, replicas=1, **settings)})
        return np.count_nonzero(result.paths(0).killed_fraction)

    assert 0 < selections(ess_threshold=0.7) < 5 < selections() == 15


@pytest.mark.parametrize(("eps", "replicas"), [(0.04, 40), (0.025, 40), (0.01, 200)])
@pytest.mark.slow
def test_double_well_crossings(eps, replicas):
    method = genealogical(
        weights=["flat"], selections=250 if eps == 0.01 else 100, replicas=replicas, stratified_noise=[1]
    )
    assert_agrees(first_point(exact.double_well(eps), seed=1, method=method), exact.DOUBLE_WELL_CROSSING[eps], 1e-3)


def test_maxima_and_minima_count_their_first_crossings():
    spec = {"model": OU_EQUATIONS, "horizon": 10, "dt": 0.01, "seed": 1}
    method = genealogical(weights=["flat"], selections=100, replicas=150)
    result = raretail.estimate(spec | {"observable": MAXIMUM, "thresholds": [3, 4], "method": method})
    for point, period in zip(result.tail.points, result.return_times.points, strict=True):
        assert_agrees(point, exact.OU_MAXIMUM[point.threshold], 1e-3)
        truth = -10 / math.log1p(-exact.OU_MAXIMUM[point.threshold])
        assert abs(period.return_time / truth - 1) < 4 * period.relative_error < 0.1
        assert period.interval[0] < period.return_time < period.interval[1]
    # A constant tilt kills paths soon after they cross, which must lose nothing.
    lowest = {"observable": {"expression": "x", "over": "min"}, "tail": "lower", "thresholds": [-3]}
    assert_agrees(
        first_point(spec | lowest, method=genealogical(1.5, selections=20, replicas=300)),
        exact.OU_MAXIMUM[3],
        1e-3,
        0.2,
    )
    other = raretail.estimate(spec | {"observable": MAXIMUM, "thresholds": [4], "method": method}).tail_at([3])
    assert_agrees(other.points[0], exact.OU_MAXIMUM[3], 1e-3)


def test_time_averages_and_their_cumulant_generating_function():
    weights = [{"kind": "expression", "potential": f"{k}*(20*so_far + (1 - exp(t - 20))*x)"} for k in (0.9, 1.4)]
    spec = OU | {"horizon": 20, "dt": 0.01, "observable": AVERAGE, "thresholds": [0.8, 1, 1.3], "seed": 1}
    method = genealogical(weights=weights, selections=80, replicas=160)
    for point in raretail.estimate(spec | {"method": method}).tail.points:
        assert_agrees(point, exact.ou_average_tail(point.threshold))
    result = raretail.estimate(spec | {"dt": 0.05, "method": genealogical(5, 10, selections=20, replicas=60)})
    assert [point.k for point in result.scgf().points] == [0.25, 0.5]
    for point in result.scgf([0.25, 0.4, 0.5]).points:
        truth = point.k**2 * 20 * exact.ou_average_variance(20) / 2
        assert point.status == "ok"
        assert abs(point.value - truth) < 4 * point.standard_error < 0.1 * truth


@pytest.mark.parametrize("weight", ["flat", {"kind": "exponential", "c": 0.8}])
def test_counts_with_ties_use_a_strict_threshold(weight):
    spec = {"model": one_variable(step="x + (uniform() < 0.3)"), "horizon": 30, "thresholds": [17], "seed": 1}
    assert_agrees(
        first_point(spec, method=genealogical(weights=[weight], selections=30, replicas=300)),
        stats.binom.sf(17, 30, 0.3),
    )


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_lorenz96_matches_brute_force_in_c(precision):
    method = genealogical(0.004, selections=64, clone_noise=0.1, replicas=160)
    point = first_point(LORENZ96, thresholds=[1400], seed=1, precision=precision, method=method)
    assert_agrees(point, *LORENZ96_TAIL[1400])


def test_lorenz63_matches_scipy():
    from scipy.integrate import solve_ivp

    def drift(_, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    z = solve_ivp(drift, (0, 1), [1, 1, 25], rtol=1e-10, atol=1e-10).y[2, -1]
    spec = {
        "model": {"name": "lorenz63", "parameters": {"initial_spread": 0}},
        "horizon": 1,
        "method": brute_force(100),
    }
    assert [p.probability for p in raretail.estimate(spec | {"thresholds": [z - 1e-3, z + 1e-3]}).tail.points] == [
        1,
        None,
    ]


@pytest.mark.parametrize("over", ["final", "mean", "max"])
def test_a_python_model_agrees_with_its_equations(over):
    method = genealogical(3, particles=2000, replicas=60, selections=8)
    spec = {
        "horizon": 2,
        "dt": 1 / 16,
        "spin_up": 0.5,
        "observable": {"over": over},
        "thresholds": [1.2],
        "seed": 1,
        "method": method,
    }
    python, equations = (first_point(spec, model=model) for model in (OrnsteinUhlenbeck(), OU["model"]))
    assert_agrees(python, equations.probability, equations.relative_error, 0.15)


def test_a_numba_model_runs_with_the_generator_it_is_given():
    from numba import njit

    @njit
    def walk(states, rng):
        for particle in range(len(states)):
            states[particle, 0] += rng.standard_normal()
        return states

    class Walk(OrnsteinUhlenbeck):
        def advance(self, states, t0, t1, rng):
            return walk(states, rng)

    result = raretail.estimate(
        {
            "horizon": 16,
            "dt": 1,
            "thresholds": [12],
            "seed": 1,
            "method": genealogical(0.7, selections=16, replicas=200),
        },
        Walk(),
    )
    assert_agrees(result.tail.points[0], stats.norm.sf(3))


def test_choosing_among_many_weights_brings_no_bias():
    """Each replica's estimate has the mean 1 and a long tail. The group with the most families is far too low."""
    logs = np.random.default_rng(0).normal(-0.5, 1, (2000, 30, 8))
    tallies = np.stack([logs, np.ones_like(logs)], axis=-1)
    means = np.array([np.exp(held_out(job)[:, 0]).mean() for job in tallies])
    assert abs(means.mean() - 1) < 4 * stats.sem(means) < 0.1
    families = np.exp(logs).sum(axis=2) ** 2 / np.exp(2 * logs).sum(axis=2)
    assert np.exp(logs[np.arange(2000), families.argmax(axis=1)]).mean() < 0.85
