"""Error bars, paths, fluctuation paths and checks."""

import math

import numpy as np
import pytest
from scipy import stats

import raretail
from tests import exact
from tests.exact import LORENZ96, OU, OU_EQUATIONS, ou_tail
from tests.specs import SMALL, assert_agrees, brute_force, genealogical


@pytest.fixture(scope="module")
def joined():
    method = genealogical(1, 4, 7, selections=32, replicas=400)
    return raretail.estimate(
        OU | {"dt": 1 / 16, "thresholds": [0.5, 2, 3, 6, 9], "paths": ["x^2"], "seed": 1, "method": method}
    )


def test_the_tail_takes_each_point_from_the_weight_with_most_families(joined):
    *reached, doubtful, unreached = joined.tail.points
    for point, errors in zip(reached, joined.errors.points, strict=False):
        assert_agrees(point, ou_tail(point.threshold))
        assert point.families == max(weight.families or 0 for weight in errors.by_weight)
    assert (reached[0].weight, reached[-1].weight) == (0, 1)
    assert doubtful.status != "ok"
    assert (unreached.status, unreached.probability, unreached.interval) == ("not_reached", None, None)
    assert any("No path reached" in warning for warning in joined.warnings)


def test_errors_follow_from_the_runs(joined):
    point, errors = joined.tail.points[2], joined.errors.points[2]
    runs = np.array([run.probabilities[2] for run in joined.runs if run.weight == point.weight])
    p, error = runs.mean(), stats.sem(runs) / runs.mean()
    assert (point.probability, point.relative_error) == pytest.approx((p, error))
    assert np.log(np.array(point.interval) / p) == pytest.approx(stats.t.ppf([0.025, 0.975], 399) * error, rel=0.03)
    assert errors.by_weight[1].relative_error_per_run == pytest.approx(error * 20)
    assert joined.cost.model_steps == 3 * 400 * 1000 * 32
    assert errors.brute_force_relative_error == pytest.approx(math.sqrt((1 - p) / p / 1.2e6))
    assert errors.gain == pytest.approx((errors.brute_force_relative_error / error) ** 2)


@pytest.mark.slow
def test_intervals_hold_the_truth_when_a_tilt_is_too_strong_for_its_particles():
    """Student's intervals alone hold it about three times in four here."""
    spec = OU | {"dt": 1 / 16, "thresholds": [3, 3.5, 4], "method": genealogical(6, replicas=100)}
    points = [point for seed in range(60) for point in raretail.estimate(spec | {"seed": seed}, threads=1).tail.points]
    holds = [
        point.interval[0] < ou_tail(point.threshold) < point.interval[1] for point in points if point.status == "ok"
    ]
    assert len(holds) > 90
    assert np.mean(holds) > 0.95 - 3 * math.sqrt(0.95 * 0.05 / len(holds))


def test_other_thresholds_come_from_the_summary(joined):
    for point in joined.tail_at([1.3, 2.7]).points:
        assert_agrees(point, ou_tail(point.threshold))
    assert joined.tail_at([2]).points == [joined.tail.points[1]]


def test_the_mean_path_is_the_conditional_mean():
    spec = OU | {"dt": 1 / 8, "thresholds": [2], "method": genealogical(3, particles=4000, selections=16, replicas=8)}
    summaries = [raretail.estimate(spec | {"seed": seed}).paths(2) for seed in range(40)]
    means, truth = np.array([paths.mean for paths in summaries]), exact.ou_mean_path(np.linspace(0, 2, 17), 2)
    assert summaries[0].times == pytest.approx(np.linspace(0, 2, 17))
    assert np.all(np.abs(means.mean(axis=0) - truth) <= 4 * stats.sem(means) + 1e-12)
    assert np.all(4 * stats.sem(means)[4:] < 0.1 * truth[4:])


def test_paths_have_bands_samples_kills_and_ancestors(joined):
    paths, squares = joined.paths(2), joined.paths(2, expression="x^2")
    deviation = exact.ou_deviation()
    for level, band in paths.quantiles.items():
        beyond = ou_tail(band[-1]) / ou_tail(2)
        assert abs(beyond - (1 - float(level))) < 4 * math.sqrt(0.25 / paths.families)
    assert all(sample[0] == 0 and sample[-1] > 2 for sample in paths.samples)
    np.testing.assert_allclose(squares.samples, np.square(paths.samples), rtol=1e-6)
    assert paths.ancestors == sorted(paths.ancestors)
    assert paths.ancestors[0] < paths.ancestors[-1] == 1000
    assert paths.killed_fraction[0] == paths.killed_fraction[-1] == 0 < min(paths.killed_fraction[1:-1])
    drops = [segment.values[1] - segment.values[0] for segment in paths.killed_samples]
    assert np.mean(drops) < -deviation / 10, "what is killed has mostly just fallen"
    assert (joined.paths(9).status, joined.paths(9).mean) == ("not_reached", None)
    with pytest.raises(raretail.SpecError, match="expression"):
        joined.paths(2, expression="x^3")


