"""Paths that end by `until`, and adaptive multilevel splitting."""

import math

import numpy as np
import pytest
from scipy import stats

import raretail
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.tails import tail
from raretail_engine.planning.learning import exploration
from raretail_engine.planning.loop import revise
from raretail_engine.samplers.limits import Limits
from raretail_engine.samplers.runners import runner_for
from raretail_engine.storage.plan import first_plan
from raretail_engine.storage.records import pack
from tests import exact
from tests.faulty import OrnsteinUhlenbeck
from tests.specs import (
    admitted,
    assert_agrees,
    brute_force,
    fault_in,
    finished,
    finished_with_restarts,
    jumping,
    one_variable,
    runner_of,
)
from validation.causes import LISTABLE
from validation.stopping import FURTHER_STOPPING, HIGHEST, STOPPING

GAMBLER = {
    "model": one_variable(initial=1, step="x + where(uniform() < 0.4, 1, -1)"),
    "until": "x == 0",
    "inclusive": True,
    "seed": 1,
} | HIGHEST


def gambler_reaches(level):
    return 0.5 / (1.5**level - 1)


def splitting(particles, replicas=1, **settings):
    return {"name": "splitting", "particles": particles, "replicas": replicas, **settings}


class Gambler:
    dimension = dt = 1

    def initial(self, count, rng):
        return np.ones((count, 1))

    def advance(self, states, t0, t1, rng):
        assert (states > 0).all(), "a path that has ended was moved on"
        return states + np.where(rng.random(states.shape) < 0.4, 1, -1)

    def observe(self, states):
        return states[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize("killed_fraction", [0.1, 0.5])
@pytest.mark.long
def test_ten_particles_are_unbiased_on_a_chain_with_many_ties(killed_fraction):
    method = splitting(10, 12_000, killed_fraction=killed_fraction)
    result = raretail.estimate(GAMBLER | {"thresholds": [3, 7], "method": method}, threads=1)
    for point in result.tail.points:
        assert_agrees(point, gambler_reaches(point.threshold), resolves=0.045)
    assert any(run.probabilities[-1] == 0 for run in result.runs), "some runs died out, and counted as 0"


@pytest.mark.parametrize("python", [None, Gambler()], ids=["equations", "python"])
def test_every_threshold_is_answered_by_the_paths_that_retire(python):
    spec = GAMBLER | {"thresholds": [2, 6, 12], "method": splitting(10_000, 3)}
    spec |= {"model": python, "until": "observed == 0"} if python else {}
    for point in raretail.estimate(spec).tail.points:
        assert_agrees(point, gambler_reaches(point.threshold), resolves=0.15)


def test_a_path_costs_nothing_after_its_end():
    result = raretail.estimate(GAMBLER | {"horizon": 1e6, "thresholds": [50], "method": brute_force(40_000)})
    assert result.cost.model_steps / 40_000 == pytest.approx(5, abs=4 * math.sqrt(120 / 40_000))
    assert result.tail.still_running == 0


def test_with_a_horizon_it_says_what_was_still_running():
    result = raretail.estimate(GAMBLER | {"horizon": 3, "thresholds": [50], "method": brute_force(100_000)})
    assert result.tail.still_running == pytest.approx(0.256, abs=4 * math.sqrt(0.25 / 100_000))
    assert "still running" in result.tail.notes[0]


@pytest.mark.parametrize(("over", "value"), [("final", 4), ("max", 4), ("min", 1), ("sum", 9), ("mean", 2.5)])
@pytest.mark.parametrize("in_python", [False, True])
def test_the_observable_is_taken_over_the_path_s_own_time(over, value, in_python):
    class Rising(Gambler):
        deterministic = True

        def initial(self, count, rng):
            return np.full((count, 1), -1.0)

        def advance(self, states, t0, t1, rng):
            return states + 1

    model = Rising() if in_python else one_variable(initial=-1, step="x + 1")
    spec = {"model": model, "spin_up": 2, "until": "t > 2.5 or t < -0.5", "observable": {"over": over}}
    result = raretail.estimate(spec | {"thresholds": [value - 1e-9, value + 1e-9], "method": brute_force(8)})
    assert [point.probability for point in result.tail.points] == [1, None]


@pytest.mark.parametrize("observable", ["x", {"over": "max"}])
@pytest.mark.slow
def test_in_continuous_time_a_boundary_is_watched_between_steps(observable):
    spec = {"model": one_variable(initial=0.1, drift=-2, noise=1), "until": "x < 0 or x > 1", "thresholds": [1]}
    result = raretail.estimate(spec | {"observable": observable, "seed": 1, "method": splitting(20_000)})
    assert_agrees(result.tail.points[0], math.expm1(0.4) / math.expm1(4))


@pytest.mark.parametrize("until", ["x < 0 and t > 2", "not (x >= 0 or t <= 2)"])
def test_a_crossing_ends_a_path_only_where_the_rest_of_the_test_holds(until):
    spec = {"model": one_variable(noise=100), "until": until, "horizon": 4, "observable": "t", "thresholds": [1.9, 3]}
    early, late = raretail.estimate(spec | {"seed": 1, "method": brute_force(20_000)}).tail.points
    assert early.probability == 1
    assert_agrees(late, math.asin(math.sqrt(2 / 3)) / math.pi)


def test_a_job_that_has_not_checked_its_first_round_has_no_ok_point():
    problem = admitted(GAMBLER | {"thresholds": [3], "method": splitting(2000, 2)}).problem
    plan = revise(problem, Evidence(problem.spec, first_plan(problem.spec), []), Limits(), 0)
    runs = [finished(runner_for(problem, plan, 0).start(0, 0)).summarise()]
    assert "not yet checked" in tail(Evidence(problem.spec, plan, runs)).points[0].reason


@pytest.mark.slow
def test_each_lane_keeps_its_own_time_and_past():
    model = one_variable(drift="-0.5*lag(x, 2) + interp(t, times, values)", noise=1)
    model |= {"parameters": {"times": [0, 3, 3.01], "values": [0, 0, 1]}, "scheme": "heun"}
    spec = {"model": model, "horizon": 5, "dt": 0.05, "thresholds": [6], "seed": 1, "method": splitting(10_000, 2)}
    truth = stats.norm.sf(6, 1.975, exact.delay_deviation(0, -0.5, 2, 5))
    assert_agrees(raretail.estimate(spec).tail.points[0], truth, resolves=0.25)


def test_a_score_that_always_rises_has_room_for_its_rungs():
    spec = {"model": one_variable(step="x + uniform()"), "until": "t >= 3000", "thresholds": [1530], "seed": 1}
    result = raretail.estimate(spec | {"method": splitting(2000, score="x - t/2 + t/1e4")})
    assert_agrees(result.tail.points[0], stats.norm.sf(30 / math.sqrt(250)), resolves=0.5)


def test_the_paths_of_transitions_are_those_of_the_conditioned_chain():
    """Given that it gets to 9 first, the walk goes up as often as the committors say."""
    result = raretail.estimate(GAMBLER | {"thresholds": [9], "method": splitting(1000, 16)})
    paths = result.paths()
    assert paths.status == "ok"
    assert (paths.mean[0], paths.quantiles["0.5"][-1]) == pytest.approx((1, 9))
    assert min(paths.quantiles["0.05"]) >= 1
    ninth = np.interp(9, paths.times, paths.mean)
    chances = np.eye(10)[1]
    for _ in range(9):
        ups = np.array([0, *(0.4 * gambler_reaches(k) / gambler_reaches(k + 1) for k in range(1, 9)), 0])
        downs = np.append(1 - ups[:9], 0)
        chances = np.roll(chances * ups, 1) + np.roll(chances * downs, -1) + chances * np.eye(10)[9]
    assert ninth == pytest.approx(chances @ np.arange(10), abs=4 * 2 / math.sqrt(paths.families))


CYCLES = {"features": ["x", "x*x"], "coefficients": [1, 0], "cycles": {"burn_in": 4, "distance": [0, 1]}}
PAUSED = {
    "a chain": (GAMBLER | {"thresholds": [5]}, {}, None),
    "jumps": (STOPPING["A tandem queue"].spec | {"thresholds": [3]}, {}, None),
    "strata": (LISTABLE["Unlike parts"].spec, {"boost_jumps": True}, None),
    "python": (GAMBLER | {"model": {}, "until": "observed == 0", "thresholds": [3]}, {}, Gambler()),
    "a delay": ({"model": one_variable(step="normal() - lag(x, 3)/2"), "horizon": 9, "thresholds": [3]}, {}, None),
    "cycles": ({"model": one_variable(step="x/2 + normal()"), "passage_time": True, "thresholds": [4]}, CYCLES, None),
}


@pytest.mark.parametrize("case", PAUSED)
def test_a_run_restored_after_every_tick_ends_with_the_same_bits(case):
    spec, settings, python = PAUSED[case]
    runner = runner_of(spec | {"seed": 1, "method": splitting(40, **settings)}, python)
    whole = finished(runner.start(0, 1)).summarise()
    run, restorations = finished_with_restarts(runner)
    record = run.summarise()
    assert restorations > 10
    assert (record.model_steps, record.tallies.tobytes()) == (whole.model_steps, whole.tallies.tobytes())
    assert (pack(record.summary), pack(record.paths)) == (pack(whole.summary), pack(whole.paths))


def test_auto_learns_a_score_and_reports_a_spec_that_runs_again():
    case = STOPPING["A tandem queue"]
    result = raretail.estimate(case.spec | {"seed": 1, "method": {"target_relative_error": 0.02, "max_states": 0}})
    assert_agrees(result.tail.points[0], case.truths()[0])
    assert result.errors.points[0].gain > 100
    method = result.tuning.spec.method
    assert method.coefficients[method.features.index("first")] > 0
    assert raretail.estimate(result.tuning.spec).tail.points[0].status == "ok"
    assert raretail.estimate(result.spec, threads=1).runs == result.runs


@pytest.mark.slow
@pytest.mark.parametrize("name", ["A drifting walk", "Three holes", *list(FURTHER_STOPPING)[:2]])
def test_auto_answers_untuned(name):
    case = (STOPPING | FURTHER_STOPPING)[name]
    result = raretail.estimate(case.spec | {"seed": 1, "method": {"target_relative_error": 0.04}})
    assert_agrees(result.tail.points[0], case.truths()[0], resolves=0.17)


@pytest.mark.slow
def test_auto_changes_to_splitting_where_selection_cannot_follow(monkeypatch):
    monkeypatch.setattr(exploration, "looking_more_often", lambda pilots: None)
    model = jumping({"n": 0}, (1, {"n": 1}), ("3*(n > 0)", {"n": -1}))
    spec = {"model": model, "horizon": 40, "dt": 20, "thresholds": [20], "inclusive": True, "seed": 1} | HIGHEST
    result = raretail.estimate(spec | {"method": {"max_model_steps": 1e8, "max_states": 0}})
    assert result.tuning.spec.method.name == "splitting"
    jumps = [(lambda n: 1, [1]), (lambda n: 3 * (n > 0), [-1])]
    assert_agrees(result.tail.points[0], exact.master_equation([0], jumps, 40, lambda s: s[0] >= 20), resolves=0.4)


@pytest.mark.parametrize("method", [{"max_model_steps": 3e6}, splitting(100, 2, max_model_steps=1.5e6)], ids=str)
def test_an_until_that_never_comes_ends_within_the_budget_and_says_so(method):
    model = one_variable(step="x/2 + normal()")
    spec = {"model": model, "until": "x < -100", "thresholds": [100], "seed": 1, "method": method} | HIGHEST
    result = raretail.estimate(spec)
    assert result.cost.model_steps <= 3e6
    assert result.tail.points[0].status != "ok"
    assert "`until` had not come" in " ".join(result.warnings)


def test_it_says_so_too_where_no_path_has_an_outcome():
    spec = {"model": one_variable(step="x + normal()"), "until": "x > 1e9", "method": {"max_model_steps": 1e5}}
    assert "`until` had not come" in raretail.estimate(spec).warnings[0]


def test_a_score_on_which_all_paths_tie_says_so():
    result = raretail.estimate(GAMBLER | {"thresholds": [40], "method": splitting(200, 3, score="0*x")})
    assert result.tail.points[0].status == "not_reached"
    assert "In 3 of 3 runs all paths tied, at a score of 0" in result.warnings[0]


def test_auto_finds_its_way_where_the_observable_gives_no_hint():
    spec = GAMBLER | {"observable": {"expression": "x >= 30", "over": "max"}, "thresholds": [1]}
    assert_agrees(raretail.estimate(spec).tail.points[0], gambler_reaches(30), resolves=0.4)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (one_variable(initial=1, step="x + log(3 - t)*uniform()"), r"t = 4: model\.state\.x\.step takes the log of 0"),
        (jumping({"x": 1}, ("2.5 - x", {"x": 1})), r"jumps\[0\]\.rate is negative"),
    ],
)
def test_a_path_that_breaks_fails_the_job_with_its_cause(model, words):
    with pytest.raises(raretail.JobFailedError, match=words):
        raretail.estimate({"model": model, "until": "x < 0", "thresholds": [50], "method": splitting(100)})


