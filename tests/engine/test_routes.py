"""Changes of the draws, the search for routes, and telling routes apart. `make validate` measures them at length."""

import math

import numpy as np
import pytest
from scipy import stats

import raretail
from raretail_engine.samplers.routes.shooter import Shooter
from tests import exact
from tests.exact import MAXIMUM, OU
from tests.specs import admitted, assert_agrees, fault_in, one_variable
from validation import generated
from validation.cases import DEEP_RING, ROUTES

FAST_AND_SLOW = ROUTES["A fast and a slow variable"]
NORMAL = {"initial": "normal()"}
WALK = {"model": one_variable(initial="normal()", step="x + normal() + where(uniform() < 0.02, 3, 0)"), "horizon": 8}
PUSH = {"draw": 0, "times": [2, 8], "rates": [0.2, 1]}
KICK = {"kick": [{"draw": 2, "by": -2}], "kick_time": 7, "copies": 8, "spacing": 1}


def run(spec, **changes):
    return raretail.estimate(spec | {"seed": 1} | changes)


def importance(*shifts, **size):
    return {"name": "importance", "shifts": [{"share": 0.8 / len(shifts)} | shift for shift in shifts], **size}


@pytest.mark.parametrize(
    "shifts",
    [
        [{"initial": [{"draw": 1, "by": 1.5}]}],
        [{"initial_scale": 1.5}, {"pushes": [PUSH], "initial": [{"draw": 1, "by": 1}]}],
        [{"pushes": [PUSH], "copies": 4, "spacing": 1}],
        [KICK | {"pushes": [PUSH, PUSH | {"draw": 2, "rates": [-0.3, 0]}]}],
        [KICK | {"kicks": 2, "pushes": [PUSH]}, KICK | {"kicks": 3}],
    ],
    ids=["the start", "a wider start", "copies", "a kick on a pushed draw", "several kicks"],
)
@pytest.mark.slow
def test_any_shifts_are_unbiased_and_their_weights_bounded(shifts):
    result = run(WALK, thresholds=[-99, 6], method=importance(*shifts, particles=2000, replicas=300))
    everything, point = result.tail.points
    assert_agrees(point, sum(stats.binom.pmf(k, 8, 0.02) * stats.norm.sf((6 - 3 * k) / 3) for k in range(9)), 0, 0.05)
    assert_agrees(everything, 1, resolves=0.03)
    assert everything.families > 600_000 / 5, "no weight is above 5"


def test_turned_shifts_are_unbiased_on_a_ring():
    model = one_variable(size=6, drift="-x", noise=1) | {"scheme": "implicit"}
    shift = {"pushes": [{"draw": 2, "times": [2, 4], "rates": [0.5, 4]}], "rotations": True}
    result = run(
        {"model": model, "horizon": 4, "dt": 0.1, "observable": "max(x)", "thresholds": [3]},
        method=importance(shift, replicas=40),
    )
    assert_agrees(result.tail.points[0], 6 * exact.ou_tail(3, 4))


@pytest.mark.parametrize(
    ("shift", "words"),
    [
        ({"share": 1}, "must leave"),
        ({"initial": [{"draw": 3, "by": 1}]}, "has 3 draws"),
        ({"pushes": [PUSH | {"draw": 1}]}, "names another"),
        ({"pushes": [PUSH | {"times": [3, 2]}]}, "must increase"),
        ({"pushes": [PUSH | {"rates": [1e300, 0]}]}, "at most"),
        ({"initial_scale": 2, "pushes": [PUSH]}, "of its own"),
        (KICK | {"kick_time": 8}, "beginning of a step"),
        (KICK | {"kicks": 2, "copies": 9}, "distinct steps"),
        ({"copies": 10**12}, "limits"),
    ],
)
def test_shifts_that_do_not_fit_the_model_are_refused(shift, words):
    fault = fault_in(WALK | {"method": importance(shift)})
    assert fault.field.startswith("method.shifts")
    assert words in fault.message


RING = {"size": 5, "initial": "0.3*normal() + uniform()", "drift": "x[i-1] - x^3 - 3*x + y"}
COUPLED = {"x": RING | {"noise": "0.5 + 0.2*sin(x[i+1])"}, "y": {"initial": 0, "drift": "x[2] - y*cos(t)", "noise": 1}}


