"""Whole trajectories, against exact conditional means and plain integration."""

import io
import json
import math
import zipfile

import numpy as np
import pytest
import xarray
from scipy import stats

import raretail
from raretail_engine.figures.paths import crossing_index
from raretail_engine.replay.sample import chosen, grid_of
from tests.exact import LORENZ96, OU
from tests.faulty import OrnsteinUhlenbeck
from tests.specs import STANDARD_ERRORS, brute_force, genealogical, jumping, lorenz96, one_variable

LEVEL = 2.0
FINE = OU | {"dt": 0.01, "thresholds": [LEVEL], "seed": 1}


def variance(t):
    return (1 - np.exp(-2 * t)) / 2


def assert_is_the_conditional_mean(found):
    times = np.array(found.times)
    spread = math.sqrt(variance(2))
    covariance = np.exp(times - 2) * variance(times)
    known = covariance / spread * stats.norm.pdf(LEVEL / spread) / stats.norm.sf(LEVEL / spread)
    values, weights = np.array(found.observable), np.array(found.weights)
    errors = np.sqrt(weights @ (values - weights @ values) ** 2 / found.families)
    assert times == pytest.approx(np.linspace(0, 2, 101))
    assert weights.sum() == pytest.approx(1)
    assert errors.max() < 0.05
    assert np.all(np.abs(weights @ values - known) <= STANDARD_ERRORS * errors)
    assert values[:, -1].min() > LEVEL


@pytest.mark.parametrize(
    "method",
    [
        genealogical(3, selections=4, particles=2000, replicas=40),
        genealogical(3, selections=7, particles=2000, replicas=40, stratified_noise=[1]),
        brute_force(100_000, 4),
        {"name": "splitting", "particles": 500, "replicas": 40},
        {"target_relative_error": 0.03},
    ],
    ids=["four selections", "stratified", "brute force", "splitting", "auto"],
)
def test_the_weighted_mean_is_the_exact_conditional_mean_at_every_time(method):
    assert_is_the_conditional_mean(raretail.estimate(FINE | {"method": method}).trajectories(count=1000))


@pytest.mark.slow
def test_a_python_model_has_them_while_it_is_at_hand(tmp_path):
    spec = {"horizon": 2, "dt": 0.02, "thresholds": [LEVEL], "seed": 1}
    result = raretail.estimate(spec | {"method": genealogical(3, selections=4, replicas=80)}, OrnsteinUhlenbeck())
    assert_is_the_conditional_mean(result.trajectories(count=3000))
    result.save(tmp_path / "result")
    with pytest.raises(raretail.SpecError, match="its model is not to be had here"):
        raretail.Result.load(tmp_path / "result").trajectories()


def test_the_early_energy_of_lorenz96_is_that_of_plain_integration():
    spec = lorenz96(500, 4)
    spec["method"]["selections"] = [0.67, 0.9, 1.1]
    found = raretail.estimate(spec).trajectories(1400, state=True, count=50)
    x = np.array(found.state["x"])[:, 0]
    dt = LORENZ96["horizon"] / 640

    def drift(x):
        return np.roll(x, 1, 1) * (np.roll(x, -1, 1) - np.roll(x, 2, 1)) - x + 256

    stride = round(found.times[1] / dt)
    for step in range(1, 141):
        a = drift(x)
        b = drift(x + dt / 2 * a)
        c = drift(x + dt / 2 * b)
        x = x + dt / 6 * (a + 2 * b + 2 * c + drift(x + dt * c))
        if step % stride == 0:
            assert np.array(found.observable)[:, step // stride] == pytest.approx((x**2).mean(axis=1) / 2, rel=1e-6)
    assert (x**2).mean() / 2 == pytest.approx(1527, rel=0.03)


@pytest.mark.parametrize("method", ["auto", "splitting"])
def test_a_first_passage_has_its_crossing_and_its_state(method):
    model = jumping({"n": 0, "arrivals": 0}, (1, {"n": 1, "arrivals": 1}), ("2*(n > 0)", {"n": -1}))
    spec = {"model": model, "horizon": 10, "observable": {"expression": "n", "over": "max"}, "thresholds": [7.5]}
    found = raretail.estimate(spec | {"paths": ["2*n"], "seed": 1, "method": method}).trajectories(state=True)
    n = np.array(found.state["n"])
    assert n.tolist() == found.observable == (np.array(found.paths["2*n"]) / 2).tolist()
    assert np.diff(found.state["arrivals"]).min() == 0
    assert n[np.array(found.times) < np.array(found.crossing_times)[:, None]].max() == 7
    assert not n[:, 0].any()


def test_netcdf_holds_what_xarray_does(tmp_path):
    grid = {"state": {"θ": {"size": [2, 3], "initial": "normal()", "step": "θ/2 + normal()"}, "time": {"initial": 1}}}
    spec = {"model": grid, "horizon": 5, "observable": "θ[1, 2]*time", "thresholds": [1], "method": brute_force(100)}
    found = raretail.estimate(spec).trajectories(state=True)
    found.to_netcdf(tmp_path / "paths.nc")
    dataset = found.to_xarray()
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "paths.nc"), dataset)
    assert dataset["θ"].shape[1:] == (6, 2, 3)
    assert (dataset["θ"][:, :, 1, 2] == dataset.observable).all()


