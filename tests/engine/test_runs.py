"""One seed gives one result, however a run is cut up; and a run that goes wrong gives none."""

import re

import numpy as np
import pytest

import raretail
from raretail_engine.models.tiles import ThreadedStates
from raretail_engine.storage.records import pack
from tests.exact import AVERAGE, LORENZ96, MAXIMUM, OU
from tests.faulty import OrnsteinUhlenbeck, Raising
from tests.specs import (
    SMALL,
    brute_force,
    fault_in,
    final_values,
    finished,
    finished_run,
    finished_with_restarts,
    genealogical,
    jumping,
    lorenz96,
    one_variable,
    runner_of,
)

SHORT = OU | {"dt": 1 / 16, "spin_up": 0.25, "thresholds": [1, 2], "paths": ["x^2"], "seed": 1}
SIZE = {"particles": 300, "selections": 5}
PUSHES = [{"draw": 0, "times": [1, 2], "rates": [1, 3]}]
SHIFTED = {"name": "importance", "shifts": [{"share": 0.8, "pushes": PUSHES, "copies": 3, "spacing": 0.5}], **SIZE}
CASES = {
    "chaos": (lorenz96(50, 1) | {"horizon": 0.2, "dt": 0.002, "thresholds": [500]}, None),
    "first passage": (
        SHORT | {"observable": MAXIMUM, "method": genealogical(weights=["flat"], stratified_noise=[1], **SIZE)},
        None,
    ),
    "average": (
        SHORT | {"observable": AVERAGE, "precision": "float32", "method": genealogical(2, resampling="floor", **SIZE)},
        None,
    ),
    "shifted": (SHORT | {"observable": MAXIMUM, "method": SHIFTED}, None),
    "replayed": (
        SHORT
        | {"model": one_variable(drift="-x", noise="1 + x/4"), "observable": MAXIMUM, "checks": {"step_bias": True}}
        | {"method": genealogical(weights=["flat"], stratified_noise=[1], **SIZE)},
        None,
    ),
    "jumping": (
        SHORT
        | {"model": jumping({"x": {"initial": 0, "drift": "-x", "noise": 1}}, ("1 + x^2", {"x": "normal(0, 0.3)"}))}
        | {"observable": MAXIMUM, "method": genealogical(weights=["flat"], boost_jumps=True, **SIZE)},
        None,
    ),
    "delayed": (
        SHORT | {"model": one_variable(drift="-lag(x, 0.3)", noise=1), "method": genealogical(2, **SIZE)},
        None,
    ),
    "growing": (SHORT | {"method": genealogical(2, **SIZE) | {"name": "non_interacting"}}, None),
    "python": (
        SHORT | {"model": {}, "paths": ["x[0]"], "observable": {"over": "mean"}, "method": genealogical(2, **SIZE)},
        OrnsteinUhlenbeck(),
    ),
}


def bits(run):
    record = run.summarise()
    return record.model_steps, record.tallies.tobytes(), pack(record.summary), pack(record.paths)


@pytest.mark.parametrize("case", CASES)
def test_a_run_restored_after_every_step_ends_with_the_same_bits(case):
    runner = runner_of(*CASES[case])
    whole = finished(runner.start(0, 1))
    run, restorations = finished_with_restarts(runner)
    assert restorations == runner.simulation.problem.trajectory_steps - 1
    assert bits(run) == bits(whole)


def test_threads_change_no_bit():
    spec = lorenz96(5003, 1)
    threaded = finished_run(spec, threads=3)
    assert isinstance(threaded.memory.states, ThreadedStates)
    assert bits(threaded) == bits(finished_run(spec))
    assert raretail.estimate(SMALL, threads=1).runs == raretail.estimate(SMALL, threads=3).runs


@pytest.mark.slow
def test_what_is_kept_of_a_run_is_bounded():
    spec = OU | {"dt": 1 / 64, "observable": MAXIMUM, "thresholds": [2], "paths": ["x^2"] * 8}
    record = finished_run(spec | {"method": genealogical(1, particles=50_000, selections=128)}).summarise()
    assert len(pack(record.summary)) + len(pack(record.paths)) < 300_000


@pytest.mark.parametrize(
    "method", [brute_force(100), genealogical(0.001, selections=64, clone_noise=0.1), "auto"], ids=str
)
def test_a_blow_up_fails_with_its_time(method):
    with pytest.raises(raretail.JobFailedError, match=r"at t = 0\.\d+.* smaller dt"):
        raretail.estimate(LORENZ96 | {"dt": 1.27 / 64, "seed": 1, "method": method})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model": one_variable(step="where(t == 6 and uniform() < 0.002, log(-1 - x), x)")}, "blew up at t = 7:"),
        ({"model": one_variable(initial="log(normal())", step="x + normal()")}, "initial value"),
        ({"model": one_variable(initial=1, drift=-1, noise="sqrt(x)"), "dt": 0.1}, "sqrt(maximum(x, 0))"),
        ({"method": genealogical(weights=["flat"], score="1e308*tanh(x)")}, "the score is not finite"),
        ({"observable": "log(x)"}, "observable or the score is not finite at t = 0."),
        ({"observable": {"expression": "sqrt(1.5 - t) + x", "over": "max"}}, "at t = 2:"),
        ({"method": genealogical(1, score="1/floor(x + 0.5)", selections=10)}, "the score is not finite"),
    ],
)
def test_one_bad_number_is_never_resampled_away(change, words):
    spec = {
        "model": one_variable(step="x + normal()"),
        "horizon": 10,
        "seed": 1,
        "method": genealogical(1, selections=2),
    }
    with pytest.raises(raretail.JobFailedError, match=re.escape(words)):
        raretail.estimate(spec | change)


def test_huge_weights_do_not_underflow_into_a_wrong_number():
    shifted = {"name": "ornstein_uhlenbeck"}
    plain, offset = (
        raretail.estimate(SMALL | {"model": shifted, "method": genealogical(2, score=score)}).tail
        for score in ("x", "x + 1e4")
    )
    assert [p.probability for p in offset.points] == pytest.approx([p.probability for p in plain.points], rel=1e-6)
    assert {p.status for p in raretail.estimate(SMALL | {"method": genealogical(1e6)}).tail.points} == {"unreliable"}


def test_a_python_model_that_misbehaves_fails_with_the_cause():
    class Misshapen(OrnsteinUhlenbeck):
        def observe(self, states):
            return states

    class Exploding(OrnsteinUhlenbeck):
        def advance(self, states, t0, t1, rng):
            return states + np.inf

    causes = {
        Raising: r"advance\(\) at t = 1 raised ValueError: the ocean",
        Misshapen: r"shape \(10, 1\); expected \(10,\)",
        Exploding: "infinity",
    }
    for model, cause in causes.items():
        with pytest.raises(raretail.JobFailedError, match=cause):
            raretail.estimate({"horizon": 2, "method": brute_force(10)}, model())


def test_clone_noise_can_differ_by_variable_and_site():
    state = {"x": {"size": 2, "initial": 0, "step": "x"}, "y": {"initial": 0}, "z": {"initial": 0}}
    method = brute_force(20_000, selections=[1], clone_noise={"x": 0.1, "x[1]": 3, "y": 200})
    spreads = [final_values({"state": state}, name, method=method, horizon=2).std() for name in ("x[0]", "x[1]", *"yz")]
    assert spreads == pytest.approx([0.1, 3, 200, 0], rel=4 / np.sqrt(40_000))
    wrong = {"model": {"state": state}, "horizon": 2, "observable": "y", "method": method | {"clone_noise": {"w": 1}}}
    assert fault_in(wrong).field == "method.clone_noise.w"
