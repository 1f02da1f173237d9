"""Mean passage times, and the return times that stand in for them."""

import math

import numpy as np
import pytest

import raretail
from tests.exact import MAXIMUM, OU, chain_passage_time
from tests.faulty import OrnsteinUhlenbeck
from tests.specs import STANDARD_ERRORS, brute_force, fault_in, jumping, one_variable
from validation.stopping import ESCAPES, FURTHER_STOPPING, STOPPING

RED_NOISE = {"model": one_variable(step="0.8*x + 0.6*normal()"), "passage_time": True, "seed": 1}


def assert_agrees(point, truth, resolves=0.1):
    assert point.status == "ok"
    assert point.rate == 1 / point.mean
    assert abs(point.mean / truth - 1) < STANDARD_ERRORS * point.relative_error < resolves


def red_noise_time(level):
    return chain_passage_time(0.8, 0.6, level)


@pytest.mark.slow
def test_short_and_long_waits_are_answered_in_one_job():
    result = raretail.estimate(RED_NOISE | {"thresholds": [1, 3.5, 4.2], "method": {"target_relative_error": 0.025}})
    assert result.warnings == []
    for point in result.passage_times.points:
        assert_agrees(point, red_noise_time(point.threshold))


@pytest.mark.parametrize(
    "method", [{"name": "splitting", "particles": 20_000, "replicas": 2}, brute_force(3000)], ids=str
)
def test_a_method_of_one_s_own_answers_too(method):
    result = raretail.estimate(RED_NOISE | {"tail": "lower", "thresholds": [-3.3], "method": method})
    assert_agrees(result.passage_times.points[0], red_noise_time(3.3), resolves=0.15)


def test_a_start_near_the_threshold_shortens_the_wait():
    """From one below it, to half of that from 0."""
    walk = {"model": one_variable(initial=14, step="max(x + where(uniform() < 1/3, 1, -1), 0)"), "inclusive": True}
    result = raretail.estimate(RED_NOISE | walk | {"thresholds": [15], "method": {"target_relative_error": 0.025}})
    assert_agrees(result.passage_times.points[0], 3 * (2**15 - 1))


@pytest.mark.slow
def test_a_python_model_has_passage_times():
    class RedNoise(OrnsteinUhlenbeck):
        dt = 1

        def advance(self, states, t0, t1, rng):
            return 0.8 * states + 0.6 * rng.standard_normal(states.shape)

    spec = RED_NOISE | {"model": RedNoise(), "thresholds": [4.5], "method": {"target_relative_error": 0.05}}
    assert_agrees(raretail.estimate(spec).passage_times.points[0], red_noise_time(4.5), resolves=0.2)


def test_a_python_model_that_depends_on_time_is_not_taken_to_be_steady():
    class Changing(OrnsteinUhlenbeck):
        def advance(self, states, t0, t1, rng):
            return super().advance(states, t0, t1, rng) + (t0 > 5000) * (t1 - t0)

    with pytest.raises(raretail.JobFailedError, match="depends on the time"):
        raretail.estimate({"passage_time": True, "thresholds": [5]}, Changing())
    spec = {"passage_time": True, "observable": "observed + t/1e4", "thresholds": [5], "method": "splitting"}
    with pytest.raises(raretail.SpecError, match="free of t"):
        raretail.estimate(spec, OrnsteinUhlenbeck())


def test_a_rate_that_depends_on_time_is_waited_for():
    spec = {"model": jumping({"n": 0}, ("2*t", {"n": 1})), "passage_time": True, "thresholds": [0.5], "seed": 1}
    result = raretail.estimate(spec | {"method": {"target_relative_error": 0.01}})
    assert_agrees(result.passage_times.points[0], math.sqrt(math.pi) / 2, resolves=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "threshold", "words"),
    [
        (
            {"state": {"x": {"initial": 0, "step": "0.8*x + s*normal()"}, "s": {"initial": "uniform(0.4, 0.6)"}}},
            5.5,
            "s does not forget its start",
        ),
        (one_variable(initial=1, step="x + (x - x^3)/50 + 0.03*normal()"), 1.5, "can be trapped there"),
        (one_variable(step="x + normal()"), 3, "cut off"),
    ],
    ids=["a frozen parameter", "a second well", "no mean at all"],
)
@pytest.mark.long
def test_where_the_start_is_not_forgotten_the_point_is_not_ok(model, threshold, words):
    spec = RED_NOISE | {"model": model, "observable": "x", "thresholds": [threshold, 1e6]}
    result = raretail.estimate(spec | {"method": {"max_model_steps": 1e8}})
    assert result.passage_times.points[0].status == "unreliable"
    assert words in result.passage_times.points[0].reason
    assert words in " ".join(result.warnings)
    assert result.cost.model_steps <= 1e8
    assert raretail.estimate(result.tuning.spec).passage_times.points[0].status != "ok"


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [STOPPING["A mean escape time"], FURTHER_STOPPING["The time until a queue has 30"], [*ESCAPES.values()][-1]]
)
def test_auto_answers_untuned(case):
    result = raretail.estimate(case.spec | {"seed": 1, "method": {"target_relative_error": 0.05}})
    assert_agrees(result.passage_times.points[0], case.truths()[0], resolves=0.2)


@pytest.mark.parametrize(
    ("change", "field", "words"),
    [
        ({"horizon": 3}, "horizon", "leave this out"),
        ({"thresholds": None}, "thresholds", "required"),
        ({"thresholds": [-3]}, "thresholds", 'tail = "lower"'),
        ({"observable": {"over": "mean"}}, "observable.over", "leave it out"),
        ({"thresholds": np.arange(1, 102)}, "thresholds", "at most 100"),
        ({"model": one_variable(step="sin(t) + normal()"), "method": "splitting"}, "method.name", "free of t"),
    ],
)
def test_what_cannot_be_asked_is_refused(change, field, words):
    fault = fault_in(RED_NOISE | {"thresholds": [3]} | change)
    assert fault.field == field
    assert words in fault.message


@pytest.mark.parametrize(
    "method", [{"target_relative_error": 0.02}, brute_force(100_000, 4, selections=8)], ids=["auto", "brute_force"]
)
@pytest.mark.parametrize(("horizon", "is_short"), [(0.25, True), (20, False)])
def test_return_times_say_when_the_horizon_is_too_short(horizon, is_short, method):
    spec = OU | {"dt": 1 / 32, "spin_up": 4, "horizon": horizon, "observable": MAXIMUM, "thresholds": [2.3], "seed": 1}
    times = raretail.estimate(spec | {"method": method}).return_times
    assert times.points[0].status == ("unreliable" if is_short else "ok")
    assert ["passage_time = true" in warning for warning in times.warnings] == [True] * is_short


@pytest.mark.slow
def test_a_mean_over_an_uncertain_rate_is_ok_though_a_far_draw_waits_too_long_to_sit_out():
    model = jumping({"c": "normal(0, 0.12)", "n": 0}, ("exp(c)", {"n": 1}), ("2*(n > 0)", {"n": -1}))
    method = {"max_model_steps": 10**8}
    spec = {"model": model, "observable": "n", "passage_time": True, "thresholds": [8.5], "seed": 1, "method": method}
    point = raretail.estimate(spec).passage_times.points[0]
    normals, weights = np.polynomial.hermite_e.hermegauss(30)
    births = np.exp(0.12 * normals)
    waits = sum((2 / births) ** k / births for n in range(9) for k in range(n + 1))
    assert point.status == "ok"
    assert abs(point.mean / (weights @ waits / weights.sum()) - 1) < 4 * point.relative_error