def test_runs_that_no_longer_give_their_numbers_are_refused_and_the_figure_joins_nothing(tmp_path):
    raretail.estimate(FINE | {"method": genealogical(3, selections=4)}).save(tmp_path / "result")
    changed = io.BytesIO()
    with zipfile.ZipFile(tmp_path / "result") as old, zipfile.ZipFile(changed, "w") as new:
        manifest = json.loads(old.read("manifest.json"))
        manifest["spec"]["seed"] = 2
        for name in old.namelist():
            new.writestr(name, json.dumps(manifest) if name == "manifest.json" else old.read(name))
    (tmp_path / "older").write_bytes(changed.getvalue())
    older = raretail.Result.load(tmp_path / "older")
    with pytest.raises(raretail.SpecError, match="raretail has been upgraded since"):
        older.trajectories()
    (mean,) = [line for line in older.plot(kind="paths").axes[0].lines if "mean" in line.get_label()]
    assert (mean.get_linestyle(), mean.get_xdata().tolist()) == ("None", [0, 0.5, 1, 1.5, 2])


def test_choosing_keeps_heavy_paths_and_weighted_means():
    log_weights = np.log(np.r_[500.0, np.linspace(0.1, 1.9, 1000)])
    picks, weights = chosen(log_weights, 51)
    assert (len(picks), picks[0], weights[0]) == (51, 0, pytest.approx(1 / 3))
    assert weights @ picks == pytest.approx(np.average(np.arange(1001), weights=np.exp(log_weights)), rel=0.01)


@pytest.mark.parametrize(("steps", "times"), [(7, 8), (100, 101), (640, 129), (1009, 1010), (1_000_003, 101)])
def test_the_grid_is_even_and_has_both_ends(steps, times):
    grid = grid_of(steps)
    assert (len(grid), grid[0], grid[-1]) == (times, 0, steps)
    assert np.ptp(np.diff(grid)) <= 1e-4 * grid[1]


@pytest.mark.slow
def test_results_are_compared_and_every_object_has_a_short_repr():
    specs = [{"model": one_variable(drift="-x", noise=s), "horizon": 2, "thresholds": [3]} for s in (1, 1.5)]
    first, second = map(raretail.estimate, specs)
    comparison = raretail.compare([first, second])
    assert comparison.differences == {"model.state.x.noise": ["1", "1.5"]}
    assert len(comparison.plot().axes[0].get_legend_handles_labels()[0]) == 2
    for each in (first.tuning, first.spec, first.tail, first.errors, first.paths(), first.trajectories(), comparison):
        assert len(repr(each)) < 400
    (curve,) = [line for line in first.plot().axes[0].lines if line.get_label() == "estimate"]
    assert np.nanmax(curve.get_ydata()) > 0.1 > 1e-4 > np.nanmin(curve.get_ydata())


@pytest.mark.slow
def test_the_slowest_passage_is_on_the_grid_and_each_is_aligned_on_its_own_crossing():
    spec = {"model": "ornstein_uhlenbeck", "dt": 0.02, "seed": 1, "method": "splitting", "thresholds": [1]}
    found = raretail.estimate(spec | {"horizon": 2, "observable": {"over": "max"}}).trajectories()
    assert np.array(found.times)[crossing_index(found)] == pytest.approx(found.crossing_times, rel=1e-5)
    found = raretail.estimate(spec | {"horizon": 2, "observable": {"over": "max"}, "until": "x < -0.2"}).trajectories()
    assert max(found.end_times) <= found.times[-1] * (1 + 1e-5)
