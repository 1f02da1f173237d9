"""Boosts and tilts: their weights are exact, their paths are kept apart, and pilots learn them."""

import math

import numpy as np
import pytest
from scipy import stats

import raretail
from raretail_engine.equations.proposals import DrawBlock, Proposal
from raretail_engine.equations.tree import Node
from raretail_engine.planning.learning.tilts import fitted_tilt
from raretail_engine.planning.strategies import boosts
from tests.specs import assert_agrees, fault_in, genealogical, jumping, one_variable
from validation.causes import LISTABLE, SAMPLED, without_listing
from validation.models import FURTHER_MODELS

UNSELECTED = genealogical(0, particles=5000, replicas=24, ess_threshold=1e-9, selections=2)
HIGHEST = {"observable": {"expression": "x", "over": "max"}}


def tilt(rates=(), shifts=(), scales=()):
    return {"tilt": {"rates": [list(rates)], "shifts": [list(shifts)], "scales": [list(scales)]}}


def point_of(spec):
    return raretail.estimate({"horizon": 1, "observable": "x", "seed": 1} | spec).tail.points[0]


COUNTS = np.arange(1, 60)
TILTED = {
    "rates that change with time, in two spans": (
        jumping({"x": 0}, ("6*t^2 + sin(20*t)^2", {"x": 1})),
        {"tilt": {"rates": [[3], [6]], "shifts": [[], []], "scales": [[], []]}},
        (13.5, stats.poisson.sf(13, 2.5 - math.sin(40) / 80)),
    ),
    "a rate and a size, with boosts": (
        jumping({"x": 0}, (2, {"x": "exponential()"})),
        tilt([3], [1], [1.5]) | {"boost_jumps": True},
        (20, stats.poisson.pmf(COUNTS, 2) @ stats.gamma.sf(20, COUNTS)),
    ),
    "the sizes at each site of a ring": (
        jumping({"y": {"initial": 0, "size": 3}}, ("1 + 0*y", {"y": "normal()"}), let={"x": "sum(y)"}),
        tilt([2], [1.2], [1.2]),
        (9, stats.poisson.pmf(COUNTS, 3) @ stats.norm.sf(9 / np.sqrt(COUNTS))),
    ),
    "a first draw and a uniform step, with boosts": (
        one_variable(initial="normal()", step="x + (uniform() < 1e-4)*2"),
        tilt([], [3.5, -1], [1, 2]) | {"boost_draws": True},
        (5, (1 - 1e-4) * stats.norm.sf(5) + 1e-4 * stats.norm.sf(3)),
    ),
    "a noise between jumps": (
        jumping({"x": {"initial": 0, "noise": 1}, "y": 0}, (30, {"y": 1})),
        tilt([1], [5], [1]),
        (5, stats.norm.sf(5)),
    ),
}


@pytest.mark.parametrize("case", [pytest.param(c, marks=[pytest.mark.slow] * (k > 1)) for k, c in enumerate(TILTED)])
def test_the_weights_undo_a_tilt(case):
    model, changes, (threshold, truth) = TILTED[case]
    assert_agrees(point_of({"model": model, "thresholds": [threshold], "method": UNSELECTED | changes}), truth)


SHOCKED = jumping({"x": 0}, (1, {"x": 1}), (1e-7, {"x": 7}))
BOTH_WAYS = stats.poisson.sf(12, 1) + 1e-7 * stats.poisson.sf(5, 1)
SPLITTING = {"name": "splitting", "particles": 20_000, "replicas": 12}


@pytest.mark.parametrize(
    "method",
    [
        genealogical(weights=["flat"], particles=4000, replicas=100),
        pytest.param(genealogical(2, particles=20_000, replicas=100), marks=pytest.mark.slow),
        pytest.param(SPLITTING | {"features": ["x", "t"], "coefficients": [1, -5]}, marks=pytest.mark.slow),
    ],
    ids=["bins", "a potential", "splitting"],
)
def test_a_rare_cause_that_needs_luck_too_is_found_beside_the_ordinary_way(method):
    spec = {"model": SHOCKED, "dt": 1 / 32, "thresholds": [12.5], "method": method | {"boost_jumps": True}}
    point = point_of(spec)
    assert_agrees(point, BOTH_WAYS, resolves=0.3)
    shares = {route.name: route.share for route in point.routes}
    assert shares["the ordinary jumps"] == pytest.approx(
        stats.poisson.sf(12, 1) / BOTH_WAYS, abs=2 * point.relative_error
    )


def test_a_fit_keeps_what_the_paths_show_and_drops_what_is_noise():
    proposal = Proposal((DrawBlock("step", Node("normal")),), (0, 0, 0), False, False, spans=1)
    jumps = [30, 10, 10.1, 10, 0.5, 1e-6]
    found = fitted_tilt(proposal, np.array([*jumps, 20, 20 * 0.8, 20 * (0.8**2 + 4)]), paths=100)
    assert found.rates[0] == pytest.approx([3, 1, 1], rel=0.01)
    assert (*found.shifts[0], *found.scales[0]) == pytest.approx((0.8, 2), rel=0.01)


