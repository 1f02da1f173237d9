"""Models that are not smooth, and events that can happen at many times."""

import math

import numpy as np
import pytest
from scipy import stats

import raretail
from tests.specs import STANDARD_ERRORS, assert_agrees, brute_force, final_values, jumping, one_variable

HIGHEST = {"observable": {"expression": "x", "over": "max"}}


def first_point(spec):
    return raretail.estimate(spec | {"seed": 1}).tail.points[0]


def assert_mean(values, truth):
    assert abs(values.mean() - truth) < STANDARD_ERRORS * stats.sem(values) < 0.1 * abs(truth)


def test_steps_near_an_edge_that_absorbs_keep_the_mean():
    """The process is a martingale, and one step is fifty times as long as a path takes to be absorbed."""
    model = one_variable(initial=0.001, noise="sqrt(x)") | {"scheme": "weak2"}
    values = final_values(model, "x", 4_000_000, dt=0.1)
    assert values.min() == 0
    assert_mean(values, 0.001)


def test_a_rare_allele_is_fixed_as_often_as_the_scale_function_says():
    model = one_variable(initial=0.001, drift="-3*x*(1 - x)", noise="sqrt(max(x*(1 - x), 0))")
    point = first_point({"model": model, "until": "x <= 0 or x >= 1", "thresholds": [0.99]} | HIGHEST)
    assert_agrees(point, math.expm1(0.006) / math.expm1(5.94), resolves=0.4)


@pytest.mark.parametrize(("noise", "side"), [("where(x > 0, 1, 0.2)", 1), ("0.2 + 0.8*(x <= 0)", -1)])
def test_steps_across_an_interface_are_exact(noise, side):
    values = side * final_values(one_variable(noise=noise) | {"scheme": "weak2"}, "x", 200_000, dt=0.25)
    assert_mean(1.0 * (values > 0), 1 / 6)
    assert_mean(1.0 * (values > 1), stats.norm.sf(1) / 3)
    assert_mean(1.0 * (values < -0.2), stats.norm.sf(1) * 5 / 3)


def test_two_media_are_answered_at_an_ordinary_step():
    result = raretail.estimate(
        {"model": one_variable(noise="where(x > 0, 1, 0.2)"), "horizon": 1, "thresholds": [3.5], "seed": 1}
    )
    assert_agrees(result.tail.points[0], stats.norm.sf(3.5) / 3, resolves=0.4)
    assert result.cost.model_steps < 2e8


@pytest.mark.slow
def test_the_order_of_a_test_inside_an_average_is_measured():
    """The answers are from the Feynman-Kac formula, with Talbot's inversion."""
    spec = {"model": one_variable(noise=1), "observable": {"expression": "abs(x) < 0.05", "over": "mean"}}
    result = raretail.estimate(spec | {"horizon": 1, "thresholds": [0.3, 0.4], "seed": 1})
    for point, truth in zip(result.tail.points, (7.94e-4, 2.72e-6), strict=True):
        assert_agrees(point, truth, resolves=0.4)
    assert "runs at 4 and 16 times the step" in result.tail.notes[0]


@pytest.mark.parametrize(
    ("pulse", "integral"),
    [
        ("interp(t, times, rain)", 3),
        ("where(abs(t - 3000.3) < 0.01, 150, 0)", 3),
        ("30*exp(-((t - 3000.3)/0.05)^2)", 1.5 * math.sqrt(math.pi)),
    ],
)
def test_a_pulse_counts_in_full_however_narrow_it_is(pulse, integral):
    model = one_variable(drift=f"-x/2000 + {pulse}", noise=0.03)
    model["parameters"] = {"times": [0, 3000.1, 3000.3, 3000.5, 3650], "rain": [0, 0, 15, 0, 0]}
    truth = stats.norm.sf(6, integral * math.exp(-649.7 / 2000), math.sqrt(-0.9 * math.expm1(-3.65)))
    assert_agrees(first_point({"model": model, "horizon": 3650, "thresholds": [6]}), truth, resolves=0.3)


@pytest.mark.slow
def test_a_pulse_that_cannot_be_averaged_gets_a_step_that_shows_it():
    model = one_variable(noise="where(abs(t - 0.7) < 0.001, 30, 0.5)")
    truth = stats.norm.sf(3 / math.sqrt(0.002 * 900 + 0.998 * 0.25))
    assert_agrees(first_point({"model": model, "horizon": 1, "thresholds": [3]}), truth, resolves=0.4)


@pytest.mark.parametrize("until", ["abs(x - 1) < 0.001", "0.999 < x < 1.001", "(x - 1)^2 < 1e-6"])
@pytest.mark.parametrize("motion", [{"drift": 2}, {"drift": 2, "noise": 0.1}], ids=["drift", "noise"])
@pytest.mark.parametrize("over", ["final", "max"])
def test_a_path_ends_at_a_window_that_one_step_would_pass(until, motion, over):
    spec = {"model": one_variable(**motion), "horizon": 1, "until": until, "observable": {"over": over}}
    result = raretail.estimate(spec | {"thresholds": [0.9989, 0.9991], "method": brute_force(500), "seed": 1})
    assert [point.probability for point in result.tail.points] == [1, None]


def test_an_extreme_is_watched_between_steps_beside_jumps_too():
    spec = {"model": jumping({"x": {"initial": 0, "noise": 1}, "n": 0}, (3, {"n": 1})), "horizon": 1, "seed": 1}
    values = final_values(spec["model"], HIGHEST["observable"], 400_000)
    assert abs(values.mean() - math.sqrt(2 / math.pi)) < STANDARD_ERRORS * stats.sem(values)


def test_a_jump_passes_over_a_window():
    spec = {"model": jumping({"x": 0}, (50, {"x": 0.7})), "horizon": 1, "until": "abs(x - 1) < 0.1"}
    assert first_point(spec | {"thresholds": [2], "method": brute_force(500)}).probability == 1


DAYS = np.arange(366)


@pytest.mark.parametrize(
    ("observable", "depths"),
    [
        ("x + 3*cos(2*pi*(t - 182)/365)", 8 - 3 * np.cos(2 * np.pi * (DAYS - 182) / 365)),
        ("x*(1.2 + 0.4*sin(2*pi*t/100))", 8 / (1.2 + 0.4 * np.sin(2 * np.pi * DAYS / 100))),
        ("x + 2 + 2*(abs(t - 77) < 1)", 6 - 2.0 * (DAYS == 77)),
    ],
    ids=["the mean", "the spread", "one day"],
)
def test_each_stretch_of_a_year_gets_its_share(observable, depths):
    spec = {"model": one_variable(initial="normal()", step="normal()"), "horizon": 365, "thresholds": [8], "seed": 1}
    method = {"target_relative_error": 0.024}
    result = raretail.estimate(spec | {"observable": {"expression": observable, "over": "max"}, "method": method})
    assert_agrees(result.tail.points[0], -math.expm1(stats.norm.logcdf(depths).sum()))
    assert result.cost.model_steps < 5e7
