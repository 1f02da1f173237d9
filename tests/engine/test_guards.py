"""Each guard on a job that would have a wrong `ok` without it, and the audit that they make together."""

import math

import numpy as np
import pytest
from scipy import stats

import raretail
from raretail_engine.estimates.bounds import Bounds
from raretail_engine.estimates.verdict import doubt
from raretail_engine.planning import guards
from raretail_engine.samplers.settings import Settings
from tests.specs import assert_agrees, brute_force, genealogical, jumping, one_variable

HIGHEST = {"observable": {"expression": "x", "over": "max"}}
RELAXING = {"initial": 0, "drift": "-x", "noise": 1}
SHOCKED = jumping({"x": RELAXING}, (1e-8, {"x": 20}))
COUNTING = {"passage_time": True, "inclusive": True, "observable": "n"}
MORTAL = ("1 - dead", {"n": 1}), ("2*(n > 0)", {"n": -1}), ("1e-7*(1 - dead)", {"dead": 1})
UNLISTED = {"method": {"max_states": 0}}
EULER = {"model": one_variable(**RELAXING) | {"scheme": "euler"}, "horizon": 4, "dt": 1}
AVERAGED = EULER | {"observable": {"over": "mean"}, "thresholds": [1], "checks": {"step_bias": True}}
WARMING = {"T": {"initial": 288, "drift": 1e-3}, "x": {"initial": 0, "noise": 0.003}}
SEASON = {"model": one_variable(initial="normal()", step="normal()"), "horizon": 90, "spin_up": 10, "thresholds": [7]}
SEASON |= {"observable": {"expression": "x + 3*cos(2*pi*(t - 45)/365)", "over": "max"}}


class SlowAndFast:
    dimension, dt = 2, 1

    def initial(self, count, rng):
        return np.zeros((count, 2))

    def advance(self, states, t0, t1, rng):
        return states * [0.98, 0] + rng.standard_normal(states.shape) * [0.2, 1]

    def observe(self, states):
        return states.max(axis=1)


class UnevenSpeeds:
    """Each path keeps a speed, and one over it has no mean."""

    dimension, dt = 2, 1
    deterministic = True

    def initial(self, count, rng):
        return np.column_stack([np.zeros(count), rng.random(count) ** 1.2 + 2e-3])

    def advance(self, states, t0, t1, rng):
        return states + states[:, ::-1] * [1, 0]

    def observe(self, states):
        return states[:, 0]