@pytest.mark.parametrize(
    ("change", "field", "words"),
    [
        ({"until": "x"}, "until", "must be a test"),
        ({"until": "x > 0"}, "until", "holds at the start"),
        ({"until": "y < 0"}, "until", "unknown name"),
        ({"until": "uniform() < 0.1"}, "until", "random draws"),
        ({"until": None}, "horizon", "unless paths end"),
        ({"until": "t > horizon"}, "horizon", "an expression uses it"),
        ({"model": one_variable(initial=1, noise=1)}, "until", "write <= or >="),
        ({"precision": "float32"}, "precision", "float64"),
        ({"method": {"name": "genealogical", "weights": ["flat"]}}, "method.name", "splitting"),
        ({"method": splitting(1)}, "method.particles", "at least 2"),
        ({"method": splitting(9, score="z")}, "method.score", "unknown name"),
        ({"method": splitting(9, features=["x"])}, "method.coefficients", "one for each"),
        ({"model": one_variable(initial=1, step="x/2"), "method": splitting(9)}, "method.clone_noise", "deterministic"),
    ],
)
def test_what_cannot_be_asked_is_refused(change, field, words):
    fault = fault_in(GAMBLER | change)
    assert fault.field == field
    assert words in fault.message


def test_a_python_model_needs_no_horizon_either():
    assert admitted({"model": {}, "until": "observed < -1"}, OrnsteinUhlenbeck()).quote.spec.horizon is None
