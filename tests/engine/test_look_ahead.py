"""Scores from where a deterministic model is heading."""

import math

import numpy as np
import pytest
from scipy import stats

import raretail
from raretail_engine.samplers.particles.simulation import Simulation
from raretail_engine.storage.plan import Group
from tests.exact import MAXIMUM, OU
from tests.specs import (
    admitted,
    assert_agrees,
    brute_force,
    fault_in,
    finished,
    finished_run,
    finished_with_restarts,
    genealogical,
    one_variable,
    runner_of,
)
from validation.cases import FINAL_ENERGY

# A value is handed down a line of four, so only a look ahead sees what x will be.
LINE = {
    "state": {name: {"initial": "normal()", "step": source} for name, source in zip("xabc", "abcx", strict=True)},
}
NOISE = 0.5
KICKS = [1, 2, 3]
LOOKING = {"selections": KICKS, "clone_noise": NOISE, "perturb": "all", "look_ahead": 3}
HANDED_DOWN = {"model": LINE, "horizon": 4, "observable": "x", "thresholds": [6], "seed": 1}
RING = FINAL_ENERGY.spec | {"seed": 1, "paths": ["x[0]"]}
ON_THE_RING = {"particles": 300, "selections": 6, "clone_noise": 0.1, "perturb": "all", "look_ahead": 1.2}


class Line:
    dimension = 4
    dt = 1
    deterministic = True

    def initial(self, count, rng):
        return rng.normal(size=(count, 4))

    def advance(self, states, t0, t1, rng):
        return np.roll(states, -1, axis=1)

    def observe(self, states):
        return states[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize("model", [None, Line()], ids=["equations", "Python"])
def test_it_finds_what_the_present_state_hides_and_is_unbiased(model):
    spec = {key: value for key, value in HANDED_DOWN.items() if not model or key not in ("model", "observable")}
    method = genealogical(2.5, particles=20_000, replicas=110, **LOOKING)
    truth = stats.norm.sf(6 / math.sqrt(1 + len(KICKS) * NOISE**2))
    assert_agrees(raretail.estimate(spec | {"method": method}, model).tail.points[0], truth, resolves=0.3)
    blind = raretail.estimate(spec | {"method": method | {"look_ahead": None}}, model)
    assert blind.tail.points[0].status != "ok"


@pytest.mark.parametrize("over", ["final", "mean", "max"])
def test_looking_changes_no_path(over):
    spec = RING | {"observable": {"expression": "energy", "over": over}}
    looking = finished_run(spec | {"method": genealogical(1, ess_threshold=1e-9, **ON_THE_RING)})
    plain = finished_run(spec | {"method": brute_force(300, selections=6, clone_noise=0.1)})
    for stop, start in enumerate(plain.past.starts[:-1]):
        own = looking.past.values[:, looking.past.starts[stop] :]
        assert np.array_equal(own[:, :300], plain.past.values[:, start : start + 300])
    assert np.array_equal(looking.now.outcome[:300], plain.now.outcome[:300])


def test_looks_are_paid_for_and_survive_restarts():
    spec = RING | {"method": genealogical(3, **ON_THE_RING)}
    whole = finished(runner_of(spec).start(0, 1))
    restarted, restorations = finished_with_restarts(runner_of(spec))
    assert restorations > 50
    assert np.array_equal(restarted.final_log_weights(), whole.final_log_weights())
    problem = admitted(spec).problem
    planned = Group(role="estimate", method=problem.spec.method).steps_per_run(problem)
    assert restarted.model_steps == whole.model_steps == planned == 300 * (100 + 24 + 24 + 24 + 20 + 10)


def test_a_blow_up_ahead_is_reported_at_its_own_time():
    spec = {"model": one_variable(initial=10, step="x^2"), "horizon": 12, "seed": 1}
    method = genealogical(0, selections=[1, 2], clone_noise=1e-6, perturb="all", look_ahead=12)
    with pytest.raises(raretail.JobFailedError, match="blew up at t = 9"):
        raretail.estimate(spec | {"method": method})


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (OU | {"method": genealogical(1, **LOOKING | {"selections": 4})}, "deterministic"),
        (HANDED_DOWN | {"method": genealogical(1, **LOOKING | {"perturb": "clones"})}, "bias"),
    ],
)
def test_a_look_that_would_bias_the_estimate_is_refused(spec, words):
    fault = fault_in(spec)
    assert fault.field == "method.look_ahead"
    assert words in fault.message


@pytest.mark.parametrize("method", [brute_force(500, selections=8), genealogical(2, ess_threshold=1e-9)], ids=str)
def test_the_plain_loop_gives_the_bits_of_the_one_that_selects(monkeypatch, method):
    spec = OU | {"observable": MAXIMUM, "thresholds": [1], "seed": 1, "method": method}
    plain = finished_run(spec)
    assert plain.simulation.is_plain
    monkeypatch.setattr(Simulation, "is_plain", False)
    records = [run.summarise() for run in (plain, finished_run(spec))]
    np.testing.assert_equal(*[(record.tallies, record.summary, record.paths) for record in records])


@pytest.mark.slow
def test_auto_looks_ahead_for_a_sudden_event_in_chaos():
    result = raretail.estimate(FINAL_ENERGY.spec | {"seed": 1})
    assert_agrees(result.tail.points[0], *FINAL_ENERGY.truths(), 0.04, resolves=0.42)
    assert 1 < result.tuning.spec.method.look_ahead < 2.5
    assert result.errors.points[0].gain > 5
    assert (np.array(result.trajectories().observable)[:, -1] > 14).all()
