"""Models of counts, solved on their likeliest states."""

import math

import numpy as np
import pytest
from scipy import sparse, stats

import raretail
from raretail_engine.samplers.listing.effort import Effort
from raretail_engine.samplers.listing.elimination import Elimination
from tests.specs import STANDARD_ERRORS, fault_in, jumping, one_variable
from validation.causes import LISTABLE, TOO_LARGE

QUEUE = jumping({"n": 0}, (1, {"n": 1}), ("2*(n > 0)", {"n": -1}))
BUSY_QUEUE = QUEUE | {"state": {"n": {"initial": 1}}}
SERVERS = jumping({"n": 0}, (4, {"n": 1}), ("n", {"n": -1}))
COUNTER = jumping({"n": 0}, (4, {"n": 1}))
HIGHEST = {"observable": {"expression": "n", "over": "max"}}
FLICKERING = jumping({"n": 0, "on": 0}, ("1e9*(1 - on)", {"on": 1}), ("3e9*on", {"on": -1}), ("8*on", {"n": 1}))


def solve(spec):
    return raretail.estimate(spec | {"seed": 1})


def assert_bounded(point, truth, slack=1e-9):
    low, high = point.interval
    assert (point.status, point.solved) == ("ok", True)
    assert low * (1 - slack) <= truth <= high * (1 + slack)
    assert high / low < 1 + 1e-4


@pytest.mark.parametrize("case", LISTABLE.values(), ids=LISTABLE)
def test_the_bounds_hold_the_answer_of_a_dense_solver(case):
    result = solve(case.spec)
    (point,) = (result.passage_times if result.spec.passage_time else result.tail).points
    assert_bounded(point, *case.truths(), slack=1e-6)
    assert "solved on a list" in str(result)


@pytest.mark.parametrize(
    ("spec", "truth"),
    [
        ({"model": COUNTER, "horizon": 1, "thresholds": [150]}, stats.poisson.sf(150, 4)),
        ({"model": COUNTER, "horizon": 20, "tail": "lower", "thresholds": [3]}, stats.poisson.cdf(2, 80)),
        ({"model": COUNTER, "horizon": 1, "spin_up": 2, "thresholds": [40]} | HIGHEST, stats.poisson.sf(40, 12)),
        ({"model": COUNTER, "horizon": 9, "tail": "lower", "thresholds": [4]} | HIGHEST, stats.poisson.cdf(3, 36)),
        ({"model": BUSY_QUEUE, "until": "n == 0", "thresholds": [299]} | HIGHEST, 1 / (2.0**300 - 1)),
        ({"model": QUEUE, "long_run": True, "thresholds": [200], "inclusive": True}, 2.0**-200),
        ({"model": SERVERS, "long_run": True, "thresholds": [30]}, stats.poisson.sf(30, 4)),
    ],
    ids=["far out", "a lower tail", "a spin-up", "survival", "until", "the long run", "many servers"],
)
def test_tiny_probabilities_keep_their_digits(spec, truth):
    assert_bounded(solve(spec).tail.points[0], truth)


def test_rates_that_are_a_billion_times_apart():
    """A switch that is on a quarter of the time, and flickers so fast that the count is Poisson to 1e-6."""
    result = solve({"model": FLICKERING, "horizon": 1, "observable": "n", "thresholds": [20]})
    assert_bounded(result.tail.points[0], stats.poisson.sf(20, 2), slack=1e-5)
    assert result.paths().mean[50] == pytest.approx(10.55, abs=STANDARD_ERRORS * 2.3 / 20)


def test_a_mean_time_of_1e60():
    (point,) = solve(
        {"model": QUEUE, "passage_time": True, "thresholds": [200], "inclusive": True}
    ).passage_times.points
    assert_bounded(point, 2.0**201 - 202)


def test_the_long_run_is_shared_among_the_states_that_a_path_can_end_in():
    model = jumping({"n": 0}, ("1e-9*(n == 0)", {"n": 1}), ("n == 0", {"n": -1}))
    assert_bounded(solve({"model": model, "long_run": True, "thresholds": [0.5]}).tail.points[0], 1 / (1 + 1e9))


def test_a_second_well_behind_a_high_barrier_is_found():
    up, down = "where(n < 40, 0.3, where(n < 100, 3, 0.3))", "n > 0"
    model = jumping({"n": 0}, (up, {"n": 1}), (down, {"n": -1}))
    weights = np.cumprod([1, *[0.3] * 40, *[3] * 60, *[0.3] * 200])
    point = solve({"model": model, "long_run": True, "tail": "lower", "thresholds": [5]}).tail.points[0]
    assert_bounded(point, weights[:5].sum() / weights.sum())


