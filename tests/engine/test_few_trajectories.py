"""The rank weight, the error of one run, and `auto` under `max_trajectories`."""

import math

import numpy as np
import pytest
from scipy import stats

import raretail
from raretail_engine.spec.ranks import Ranking
from tests.exact import LORENZ96, OU, OU_EQUATIONS
from tests.specs import STANDARD_ERRORS, fault_in, genealogical, one_variable
from validation.few import FEW, deviation_of_the_mean

MEAN = FEW["Mean, memory of 5 days"].spec


def points(spec, seeds):
    return [raretail.estimate(spec | {"seed": seed}, threads=1).tail.points[-1] for seed in range(seeds)]


def assert_calibrated(found, truth, most_error):
    ratios = np.array([point.probability or 0 for point in found]) / truth
    assert abs(ratios.mean() - 1) < STANDARD_ERRORS * stats.sem(ratios)
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < most_error
    holds = [point.interval[0] < truth < point.interval[1] for point in found if point.interval]
    assert np.mean(holds) > 0.95 - STANDARD_ERRORS * math.sqrt(0.95 * 0.05 / len(holds))


def test_normal_scores_follow_the_weights_and_ties_share_one():
    ranking = Ranking(np.array([3.0, 1, 2, 1]), np.log([1e-200, 0.3, 0.4, 0.3]))
    assert ranking.scores == pytest.approx(stats.norm.isf([0.5e-200, 0.7, 0.2, 0.7]))
    assert not np.ptp(Ranking(np.zeros(5), np.zeros(5)).potential(3))


def test_the_rank_weight_needs_no_scale():
    def estimate(score):
        method = genealogical(weights=[{"kind": "rank", "probability": 1e-3}], particles=200, replicas=1, score=score)
        return raretail.estimate(MEAN | {"seed": 1, "method": method}).tail.points[0].probability

    assert estimate("so_far") == estimate("1e9*exp(40*so_far)")


@pytest.mark.parametrize(
    ("method", "most_error"),
    [
        ({"max_trajectories": 200}, 0.6),
        (genealogical(weights=["rank"], particles=200, replicas=1, selections=18), 0.7),
        (genealogical(9.5, particles=1000, replicas=1, selections=18), 0.3),
    ],
    ids=["auto", "rank", "exponential"],
)
def test_one_run_has_an_interval_that_holds(method, most_error):
    assert_calibrated(points(MEAN | {"method": method}, 80), 1e-3, most_error)


def test_a_collapsed_tilt_is_never_ok():
    found = points(FEW["Mean of exp(x)"].spec | {"method": genealogical(12, particles=200, replicas=1)}, 20)
    assert {point.status for point in found} <= {"unreliable", "not_reached"}


@pytest.mark.parametrize(
    "spec",
    [
        MEAN,
        MEAN | {"thresholds": None, "probabilities": [1e-3]},
        MEAN | {"thresholds": None, "tail": "lower", "spin_up": 10},
        OU | {"thresholds": [2]},
        {"model": OU_EQUATIONS, "horizon": 2, "dt": 0.02, "thresholds": [2]},
        LORENZ96 | {"thresholds": [1200]},
        {"model": "gaussian", "thresholds": [2]},
    ],
    ids=range(7),
)
def test_the_budget_holds_and_is_used(spec):
    result = raretail.estimate(spec | {"seed": 1, "method": {"max_trajectories": 500}})
    steps = round((result.spec.horizon + result.spec.spin_up) / result.spec.dt)
    assert 0.98 * 500 * steps <= result.cost.model_steps <= 500 * steps
    assert any(point.status == "ok" for point in result.tail.points)


def test_continuous_time_chooses_its_step_within_the_budget():
    model = one_variable(drift="-x", noise=1)
    spec = {"model": model, "horizon": 2, "thresholds": [2], "method": {"max_trajectories": 1000}}
    assert_calibrated(points(spec, 40), stats.norm.sf(2 / math.sqrt((1 - math.exp(-4)) / 2)), 0.5)


def test_a_status_does_not_pick_out_the_lucky_runs():
    """At 3e-6, about one run in seven has three families, and those are half as high again as the truth."""
    found = points(MEAN | {"thresholds": [4.53 * deviation_of_the_mean(5)], "method": {"max_trajectories": 200}}, 100)
    lucky = [point for point in found if (point.families or 0) >= 3]
    assert len(lucky) > 8
    assert sum(point.status == "ok" for point in lucky) < len(lucky) / 2
    assert any("further out than a population" in (point.reason or "") for point in lucky)


def test_too_few_are_refused():
    assert fault_in(MEAN | {"method": {"max_trajectories": 5}}).field == "method.max_trajectories"