def test_auto_learns_a_tilt_for_gamma_draws_and_its_choices_make_a_spec():
    case = FURTHER_MODELS["A sum of gamma draws"]
    result = raretail.estimate(case.spec | {"seed": 1, "method": {"target_relative_error": 0.025}})
    assert_agrees(result.tail.points[0], *case.truths())
    assert min(min(row) for row in result.tuning.spec.method.tilt.shifts) > 0.5
    assert_agrees(raretail.estimate(result.tuning.spec).tail.points[0], *case.truths(), resolves=0.15)


@pytest.mark.slow
def test_a_few_skewed_draws_of_which_any_may_be_the_large_one():
    """Selection would kill the paths whose large draw comes last."""
    spec = {"model": one_variable(initial=0, step="x + gamma(0.57, 1)"), "horizon": 5, "thresholds": [27]}
    ratios = [point_of(spec | {"seed": seed}).probability / stats.gamma.sf(27, 5 * 0.57) for seed in range(20)]
    assert abs(np.mean(ratios) - 1) < 3.5 * stats.sem(ratios) < 0.1


@pytest.mark.slow
def test_an_opinion_that_is_twice_as_high_but_uncertain_is_heard_further(monkeypatch):
    """With this seed, boosts without selection are chosen first, and they miss the way through the noise."""
    monkeypatch.setattr(boosts, "NOTABLE_SHARE", 1e9)
    model = jumping({"x": {"initial": 0, "drift": "-x", "noise": 1.41}}, (9.8e-7, {"x": 5.7}))
    spec = {"model": model, "horizon": 2, "thresholds": [4.9], "seed": 41556, "method": {"max_trajectories": 100_000}}
    deviation = 1.41 * math.sqrt(-math.expm1(-4) / 2)
    after_a_shock = stats.norm.sf((4.9 - 5.7 * np.exp(-np.linspace(0, 2, 20_001))) / deviation).mean()
    assert_agrees(point_of(spec), stats.norm.sf(4.9 / deviation) + 2 * 9.8e-7 * after_a_shock, resolves=0.45)


def test_a_tilt_does_not_starve_the_common_thresholds():
    thresholds = [10, 25, 50, 80, 110]
    spec = FURTHER_MODELS["A sum of gamma draws"].spec | {"thresholds": thresholds, "seed": 1}
    for point in raretail.estimate(spec).tail.points:
        assert_agrees(point, stats.chi2.sf(point.threshold, 20), resolves=0.4)


@pytest.mark.slow
def test_tilted_splitting_leaves_the_nearer_thresholds_to_untilted_runs():
    """Claims against a premium of 2, until the insurer is 5 ahead. exp(x/2) is a martingale."""
    model = jumping({"x": {"initial": 0, "drift": -2}}, (1, {"x": "exponential()"}))
    result = raretail.estimate({"model": model, "until": "x < -5", "thresholds": [20, 100], "seed": 1} | HIGHEST)
    assert "tilted" in result.tuning.summary[-1]
    for point in result.tail.points:
        truth = -math.expm1(-2.5) / (2 * math.exp(point.threshold / 2) - math.exp(-2.5))
        assert_agrees(point, truth, resolves=0.45)
    assert result.tail_at([10]).points[0].probability == pytest.approx(3.1e-3, rel=0.4)


CAUSES = without_listing(LISTABLE) | {name: case for name, case in SAMPLED.items() if "heavy tail" not in name}


@pytest.mark.slow
@pytest.mark.parametrize("case", CAUSES.values(), ids=CAUSES)
def test_auto_samples_a_rare_cause_untuned(case):
    result = raretail.estimate(case.spec | {"seed": 1})
    points = (result.passage_times if result.spec.passage_time else result.tail).points
    for point, truth in zip(points, case.truths(), strict=True):
        assert point.status == "ok"
        assert abs(math.log((point.mean if result.spec.passage_time else point.probability) / truth)) < (
            4 * point.relative_error
        )


@pytest.mark.parametrize(
    ("changes", "field", "words"),
    [
        (tilt([1], [], []), "method.tilt.rates", "1 row(s) of 2"),
        (tilt([1, 0], [], []), "method.tilt.rates[0][1]", "0.000001"),
        ({"name": "non_interacting", "boost_jumps": True}, "method.boost_jumps", "would lose the paths"),
    ],
)
def test_a_proposal_that_cannot_be_is_refused(changes, field, words):
    fault = fault_in({"model": SHOCKED, "horizon": 1, "method": genealogical(1) | changes})
    assert (fault.field, words in fault.message) == (field, True)
