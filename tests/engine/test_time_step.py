"""Answers for the equations themselves: the choice of a step, the measure of its bias, and rounding."""

import math
import re

import numpy as np
import pytest
from scipy import stats

import raretail
from tests import exact
from tests.exact import LORENZ96, MAXIMUM, OU
from tests.specs import admitted, assert_agrees, brute_force, genealogical, one_variable
from validation.chaos import FURTHER_CHAOS


def spring(stiffness, damping, noise):
    state = {
        "x": {"initial": 0, "drift": "v"},
        "v": {"initial": 0, "drift": f"-{stiffness}*x - {damping}*v", "noise": noise},
    }
    return {"model": {"state": state}, "observable": "x"}


def spring_tail(stiffness, damping, noise, horizon, threshold):
    variance = exact.continuous_covariance([[0, 1], [-stiffness, -damping]], [[0], [noise]], horizon)[0, 0]
    return stats.norm.sf(threshold / math.sqrt(variance))


def with_scheme(spec, scheme):
    return spec | {"model": spec["model"] | {"scheme": scheme}}


BROWNIAN = {"model": one_variable(noise=1), "horizon": 1, "observable": MAXIMUM, "thresholds": [5]}
GEOMETRIC = {"model": one_variable(initial=1, noise="0.8*x"), "horizon": 1, "thresholds": [40]}
GEOMETRIC_TAIL = stats.norm.sf((math.log(40) + 0.32) / 0.8)
LIGHT_SPRING = spring(100, 0.2, math.sqrt(40)) | {"horizon": 20, "thresholds": [4]}
STIFF = {"model": one_variable(drift="-500*x", noise="sqrt(1000)"), "horizon": 1, "thresholds": [6]}
SHARED = {name: {"initial": 0, "noise": {"w": 1}} for name in "xy"}
SQUARE_ROOT = one_variable(initial=1, drift="2*(1 - x)", noise="0.6*sqrt(x)")
CONTINUOUS = {
    "a maximum": (BROWNIAN, 2 * stats.norm.sf(5)),
    "a minimum of a ring's mean": (
        {"model": one_variable(size=4, drift=0.5, noise=2), "horizon": 1, "tail": "lower", "thresholds": [-4]}
        | {"observable": {"expression": "mean(x)", "over": "min"}},
        stats.norm.sf(4.5) + math.exp(-4) * stats.norm.sf(3.5),
    ),
    "staying within bounds": (
        BROWNIAN | {"observable": {"expression": "abs(x)", "over": "max"}, "tail": "lower", "thresholds": [0.35]},
        4 / math.pi * math.exp(-((math.pi / 0.35) ** 2) / 8),
    ),
    "geometric growth": (GEOMETRIC, GEOMETRIC_TAIL),
    "a shared noise": (
        {"model": {"state": SHARED}, "horizon": 1, "observable": "x + y", "thresholds": [6]},
        stats.norm.sf(3),
    ),
    "a spring": (spring(4, 0.5, 1) | {"horizon": 5, "thresholds": [3]}, spring_tail(4, 0.5, 1, 5, 3)),
    "a lightly damped spring": (LIGHT_SPRING, spring_tail(100, 0.2, math.sqrt(40), 20, 4)),
    "a stiff relaxation": (STIFF, stats.norm.sf(6)),
    "a square root's lower tail": (
        {"model": SQUARE_ROOT, "horizon": 1, "tail": "lower", "thresholds": [0.15]},
        exact.square_root_law(2, 1, 0.6, 1, 1).cdf(0.15),
    ),
    "the catalogue's process": (OU | {"dt": "auto", "spin_up": 0.3, "thresholds": [4]}, exact.ou_tail(4, 2.3)),
    "a time average": (
        OU | {"dt": "auto", "horizon": 20, "observable": exact.AVERAGE, "thresholds": [1]},
        exact.ou_average_tail(1),
    ),
    "a forcing that vanishes on a grid of 128": (
        {"model": one_variable(drift="sin(2*pi*t)^2", noise=1), "horizon": 64, "thresholds": [64]},
        stats.norm.sf(4),
    ),
    "stiffness that the start does not show": (
        {"model": one_variable(drift="-200*x^3", noise=1), "horizon": 8, "thresholds": [0.55]},
        stats.gennorm.sf(0.55, 4, scale=100**-0.25),
    ),
}


def run(spec, **changes):
    return raretail.estimate(spec | {"seed": 1} | changes)