def test_without_thresholds_the_grid_covers_what_was_reached():
    points = raretail.estimate(SMALL | {"thresholds": None}).tail.points
    assert 5 <= len(points) <= 20
    assert points[0].probability > 0.3
    assert points[-1].probability < 1e-4


def test_one_replica_has_the_error_of_its_families_and_a_certain_event_keeps_an_interval():
    (point,) = raretail.estimate(OU | {"thresholds": [1], "method": genealogical(1, replicas=1)}).tail.points
    assert point.relative_error == pytest.approx(((1000 / point.families - 1) / 999) ** 0.5)
    for method in (brute_force(1000), genealogical(0, replicas=2), genealogical(weights=["flat"], score="0")):
        (point,) = raretail.estimate(OU | {"thresholds": [-99], "method": method}).tail.points
        assert (point.status, point.probability) == ("ok", 1)
        assert 0.99 < point.interval[0] < point.interval[1] == 1


@pytest.mark.parametrize("model", [OU["model"], OU_EQUATIONS], ids=["closed form", "numerical"])
def test_the_fluctuation_path_is_a_sinh(model):
    method = genealogical(weights=["fluctuation_path"], selections=20, replicas=2)
    curve = (
        raretail.estimate({"model": model, "horizon": 2, "dt": 0.005, "thresholds": [3], "seed": 1, "method": method})
        .paths(3)
        .fluctuation_path
    )
    np.testing.assert_allclose(
        curve.values, 3 * np.sinh(curve.times) / math.sinh(2), atol=1e-12 if "name" in model else 0.005
    )


def test_the_fluctuation_path_lowers_the_error_in_two_dimensions():
    model = {"state": {"x": {"initial": 0, "drift": "v"}, "v": {"initial": 0, "drift": "-4*x - v/2", "noise": 1}}}
    model["scheme"] = "euler"
    deviation = exact.euler_deviation([[0, 1], [-4, -0.5]], [0, 1], 0.02, 150, [1, 0])
    weights = [{"kind": "exponential", "c": c / deviation} for c in (1, 2, 3.5)] + ["fluctuation_path"]
    method = genealogical(weights=weights, selections=30, replicas=100)
    result = raretail.estimate(
        {
            "model": model,
            "horizon": 3,
            "dt": 0.02,
            "observable": "x",
            "thresholds": [3.5 * deviation],
            "seed": 1,
            "method": method,
        }
    )
    *constant, following = (weight.relative_error or math.inf for weight in result.errors.points[0].by_weight)
    assert following < min(constant) / 3
    assert_agrees(result.tail.points[0], stats.norm.sf(3.5))


def test_the_fluctuation_path_of_a_nonlinear_model_and_of_an_average():
    method = genealogical(weights=["fluctuation_path"], selections=20, replicas=300)
    spec = exact.double_well(0.05) | {
        "horizon": 2,
        "dt": 0.02,
        "observable": "x",
        "thresholds": [0],
        "seed": 1,
        "method": method,
    }
    truth = exact.on_a_grid(lambda x: x - x**3, math.sqrt(0.1), -1, 0.02, 100, -2, 2, lambda x: 1.0 * (x > 0), 1000)
    assert_agrees(raretail.estimate(spec).tail.points[0], truth)
    spec = OU | {
        "horizon": 5,
        "dt": 0.05,
        "observable": exact.AVERAGE,
        "thresholds": [1.5],
        "seed": 1,
        "method": method,
    }
    assert_agrees(raretail.estimate(spec).tail.points[0], exact.ou_average_tail(1.5, 5))


@pytest.mark.parametrize(("noise", "is_too_large"), [(8, True), (1e-3, False)])
def test_the_noise_check(noise, is_too_large):
    method = genealogical(0.003, selections=16, clone_noise=noise, replicas=12)
    result = raretail.estimate(
        LORENZ96 | {"thresholds": [1200, 1400], "seed": 1, "checks": {"noise": True}, "method": method}
    )
    assert {check.name: check.distorted for check in result.checks.checks} == dict.fromkeys(
        ["noise_brute_force", "noise_halved"], is_too_large
    )
    assert any("Lower clone_noise" in warning for warning in result.warnings) == is_too_large
    low, high = result.checks.checks[0].points[0].interval
    assert (low > 1) == is_too_large
    assert low < result.checks.checks[0].points[0].ratio < high


@pytest.mark.parametrize(("steps", "is_too_coarse"), [(128, True), (640, False)])
def test_the_time_step_check(steps, is_too_coarse):
    spec = LORENZ96 | {"dt": 1.27 / steps, "thresholds": [1200], "seed": 1, "method": brute_force(2000, 4)}
    result = raretail.estimate(spec | {"checks": {"time_step": True}})
    assert (
        result.checks.checks[0].distorted == any("Lower dt" in warning for warning in result.warnings) == is_too_coarse
    )
    (checked,), (unchecked,) = result.tail.points, raretail.estimate(spec).tail.points
    assert checked.interval == unchecked.interval
    assert (checked.status, unchecked.status) == ("unreliable" if is_too_coarse else "ok", "ok")