# Each job's first point has this doubt, which no other guard raises.
DOUBTS = {
    "rounding": (
        {"model": {"state": WARMING, "scheme": "euler"}, "observable": "T + x", "thresholds": [288.025]}
        | {"horizon": 10, "dt": 0.01, "precision": "float32", "method": brute_force(10_000, 4)},
        "rounding",
        "float32 rounding loses 100%",
    ),
    "members": (
        {"model": {"state": {"x": {"step": "x + normal()"}}, "ensemble": {"x": np.zeros(50_000)}}}
        | {"horizon": 1, "thresholds": [1], "method": {"max_trajectories": 100_000}},
        "missed_routes",
        "one that decides the answer may be missed",
    ),
    "ties": (
        {"model": jumping({"x": 0}, (0.4, {"x": 0.1})), "horizon": 1, "thresholds": [0.3]},
        "rounding",
        "within rounding of 0.3",
    ),
    "ties, where sampled": (
        {"model": jumping({"x": 0}, (0.4, {"x": 0.1})), "horizon": 1, "thresholds": [0.3]} | UNLISTED,
        "rounding",
        "within rounding of 0.3",
    ),
    "ties, with no noise": (
        {"model": one_variable(initial=0, drift=1), "horizon": 1, "dt": 0.1, "thresholds": [1]},
        "rounding",
        "within rounding of 1",
    ),
    "ties, in a wait": (
        COUNTING | {"model": jumping({"n": 0}, (1, {"n": 0.1})), "thresholds": [0.8]} | UNLISTED,
        "rounding",
        "within rounding of 0.8",
    ),
    "unfinished_paths": (
        {"model": one_variable(initial=1, step="x + normal()"), "until": "x < 0", "observable": "t"}
        | {"thresholds": [2.5], "method": {"name": "splitting", "killed_fraction": 0, "max_model_steps": 20_000}},
        "unfinished_paths",
        "`until` had not come",
    ),
    "requested_checks": (
        EULER | {"thresholds": [1.5], "method": brute_force(4000), "checks": {"time_step": True}},
        "time_step",
        "over that at dt/2",
    ),
    "time_step": (AVERAGED, "time_step", "would do, or leave dt out"),
    "time_step, with a pulse between steps": (
        {"model": one_variable(drift="where(abs(t - 3.3) < 0.01, 100, 0)", noise=0.3), "horizon": 10, "dt": 0.5}
        | {"thresholds": [3]},
        "time_step",
        "a pulse that the steps miss",
    ),
    "clone_noise": (
        {"model": one_variable(initial="uniform()", drift="0*x"), "horizon": 30, "dt": 1, "thresholds": [1.005]}
        | {"method": {"max_trajectories": 19_999}},
        "clone_noise",
        "not chaotic",
    ),
    "stationarity": (
        {"model": {"state": {"x": {"initial": 0, "step": "x/2 + normal()"}, "age": {"initial": 0, "step": "age + 1"}}}}
        | {"passage_time": True, "observable": "x", "thresholds": [5], "method": {"max_model_steps": 2e7}},
        "stationarity",
        "age does not forget its start",
    ),
    "long_run": (
        {"model": one_variable(step="x + 0.1*normal()"), "long_run": True, "thresholds": [3]}
        | {"method": {"max_model_steps": 3e7}},
        "stationarity",
        "no steady state",
    ),
    "long_run, with a phase": (
        {"model": {"state": {"s": {"initial": 1, "step": "-s"}, "x": {"initial": 0, "step": "s + normal()"}}}}
        | {"long_run": True, "observable": "x", "thresholds": [3]},
        "stationarity",
        "still swings with time",
    ),
    "rare_causes": (
        {"model": SHOCKED, "horizon": 1, "dt": 0.02, "thresholds": [4], "method": genealogical(8, replicas=24)},
        "missed_routes",
        "could outweigh the estimate",
    ),
    "rare_causes, a dead end": (
        COUNTING | {"model": jumping({"n": 0, "dead": 0}, *MORTAL), "thresholds": [15]} | UNLISTED,
        "traps",
        "after model.jumps[2], some paths never pass",
    ),
    "rare_causes, a rate that may be zero": (
        COUNTING | {"model": jumping({"k": "normal(1, 0.25)", "n": 0}, ("max(k, 0)", {"n": 1})), "thresholds": [1]},
        "traps",
        "after a first draw far out in its tail, some paths never pass",
    ),
    "traps": (
        {"model": one_variable(initial=1, step="x + (x - x^3)/50 + 0.03*normal()"), "passage_time": True}
        | {"thresholds": [1.5], "method": {"max_model_steps": 1e8, "target_relative_error": 0.3}},
        "traps",
        "can be trapped there",
    ),
    "heavy_weights": (
        {"model": UnevenSpeeds(), "passage_time": True, "thresholds": [3], "method": brute_force(20_000)},
        "heavy_weights",
        "there may be no mean",
    ),
    "foreseen_routes": (
        {"model": SlowAndFast(), "horizon": 40, "thresholds": [5, 5.001], "method": {"max_model_steps": 1e7}},
        "missed_routes",
        "looks like one of the ways",
    ),
}  # fmt: skip


def estimate(spec):
    return raretail.estimate(spec | {"seed": 1})


def switch_off(monkeypatch, guard):
    monkeypatch.setattr(guards, "GUARDS", [name for name in guards.GUARDS if name != guard])


def doubts_of(result):
    return {each.hazard: each.detail for each in result.audit.points[0].findings if each.outcome == "doubt"}


def test_every_guard_has_a_case():
    """The other four have tests of their own, below and in test_strategies.py."""
    others = {"levels", "sampling", "bounds", "second_opinion"}
    assert {name.partition(",")[0] for name in DOUBTS} | others == set(guards.GUARDS)