def assert_holds(point, truth):
    """The interval is one of 95%, so twice its width is about four standard errors."""
    low, high = np.log(np.array(point.interval) / point.probability)
    assert point.status == "ok"
    assert 2 * low < math.log(truth / point.probability) < 2 * high < 0.55


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] * (k % 4 > 0)) for k, case in enumerate(CONTINUOUS)]
)
def test_with_no_dt_the_answer_is_for_continuous_time(case):
    spec, truth = CONTINUOUS[case]
    result = run(spec)
    assert_holds(result.tail.points[0], truth)
    assert not result.warnings
    assert (result.spec.dt, result.checks.checks[0].name) == ("auto", "step_bias")
    assert "In continuous time" in str(result)


@pytest.mark.parametrize("method", [brute_force(50_000, 8), genealogical(1.5, replicas=100, selections=10)], ids=str)
@pytest.mark.parametrize("thresholds", [[2.5], None])
def test_so_it_is_for_a_method_that_is_set_by_hand(method, thresholds):
    result = run(BROWNIAN, method=method, thresholds=thresholds)
    assert_agrees(result.tail_at([2.5]).points[0], 2 * stats.norm.sf(2.5))
    assert result.checks.checks[0].points


@pytest.mark.slow
def test_a_step_whose_bias_shows_only_in_the_tail_is_shortened():
    result = run(with_scheme(GEOMETRIC, "euler"), method={"target_relative_error": 0.05})
    assert_holds(result.tail.points[0], GEOMETRIC_TAIL)
    assert result.checks.checks[0].points[0].ratio == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_the_measured_bias_is_the_true_one():
    """Euler's chain for this process is normal too."""
    model = one_variable(drift="-x", noise=1) | {"scheme": "euler"}
    result = run(
        {"model": model, "horizon": 2, "dt": 0.01, "thresholds": [2, 5], "checks": {"step_bias": True}},
        method={"target_relative_error": 0.04},
    )
    deviation = exact.euler_deviation([[-1]], [1], 0.01, 200, [1])
    for point, measured in zip(result.tail.points, result.checks.checks[0].points, strict=True):
        bias = math.log(stats.norm.sf(point.threshold / deviation) / exact.ou_tail(point.threshold))
        error = math.log(measured.interval[1] / measured.ratio) / 1.96
        assert abs(math.log(measured.ratio) - bias) < 4 * error + 0.1 * bias < 0.6 * bias
        assert point.interval[0] < exact.ou_tail(point.threshold) < point.interval[1]
    assert [point.status for point in result.tail.points] == ["ok", "unreliable"]


def test_a_point_that_the_step_spoils_names_a_dt_that_does():
    (point,) = (result := run(GEOMETRIC, dt=0.125, thresholds=[100])).tail.points
    assert (point.status, result.spec.model.scheme) == ("unreliable", "weak2")
    assert point.reason in " ".join(result.warnings)
    dt = float(point.reason.split("dt = ")[1].split()[0])
    assert_holds(run(GEOMETRIC, dt=dt, thresholds=[100]).tail.points[0], stats.norm.sf((math.log(100) + 0.32) / 0.8))


def test_the_check_costs_at_most_a_quarter():
    spec = spring(4, 0.5, 1) | {"horizon": 5, "dt": 0.02, "thresholds": [3], "method": brute_force(2000, 10)}
    checked, plain = (run(spec, thresholds=[1], checks={"step_bias": wanted}) for wanted in (True, False))
    assert 0.1 < 1 - plain.cost.model_steps / checked.cost.model_steps < 0.25


@pytest.mark.slow
def test_on_given_steps_it_says_what_watching_all_the_time_would_add():
    result = run(BROWNIAN, dt=0.01)
    on_steps = exact.on_a_grid(lambda x: 0 * x, 1, 0, 0.01, 100, -5, 5, "exit", 2000)
    assert_holds(result.tail.points[0], on_steps)
    (watching,) = result.checks.checks[1].points
    error = math.log(watching.interval[1] / watching.ratio) / 1.96
    assert abs(math.log(watching.ratio * on_steps / (2 * stats.norm.sf(5)))) < 4 * error < 0.15
    assert "Watching it all the time" in result.tail.notes[1]


def test_a_step_that_is_too_long_for_a_stiff_system_is_named():
    result = run(STIFF, dt=0.01, thresholds=[3], checks={"time_step": True})
    assert result.tail.points[0].status == "unreliable"
    assert "stiff" in result.tail.points[0].reason


@pytest.mark.parametrize(("spec", "words"), [(LIGHT_SPRING, "period of 0.628"), (STIFF, "rate 500")])
def test_a_chain_that_is_unstable_gets_a_warning(spec, words):
    (warning,) = admitted(with_scheme(spec, "euler") | {"dt": 0.01}).quote.warnings
    assert "unstable" in warning
    assert words in warning
    assert not admitted(spec | {"dt": 0.01}).quote.warnings
    assert not admitted(with_scheme(spec, "euler") | {"dt": 1e-4}).quote.warnings