def test_elimination_agrees_with_a_dense_solve_on_a_large_sparse_chain():
    rng = np.random.default_rng(1)
    rates = sparse.random_array((600, 600), density=0.004, rng=rng).tolil()
    rates.setdiag(0)
    leaving, given = rng.random((2, 600))
    matrix = np.diag(rates.sum(axis=1) + leaving) - rates.toarray()
    eliminated = Elimination(rates.tocsr(), leaving, Effort(10))
    assert eliminated.chance_of(given) == pytest.approx(np.linalg.solve(matrix, given))
    assert eliminated.time_in_each(given) == pytest.approx(np.linalg.solve(matrix.T, given))


def test_levels_and_shortfalls_and_other_thresholds():
    result = solve({"model": COUNTER, "horizon": 1, "probabilities": [1e-9]})
    (point,) = result.quantiles.points
    level = stats.poisson.isf(1e-9, 4)
    assert (point.threshold, point.interval, point.status, point.solved) == (level, (level, level), "ok", True)
    assert point.expected_shortfall == pytest.approx(level + stats.poisson.sf(np.arange(level, 99), 4).sum() / 1e-9)
    assert_bounded(result.tail_at([7.5]).points[0], stats.poisson.sf(7, 4))


def test_paths_and_trajectories_are_those_of_the_chain_given_the_event():
    """Given their number, the jumps of a Poisson process come evenly over the horizon."""
    result = solve({"model": COUNTER, "horizon": 1, "thresholds": [10.5, 29.5], "paths": ["2*n"]})
    for threshold in (10.5, 29.5):
        counts = np.arange(math.ceil(threshold), 99)
        mean = np.average(counts, weights=stats.poisson.pmf(counts, 4))
        paths = result.paths(threshold)
        assert paths.status == "ok"
        assert abs(paths.mean[50] - mean / 2) < STANDARD_ERRORS * math.sqrt(mean / 3 / paths.families)
    drawn = result.trajectories(count=400, state=True)
    assert abs(np.mean(drawn.observable, axis=0)[25] - mean / 4) < STANDARD_ERRORS * math.sqrt(mean / 5 / 400)
    assert np.array_equal(drawn.paths["2*n"], 2 * np.array(drawn.state["n"]))


def test_a_path_to_a_level_before_the_queue_empties_takes_the_time_that_it_should():
    """Given that it gets there, the queue behaves as if its two rates were swapped."""
    drawn = solve({"model": BUSY_QUEUE, "until": "n == 0", "thresholds": [29.5]} | HIGHEST).trajectories(count=1000)
    assert abs(np.mean(drawn.crossing_times) - 27) < STANDARD_ERRORS * stats.sem(drawn.crossing_times)


def test_routes_say_how_much_comes_through_each_rare_jump():
    model = jumping({"n": 0}, (1, {"n": 1}), (1e-7, {"n": 100}))
    model["jumps"][1]["name"] = "the common failure"
    result = solve({"model": model, "horizon": 1, "thresholds": [9.5]})
    share = 1e-7 / (1e-7 + stats.poisson.sf(9, 1))
    routes = {route.name: route.share for route in result.tail.points[0].routes}
    assert routes == pytest.approx({"the common failure": share, "the ordinary jumps": 1 - share}, rel=1e-5)
    assert "47% through the common failure" in str(result)
    assert {route.name for route in result.paths().routes} == set(result.trajectories().routes) == set(routes)


def test_paths_that_never_pass_leave_no_mean():
    model = jumping({"n": 0, "dead": 0}, ("1 - dead", {"n": 1}), ("1e-20*(1 - dead)", {"dead": 1}))
    (point,) = solve(
        {"model": model, "passage_time": True, "observable": "n", "thresholds": [2.5]}
    ).passage_times.points
    assert point.status == "unreliable"
    assert "3e-20 never pass" in point.reason


def test_an_event_that_cannot_happen_does_not_spoil_the_others():
    model = jumping({"n": 0}, ("5 - n", {"n": 1}))
    result = solve({"model": model, "horizon": 0.01, "thresholds": [4.5, 6]})
    assert_bounded(result.tail.points[0], math.expm1(-0.01) ** 4 * -math.expm1(-0.01))
    assert result.tail.points[1].status == "not_reached"
    assert "6 cannot be reached" in result.warnings[-1]