# A guard's further cases have a comma in their names.
@pytest.mark.parametrize("case", [pytest.param(case, marks=[pytest.mark.slow] * ("," in case)) for case in DOUBTS])
def test_a_guard_raises_a_doubt_that_no_other_does(case, monkeypatch):
    spec, hazard, words = DOUBTS[case]
    result = estimate(spec)
    assert result.audit.points[0].status == "unreliable"
    assert words.lower() in doubts_of(result)[hazard].lower()
    assert words in str(result)
    switch_off(monkeypatch, case.partition(",")[0])
    assert hazard not in doubts_of(estimate(spec))


def test_the_guard_on_sampling_brings_a_job_to_its_target(monkeypatch):
    spec = {"model": "gaussian", "thresholds": [1], "method": {"target_relative_error": 0.01}}
    assert_agrees(estimate(spec).tail.points[0], stats.norm.sf(1))
    switch_off(monkeypatch, "sampling")
    assert estimate(spec).tail.points[0].status == "unreliable"


def test_the_guard_on_levels_tunes_again_when_the_pilots_fell_short(monkeypatch):
    spec = {"model": one_variable(size=12, initial="normal()"), "observable": "max(abs(x))", "probabilities": [1e-9]}
    assert estimate(spec).tail.points[-1].probability < 1e-9
    switch_off(monkeypatch, "levels")
    assert estimate(spec).tail.points[-1].probability > 1e-9


def test_the_bounds_of_a_listing_catch_an_estimate_that_misses_a_cause(monkeypatch):
    """Without boosts, selection misses the shock. The listing is made to count as unsettled."""
    monkeypatch.setattr(Settings, "proposal", None)
    monkeypatch.setattr("raretail_engine.planning.strategies.tilts.applies", lambda _: False)
    model = jumping({"n": 0}, (20, {"n": 1}), (1e-7, {"n": 1000}))
    spec = {"model": model, "horizon": 1, "thresholds": [60], "observable": {"over": "max"}}
    monkeypatch.setattr(Bounds, "is_settled", lambda *_: False)
    assert "solving on the likeliest states shows" in doubts_of(estimate(spec))["missed_routes"].lower()
    switch_off(monkeypatch, "bounds")
    assert estimate(spec).tail.points[0].status == "ok"


def test_a_guards_own_doubt_on_sampling_is_printed(monkeypatch):
    monkeypatch.setattr("raretail_engine.planning.guards.heavy_weights.examine", lambda _: [doubt("sampling", "x y z")])
    assert estimate({"model": "gaussian", "thresholds": [1]}).warnings == [
        "The estimate at 1 is unreliable, since x y z."
    ]


def test_a_doubt_holds_for_cumulants_and_paths_too():
    result = estimate(AVERAGED)
    (point,) = result.scgf(1).points
    assert (point.status, result.paths().status) == ("unreliable", "unreliable")
    assert "time step" in point.reason


def test_a_model_with_seasons_has_a_tail_but_no_return_time():
    result = estimate(SEASON)
    days = 3 * np.cos(2 * np.pi * (np.arange(91) - 45) / 365)
    assert_agrees(result.tail.points[0], 1 - stats.norm.cdf(7 - days).prod(), resolves=0.3)
    assert result.return_times.points[0].status == "unreliable"
    assert "not stationary" in result.return_times.points[0].reason


def test_a_rare_jump_that_leads_nowhere_raises_no_doubt():
    model = jumping({"x": RELAXING, "n": 0}, (1e-8, {"n": 1}))
    result = estimate({"model": model, "horizon": 1, "until": "x < -100", "observable": "x", "thresholds": [2.5]})
    assert_agrees(result.tail.points[0], stats.norm.sf(2.5 / math.sqrt((1 - math.exp(-2)) / 2)), resolves=0.45)


