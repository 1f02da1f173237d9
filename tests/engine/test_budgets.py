"""What `auto` spends: plain trajectories where they are quicker, alike sites, and jobs that are hopeless."""

import gc
import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import raretail
from raretail_engine.estimates import weight_tails
from raretail_engine.estimates.traces import Generation
from raretail_engine.models import tiles
from raretail_engine.planning import budget
from raretail_engine.samplers.particles import importance
from raretail_engine.storage.records import pack, unpack
from tests.exact import OU
from tests.specs import assert_agrees, brute_force, fault_in, finished, genealogical, one_variable, runner_of

WELL = {"model": "double_well", "horizon": 10, "observable": {"over": "max"}, "thresholds": [0], "seed": 1}
RING = {
    "model": {"name": "lorenz96", "parameters": {"size": 12, "forcing": 8, "initial_spread": 3}},
    "spin_up": 1,
    "horizon": 2,
    "dt": 0.05,
    "seed": 1,
}


@pytest.mark.parametrize(
    "question",
    [
        {"observable": {"expression": "x[0]", "over": "max"}, "thresholds": [12.5]},
        {"observable": "x[3] - x[-1]", "tail": "lower", "thresholds": [-12]},
    ],
    ids=["a peak", "a difference"],
)
def test_counting_every_site_agrees_with_brute_force(question):
    (plain,) = raretail.estimate(RING | question | {"method": brute_force(100_000, 6), "seed": 2}).tail.points
    result = raretail.estimate(RING | question | {"method": {"name": "symmetric", "particles": 10_000, "replicas": 20}})
    assert_agrees(result.tail.points[0], plain.probability, plain.relative_error, resolves=0.2)
    paths = np.array(result.trajectories().observable)
    assert (paths.max(axis=1) > 12.5 if "max" in str(question) else paths[:, -1] < -12).all()


@pytest.mark.slow
def test_auto_counts_every_site_only_where_they_are_alike():
    peak = RING | {"observable": {"expression": "x[0]", "over": "max"}, "thresholds": [15]}
    result = raretail.estimate(peak)
    assert (result.tuning.spec.method.name, result.tail.points[0].status) == ("symmetric", "ok")
    assert result.errors.points[0].gain > 5
    for change in ({"initial": "normal() + i"}, {"drift": "-x + x[2]"}, {"noise": 1}):
        model = one_variable(**{"size": 12, "initial": "normal()", "drift": "-x"} | change)
        assert fault_in(peak | {"model": model, "method": "symmetric"}).field == "method.name"


@pytest.mark.slow
def test_shifts_whose_weights_cannot_be_trusted_give_way_to_brute_force_where_that_fits(monkeypatch):
    monkeypatch.setattr(weight_tails, "pareto_shape", lambda _: 2.0)
    spec = {"model": one_variable(initial="normal()", step="x"), "horizon": 1, "seed": 1}
    near, far = (raretail.estimate(spec | {"thresholds": [threshold]}) for threshold in (4.5, 8))
    assert "dwarfed the rest" in near.tuning.summary[0]
    assert_agrees(near.tail.points[0], stats.norm.sf(4.5), resolves=0.4)
    assert (far.tuning.spec.method.name, far.tail.points[0].status) == ("importance", "unreliable")


@pytest.mark.slow
def test_a_hopeless_threshold_is_given_up_early_with_its_cost_and_spares_the_others(monkeypatch):
    monkeypatch.setattr(budget, "DEFAULT_SECONDS", 1)

    class Draw:
        dimension = 1
        dt = 1

        def initial(self, count, rng):
            return np.zeros((count, 1))

        def advance(self, states, t0, t1, rng):
            return rng.normal(size=states.shape)

        def observe(self, states):
            return states[:, 0]

    spec = {"horizon": 1, "thresholds": [2, 5.5], "seed": 1}
    result = raretail.estimate(spec, Draw())
    assert_agrees(result.tail.points[0], stats.norm.sf(2))
    assert result.cost.model_steps < 0.15 * result.spec.method.max_model_steps
    assert any(re.search(r"at 5.5 would take more than \de\+\d+ model steps", text) for text in result.warnings)
    paid = raretail.estimate(spec | {"method": {"max_model_steps": 1_000_000}}, Draw())
    assert paid.cost.model_steps > 900_000


def test_pilots_arrays_do_not_wait_for_the_garbage_collector():
    gc.collect()
    gc.disable()
    try:
        raretail.estimate(WELL)
        assert not any(type(each) is Generation for each in gc.get_objects())
    finally:
        gc.enable()


@pytest.mark.parametrize("name", ["genealogical", "importance"])
def test_a_checkpoint_fits_a_cpu_of_another_vector_width(monkeypatch, name):
    spec = OU | {"thresholds": [3], "seed": 1}
    tuned = raretail.estimate(spec).tuning.spec.method.model_dump()
    spec["method"] = tuned if name == "importance" else genealogical(4, particles=333)
    assert spec["method"]["name"] == name
    whole = finished(runner_of(spec).start(0, 0)).summarise()
    wide = runner_of(spec).start(0, 0)
    wide.stretch = 100
    wide.proceed()
    for module in (tiles, importance):
        monkeypatch.setattr(module, "host", lambda: SimpleNamespace(vector_bytes=8))
    narrow = runner_of(spec).start(0, 0, unpack(pack(wide.checkpoint())))
    assert narrow.memory.states.lanes != wide.memory.states.lanes
    assert narrow.model_steps == wide.model_steps > 0
    assert finished(narrow).summarise().tallies == pytest.approx(whole.tallies, rel=1e-12)


@pytest.mark.parametrize("factor", [0.8, 1.2])
def test_a_clone_noise_does_not_swamp_a_spread_that_grows_or_shrinks(factor):
    model = {"state": {"x": {"initial": "normal()", "step": f"{factor}*x"}}}
    spec = {"model": model, "horizon": 40, "thresholds": [k * factor**40 for k in (1, 6)], "seed": 1}
    result = raretail.estimate(spec | {"method": {"max_trajectories": 300}})
    common, far = result.tail.points
    assert common.interval[0] < stats.norm.sf(1) < common.interval[1]
    assert far.status == "not_reached"
    assert any("no room to measure" in warning for warning in result.warnings)