def test_a_solved_job_is_saved_and_has_the_hazards_of_a_sampled_one(tmp_path):
    spec = {"model": QUEUE, "horizon": 100, "spin_up": 50, "thresholds": [9.5]} | HIGHEST
    result, sampled = solve(spec), solve(spec | {"method": {"max_states": 0}})
    assert not sampled.tail.points[0].solved
    assert [f.hazard for f in result.audit.points[0].findings] == [f.hazard for f in sampled.audit.points[0].findings]
    assert result.return_times.points[0].status == "ok"
    result.save(tmp_path / "saved")
    assert raretail.Result.load(tmp_path / "saved").tail == result.tail


@pytest.mark.slow
def test_a_model_with_too_many_states_is_sampled_after_a_short_try():
    case = TOO_LARGE["Six species with counts near 50"]
    (point,) = solve(case.spec).tail.points
    assert (point.status, point.solved) == ("ok", False)
    assert abs(point.probability / case.truths()[0] - 1) < STANDARD_ERRORS * point.relative_error


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"until": "x < 0"}, "until"),
        ({"observable": {"over": "max"}}, "observable.over"),
        ({"method": "brute_force"}, "method"),
        ({"model": one_variable(drift="sin(t) - x", noise=1)}, "long_run"),
    ],
)
def test_what_does_not_go_with_the_long_run_is_refused(change, field):
    assert fault_in({"model": one_variable(drift="-x", noise=1), "long_run": True} | change).field == field


@pytest.mark.parametrize(
    ("spec", "truth"),
    [
        ({"model": one_variable(initial=9, step="0.99*x + sqrt(1 - 0.99^2)*normal()")}, stats.norm.sf(4.5)),
        pytest.param({"model": SERVERS, "thresholds": [19]}, stats.poisson.sf(19, 4), marks=pytest.mark.slow),
    ],
)
def test_the_long_run_of_a_sampled_model(spec, truth):
    (point,) = solve({"long_run": True, "thresholds": [4.5], "method": {"max_states": 0}} | spec).tail.points
    assert (point.status, point.solved) == ("ok", False)
    assert abs(point.probability / truth - 1) < STANDARD_ERRORS * point.relative_error


def test_a_deeper_well_thousands_of_states_away_is_found():
    """Schlögl's model. The start lies in the shallow well."""
    model = jumping({"n": 1000}, ("1000*(8*(n/1000)^2 + 10)", {"n": 1}), ("1000*((n/1000)^3 + 17*n/1000)", {"n": -1}))
    x = np.arange(8000) / 1000
    logs = np.cumsum(np.append(0, np.log((8 * x[:-1] ** 2 + 10) / (x[1:] ** 3 + 17 * x[1:]))))
    weights = np.exp(logs - logs.max())
    point = solve({"model": model, "long_run": True, "tail": "lower", "thresholds": [900]}).tail.points[0]
    assert_bounded(point, weights[:900].sum() / weights.sum(), slack=1e-6)


def test_an_end_that_four_rare_jumps_lead_to_decides_the_long_run():
    queues = [jump for name in "ab" for jump in ((1, {name: 1}), (f"30*({name} > 0)", {name: -1}))]
    wear = ("1e-4*(f < 4)", {"f": 1}), ("(f > 0)*(f < 4)", {"f": -1})
    model = jumping(dict.fromkeys("abf", 0), *queues, *wear)
    point = solve(
        {"model": model, "long_run": True, "observable": "a + 100*(f == 4)", "thresholds": [2.5]}
    ).tail.points[0]
    assert point.probability == pytest.approx(1, rel=1e-2)


def test_a_state_that_every_path_leaves_has_no_share_of_the_long_run():
    model = jumping({"n": 10}, ("n", {"n": -1}))
    assert solve({"model": model, "long_run": True, "thresholds": [0]}).tail.points[0].status == "not_reached"


def test_a_shortfall_that_unlisted_outcomes_decide_is_not_given():
    spec = {"model": COUNTER, "horizon": 5, "observable": "3^n", "probabilities": [0.01]}
    assert solve(spec).quantiles.points[0].expected_shortfall is None


def test_return_times_need_thresholds_for_their_check():
    points = solve({"model": QUEUE, "horizon": 100} | HIGHEST).return_times.points
    assert {point.status for point in points} == {"unreliable"}


def test_a_batch_that_lands_beyond_a_gap_in_the_list_is_no_trap_in_the_long_run():
    model = jumping({"n": 1}, (1, {"n": 1}), ("0.5*n", {"n": -1}), (1e-12, {"n": 5}))
    point = raretail.estimate({"model": model, "long_run": True, "thresholds": [8.5]}).tail.points[0]
    assert point.solved
    assert point.probability == pytest.approx(stats.poisson.sf(8, 2), rel=1e-6)