@pytest.mark.parametrize("over", ["final", "mean"])
@pytest.mark.parametrize("scheme", ["euler", "weak2", "implicit"])
def test_the_gradient_by_all_draws_equals_differences(scheme, over):
    observable = {"expression": "max(x)*y + sum(x^2)", "over": over}
    spec = {
        "model": {"state": COUPLED, "scheme": scheme},
        "horizon": 1,
        "dt": 0.1,
        "spin_up": 0.2,
        "observable": observable,
    }
    shooter = Shooter(admitted(spec).problem)
    point, direction = np.random.default_rng(1).normal(size=(2, shooter.size, 1))
    values, gradients = shooter.outcomes(point + direction * [0, 1e-6, -1e-6], np.full(3, 12), True)
    assert gradients[:, 0] @ direction[:, 0] == pytest.approx((values[1] - values[2]) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("name", ROUTES)
def test_it_finds_the_event_however_it_comes_about(name):
    case = ROUTES[name]
    result = run(case.spec)
    assert_agrees(result.tail.points[0], case.truths()[0], resolves=0.4)
    assert result.cost.model_steps < case.most_steps


def uncertain_rate_tail(threshold):
    z = np.arange(-9, 5, 0.01)
    rates = np.exp(0.3 * z)
    return (0.01 * stats.norm.pdf(z) * stats.norm.sf(threshold / np.sqrt(-np.expm1(-8 * rates) / (2 * rates)))).sum()


def static(observable, threshold, **inputs):
    return {"model": {"state": inputs}, "observable": observable, "thresholds": [threshold]}


OTHERS = {
    "two rare shocks": (
        {
            "model": one_variable(step="x + 0.1*normal() + where(uniform() < 1e-6, 5, 0)"),
            "horizon": 50,
            "thresholds": [8],
        },
        sum(stats.binom.pmf(k, 50, 1e-6) * stats.norm.sf((8 - 5 * k) / math.sqrt(0.5)) for k in range(4)),
    ),
    "an uncertain rate": (
        {"model": {"state": {"k": {"initial": "exp(0.3*normal())"}, "x": {"initial": 0, "drift": "-k*x", "noise": 1}}}}
        | {"horizon": 4, "observable": "x", "thresholds": [5]},
        uncertain_rate_tail(5),
    ),
    "a rare branch at the start": (
        {
            "model": one_variable(initial="where(uniform() < 1e-7, 30, 0)", drift="-x", noise=1),
            "horizon": 2,
            "thresholds": [4],
        },
        exact.ou_tail(4) + 1e-7 * exact.ou_tail(4 - 30 * math.exp(-2)),
    ),
    "an observable with no slope": (OU | {"observable": "x > 4", "thresholds": [0.5]}, exact.ou_tail(4)),
    "a passage in a long time": (
        {
            "model": one_variable(step="0.9*x + 0.3*normal()"),
            "horizon": 3000,
            "observable": MAXIMUM,
            "thresholds": [4.4],
        },
        exact.chain_maximum(0.9, 0, 0.3, 3000, 4.4, -4),
    ),
    "a whole sphere of routes": (static("sum(u^2)", 60, u=NORMAL | {"size": 10}), stats.chi2.sf(60, 10)),
    "any site of a ring": (static("max(u)", 5.5, u=NORMAL | {"size": 50}), 50 * stats.norm.sf(5.5)),
    "the corner of a cube": (static("sum(u)", 2.99, u={"initial": "uniform()", "size": 3}), 0.01**3 / 6),
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.slow
def test_and_in_other_ways(name):
    spec, truth = OTHERS[name]
    assert_agrees(run(spec).tail.points[0], truth, resolves=0.4)


class FastAndSlow:
    dimension, dt = 2, 0.005

    def initial(self, count, rng):
        return np.zeros((count, 2))

    def advance(self, states, t0, t1, rng):
        decay = np.exp(np.array([1, 10]) * (t0 - t1))  # With the spreads of the typed chain.
        return decay * states + np.sqrt(1 - decay**2) * [0.7107, 0.7778] * rng.normal(size=states.shape)

    def observe(self, states):
        return states.max(axis=1)


@pytest.mark.parametrize(
    ("python", "names"), [(None, ["y", "x"]), (FastAndSlow(), ["x[1]", "x[0]"])], ids=["typed", "Python"]
)
@pytest.mark.slow
def test_the_result_tells_the_routes_apart(python, names):
    spec = {"horizon": 2, "thresholds": [4.2]} if python else FAST_AND_SLOW.spec
    result = raretail.estimate(spec | {"seed": 1, "paths": [names[1]]}, python)
    (point,) = result.tail.points
    assert_agrees(point, FAST_AND_SLOW.truths()[0], resolves=0.4)
    assert [route.name for route in point.routes] == names
    assert abs(math.log(point.routes[1].share / 0.042)) < 4 / math.sqrt(0.042 * point.families)
    assert f"Two ways past 4.2: {point.routes[0].share:.0%} through {names[0]}, " in str(result)
    by_fast, by_slow = result.paths(expression=names[1]).routes
    assert abs(by_fast.mean[-1]) < 1 < 4.2 < by_slow.mean[-1]
    labels = [text.get_text() for text in result.plot(kind="paths").axes[0].get_legend().get_texts()]
    assert labels[:2] == [f"{route.share:.0%} through {route.name}" for route in point.routes]


def test_the_whole_tail_can_be_read_off_a_job_with_one_threshold():
    for point in run(OU, thresholds=[4.5]).tail_at([1, 2, 3, 4]).points:
        assert_agrees(point, exact.ou_tail(point.threshold), resolves=0.6)


def test_routes_that_share_a_variable_are_named_by_what_differs():
    result = run(OU | {"observable": "x^2", "thresholds": [16]})
    assert {route.name for route in result.tail.points[0].routes} == {"x going up", "x going down"}
    result = run(OTHERS["a rare branch at the start"][0])
    assert [route.name for route in result.tail.points[0].routes] == [
        "x, driven by the start of x",
        "x, driven by the noise in x",
    ]


def test_a_route_that_selection_foresees_but_cannot_follow_leaves_the_point_unreliable():
    class Sudden(FastAndSlow):
        dt = 0.1

        def advance(self, states, t0, t1, rng):
            return states * [0.9, 0] + rng.normal(size=states.shape) * [0.31, 0.72]

    result = raretail.estimate(
        {"horizon": 2, "thresholds": [4.2], "seed": 1, "method": {"max_model_steps": 5e6}}, Sudden()
    )
    assert result.tail.points[0].status == "unreliable"
    assert "too few paths came through x[1]" in result.tail.points[0].reason


@pytest.mark.parametrize("over", ["final", "max"])
def test_selection_follows_routes_of_unlike_speeds_and_foresees_their_shares(over):
    factors, steps, level = np.array([0.99, 0.9]), 30, 5.0
    noises = np.sqrt((1 - factors**2) / (1 - factors ** (2 * steps)))

    class Pair(FastAndSlow):
        dt = 1

        def advance(self, states, t0, t1, rng):
            return factors * states + noises * rng.normal(size=states.shape)

        def observe(self, states):
            return (states * [1, 3] - [0, 2 * level]).max(axis=1)  # In ordinary paths the second is never the larger.

    parts = [
        exact.chain_maximum(factor, 0, noise, steps, level, -5) if over == "max" else stats.norm.sf(level)
        for factor, noise in zip(factors, noises, strict=True)
    ]
    result = raretail.estimate({"horizon": steps, "observable": {"over": over}, "thresholds": [5], "seed": 1}, Pair())
    assert_agrees(result.tail.points[0], sum(parts), resolves=0.4)
    foreseen = {route.name: route.foreseen for route in result.tuning.spec.method.weights[0].routes}
    log_odds_error = level**2 / math.sqrt(1000)  # From two variances, each measured on a pilot's particles.
    assert abs(math.log(foreseen["x[1]"] / foreseen["x[0]"] * parts[0] / parts[1])) < 3 * log_odds_error


@pytest.mark.slow
def test_selections_go_where_they_matter_in_a_long_horizon():
    class Slow(FastAndSlow):
        dimension, dt = 1, 0.1

        def initial(self, count, rng):
            return np.zeros((count, 1))

        def advance(self, states, t0, t1, rng):
            return 0.9 * states + math.sqrt(0.1) * rng.normal(size=states.shape)

    result = raretail.estimate({"horizon": 100, "thresholds": [4.2], "seed": 1}, Slow())
    assert_agrees(result.tail.points[0], ROUTES["The end of a long horizon"].truths()[0], resolves=0.4)
    assert min(result.tuning.spec.method.selections) > 90
    well = exact.double_well(0.018) | {"horizon": 300, "dt": 0.05}
    truth = exact.on_a_grid(lambda x: x - x**3, math.sqrt(0.036), -1, 0.05, 6000, -1.8, 0.9, "exit", 800)
    assert_agrees(run(well).tail.points[0], truth, 0.01, resolves=0.4)


@pytest.mark.slow
@pytest.mark.long
def test_a_deep_event_that_many_noises_drive_is_ok():
    """docs/validation.md has the value, from two unlike methods."""
    assert_agrees(run(DEEP_RING).tail.points[0], 0.96e-16, 0.03, resolves=0.45)


@pytest.mark.parametrize("number", range(6))
@pytest.mark.parametrize("make", [generated.routes, generated.continuous])
@pytest.mark.slow
@pytest.mark.long
def test_generated_systems(make, number):
    system = make(number)
    assert_agrees(run(system.spec).tail.points[0], system.truth, 0.015, resolves=0.42)


def test_one_lucky_hit_of_selection_does_not_outweigh_shifts_that_work():
    case = ROUTES["One large claim"]
    result = raretail.estimate(case.spec | {"seed": 24, "method": {"max_model_steps": 128_000_000}})  # It has that hit.
    assert result.cost.model_steps < case.most_steps
    assert_agrees(result.tail.points[0], *case.truths(), resolves=0.45)