def test_the_instability_of_a_large_ring_is_seen_too():
    model = one_variable(size=5000, drift="100*(x[i-1] - 2*x + x[i+1])", noise=1)
    spec = {"model": model, "horizon": 1, "observable": "mean(x)"}
    assert "unstable" in admitted(spec | {"dt": 0.01}).quote.warnings[0]
    assert 1 / 1000 < admitted(spec).problem.dt < 1 / 390


@pytest.mark.parametrize("dt", [1.27 / 640, "auto"])
@pytest.mark.slow
def test_in_chaos_distributions_are_compared(dt):
    result = run(LORENZ96, dt=dt, thresholds=[1600], checks={"step_bias": True})
    assert_agrees(result.tail.points[0], *exact.LORENZ96_TAIL[1600], resolves=0.4)
    assert "Comparing distributions" in result.tail.notes[0]
    assert "distributions" in result.checks.checks[-1].description


def test_in_chaos_a_step_that_is_too_long_is_not_ok():
    result = run(LORENZ96, dt=1.27 / 128, thresholds=[1200], checks={"step_bias": True})
    assert result.tail.points[0].status == "unreliable"
    assert "would do" in result.tail.points[0].reason


def test_in_chaos_the_step_that_is_advised_need_only_follow_the_dynamics():
    chain = FURTHER_CHAOS["A driven chain of 10 Duffing oscillators"].spec
    spec = chain | {"thresholds": [0.3], "method": brute_force(2000), "checks": {"step_bias": True}, "seed": 1}
    reason = raretail.estimate(spec | {"dt": 0.25}).tail.points[0].reason
    error, advised = map(float, re.search(r"half steps by (\S+)%; dt = (\S+) would do", reason).groups())
    assert 0 < error < 2
    assert advised == 0.05
    assert raretail.estimate(spec | {"dt": advised}).tail.points[0].status == "ok"


WARMING = {"T": {"initial": 288, "drift": 1e-3}, "x": {"initial": 0, "noise": 0.003}}
FLOAT32 = {"horizon": 10, "dt": 0.01, "precision": "float32"}


@pytest.mark.parametrize("method", ["auto", brute_force(20_000, 4)], ids=str)
def test_float32_that_loses_a_drift_is_caught(method):
    model = {"state": WARMING, "scheme": "euler"}
    result = run(FLOAT32 | {"model": model, "observable": "T + x", "thresholds": [288.025], "method": method})
    assert result.tail.points[0].status == "unreliable"
    assert "float32 rounding loses 100% of each step's change of T" in result.warnings[0]


@pytest.mark.slow
def test_float32_that_underflows_is_caught_and_float32_that_is_sound_is_not():
    result = run(FLOAT32 | {"model": one_variable(step="x + 1e-50*normal()"), "dt": 1, "thresholds": [1e-49]})
    assert "float32" in result.warnings[0]
    result = run(OU, precision="float32", thresholds=[3])
    assert_holds(result.tail.points[0], exact.ou_tail(3))
    assert not result.warnings
    chaotic = run(LORENZ96, precision="float32", thresholds=[1200], method=brute_force(1000, 2))
    assert (chaotic.tail.points[0].status, chaotic.warnings) == ("ok", [])


@pytest.mark.parametrize(("offset", "scale"), [(9e9, 1), (0, 1e-34), (0, 1e40)])
@pytest.mark.parametrize("over", ["final", "max"])
@pytest.mark.slow
def test_offsets_and_scales_work_as_well_as_unit_ones(offset, scale, over):
    def result_for(offset, scale):
        velocity = {"initial": 0, "drift": f"-4*(x - {offset!r}) - v/2", "noise": scale}
        model = {"state": {"x": {"initial": offset, "drift": "v"}, "v": velocity}, "scheme": "heun"}
        spec = {"model": model, "horizon": 4, "dt": 0.05, "observable": {"expression": "x", "over": over}}
        return run(spec, thresholds=[offset + 2.4 * scale])

    unit, scaled = result_for(0, 1), result_for(offset, scale)
    (point,) = unit.tail.points
    assert_agrees(scaled.tail.points[0], point.probability, point.relative_error, resolves=0.55)
    assert scaled.cost.model_steps < 3 * unit.cost.model_steps
    assert (max(scaled.paths().mean) - offset) / scale == pytest.approx(max(unit.paths().mean), rel=0.4)