@pytest.mark.parametrize(("law", "has_a_mean"), [("exponential()", True), ("abs(student_t(0.9))", False)])
def test_a_shortfall_that_does_not_exist_is_not_given(law, has_a_mean):
    (point,) = estimate({"model": one_variable(initial=law), "probabilities": [1e-4]}).quantiles.points
    assert point.status == "ok"
    assert (point.expected_shortfall is not None) == has_a_mean


ALWAYS = {"sampling", "heavy_weights", "missed_routes"}
HAZARDS = {
    "a map": ({"model": one_variable(step="x/2 + normal()"), "horizon": 9, "thresholds": [3]}, set()),
    "a diffusion": ({"model": one_variable(**RELAXING), "horizon": 1, "thresholds": [2]}, {"time_step"}),
    "counts": ({"model": jumping({"n": 0}, (1, {"n": 1})), "horizon": 1, "thresholds": [3.5]}, {"rounding"}),
    "no noise": (
        {"model": one_variable(initial="normal()", step="x"), "horizon": 9, "thresholds": [2]},
        {"clone_noise"},
    ),
}


@pytest.mark.parametrize("method", ["auto", {"max_trajectories": 2000}, brute_force(9000)], ids=str)
@pytest.mark.parametrize("case", HAZARDS)
def test_the_hazards_follow_from_the_problem_and_not_from_the_method(case, method):
    spec, own = HAZARDS[case]
    (point,) = estimate(spec | {"method": method}).audit.points
    assert sorted(finding.hazard for finding in point.findings) == sorted(ALWAYS | own)
    assert all(finding.detail[0].isupper() and finding.detail.endswith(".") for finding in point.findings)


@pytest.mark.parametrize(
    ("question", "own"),
    [
        ({"passage_time": True, "thresholds": [2, 4]}, {"unfinished_paths", "traps", "stationarity"}),
        ({"until": "x < -1", "thresholds": [4]} | HIGHEST, {"unfinished_paths"}),
        ({"horizon": 9, "probabilities": [1e-2, 1e-4]}, set()),
    ],
)
def test_each_question_has_an_audit_in_which_all_is_cleared(question, own, tmp_path):
    result = estimate({"model": one_variable(step="x/2 + normal()")} | question)
    assert len(result.audit.points) == len(question.get("thresholds") or question["probabilities"])
    for point in result.audit.points:
        assert point.status == "ok"
        assert {finding.hazard for finding in point.findings} == ALWAYS | own
        assert "doubt" not in {finding.outcome for finding in point.findings}
    result.save(tmp_path / "saved")
    assert raretail.Result.load(tmp_path / "saved").audit == result.audit


def test_what_was_not_checked_is_printed_in_one_line():
    result = estimate(EULER | {"dt": 0.1, "thresholds": [2], "method": genealogical(2)})
    (point,) = result.audit.points
    assert point.status == "ok"
    assert [each.hazard for each in point.findings if each.outcome == "unchecked"] == ["missed_routes", "time_step"]
    (line,) = (line for line in str(result).splitlines() if line.startswith("Not checked"))
    assert "steps of 0.1" in line
    assert "route" in line


@pytest.mark.slow
def test_an_absurd_threshold_does_not_take_the_steps_of_the_others():
    model = one_variable(noise=1, drift="-x/2 + sin(3*t)/2")
    spec = {"model": model, "horizon": 3, "method": {"max_trajectories": 100_000}} | HIGHEST
    (alone,) = estimate(spec | {"thresholds": [4.5]}).tail.points
    beside, absurd = estimate(spec | {"thresholds": [4.5, 1000]}).tail.points
    assert_agrees(beside, alone.probability, alone.relative_error, resolves=0.3)
    assert absurd.status != "ok"


def test_a_threshold_that_no_pilot_reaches_does_not_spoil_the_others():
    model = one_variable(step="uniform() + x")
    spec = {"model": model, "horizon": 12, "thresholds": [10.5, 13], "method": {"max_model_steps": 3e7}}
    spec["method"]["target_relative_error"] = 0.024
    possible, impossible = estimate(spec).tail.points
    assert_agrees(possible, (1.5**12 - 12 * 0.5**12) / math.factorial(12))
    assert impossible.status == "not_reached"
