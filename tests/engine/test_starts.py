"""Ensembles, copulas, and boundaries that differ from edge to edge."""

import math

import numpy as np
import pytest
from scipy import stats

import raretail
from raretail.spec_files import read_spec
from tests.specs import admitted, assert_agrees, fault_in, final_values, one_variable
from validation.events import JOINED, STORED, load_beyond_strength

pytestmark = pytest.mark.slow

RELAXING = {"drift": "-x", "noise": 1}
LOADED = JOINED["state"]


def test_each_path_starts_from_one_whole_member_and_all_are_as_likely():
    ensemble = {"x": [1, 2, 3], "ring": [[10, 0], [20, 1], [30, 2]], "grid": np.arange(12).reshape(3, 2, 2)}
    model = {"ensemble": ensemble, "state": {"x": {}, "ring": {}, "grid": {}}}
    values, counts = np.unique(final_values(model, "x + 1000*ring[0] + 10*grid[1, 0]", 9000), return_counts=True)
    assert values.tolist() == [10_021, 20_062, 30_103]
    assert (abs(counts - 3000) < 4 * math.sqrt(2000)).all()


@pytest.mark.slow
def test_one_member_among_many_may_decide_the_answer():
    members = np.append(np.zeros(19_999), 20.0)
    spec = {"model": {"ensemble": {"x": members}, "state": {"x": RELAXING}}, "horizon": 1, "thresholds": [3], "seed": 1}
    truth = stats.norm.sf(3, members / math.e, math.sqrt((1 - math.exp(-2)) / 2)).mean()
    assert_agrees(raretail.estimate(spec).tail.points[0], truth, resolves=0.45)


@pytest.mark.parametrize(
    ("encoding", "ending", "separator"), [("utf-8", "\n", ","), ("utf-16", "\r\n", "\t"), ("cp1252", "\r", ";")]
)
def test_an_ensemble_comes_from_a_file_however_it_was_saved(tmp_path, encoding, ending, separator):
    rows = [["x", "y °C"], *([str(x), str(y)] for x, y in zip(*STORED.values(), strict=True))]
    text = ending.join(separator.join(row) for row in rows)
    (file := tmp_path / "members.csv").write_bytes(text.replace(".", "," if separator == ";" else ".").encode(encoding))
    ensemble = {"x": {"file": file, "column": "x"}, "ring": {"file": file, "columns": ["x", "y °C"]}}
    spec = read_spec({"model": {"ensemble": ensemble, "state": {"x": {}, "ring": {}}}})
    assert spec.model.ensemble == {"x": STORED["x"], "ring": np.transpose(list(STORED.values())).tolist()}


def test_an_initial_value_beside_the_ensemble_gets_a_warning():
    spec = {"model": one_variable() | {"ensemble": {"x": [1, 2]}}}
    assert "starts from the ensemble" in admitted(spec).quote.warnings[0]


def test_a_copula_keeps_each_law_and_joins_the_normals_behind_them():
    state = LOADED | {"share": {"initial": "uniform(2, 3)"}}
    correlation = [[1, "rho", 0], ["rho", 1, -0.7], [0, -0.7, 1]]
    model = {
        "state": state,
        "parameters": {"rho": 0.5},
        "copula": {"variables": list(state), "correlation": correlation},
    }
    laws = stats.weibull_min(10, scale=10), stats.gumbel_r(3, 0.4), stats.uniform(2, 1)
    normals = [
        stats.norm.ppf(law.cdf(final_values(model, name, 40_000))) for name, law in zip(state, laws, strict=True)
    ]
    expected = [[1, 0.5, 0], [0.5, 1, -0.7], [0, -0.7, 1]]
    np.testing.assert_allclose(np.inner(normals, normals) / 40_000, expected, atol=4 * math.sqrt(2 / 40_000))


@pytest.mark.slow
def test_joined_inputs_are_right_far_out():
    spec = {"model": JOINED, "observable": "load - strength", "thresholds": [2], "seed": 1}
    point = raretail.estimate(spec | {"method": {"target_relative_error": 0.015}}).tail.points[0]
    assert_agrees(point, load_beyond_strength())


def test_each_edge_of_a_line_and_of_a_grid_has_its_own_boundary():
    line = one_variable(initial=[1, 2, 3], boundary=["no_flux", 7], step="10*x[i-1] + x[i+1]")
    assert final_values(line, "1000*x[0] + x[2]")[0] == 12_027
    step = "1000*x[i-1, j] + 100*x[i+1, j] + 10*x[i, j-1] + x[i, j+1]"
    grid = one_variable(initial=[[1, 2], [3, 4]], boundary=[[9, "no_flux"], "periodic"], step=step)
    assert final_values(grid, "10000*x[0, 0] + x[1, 1]")[0] == 9322_2433


def joined(state, correlation=0.5):
    return {"state": state, "copula": {"variables": list(state), "correlation": correlation}}


@pytest.mark.parametrize(
    ("model", "field", "words"),
    [
        ({"state": {"x": {}}}, "state.x.initial", "is required"),
        ({"state": {"x": {}, "y": {}}, "ensemble": {"x": [1, 2], "y": [1]}}, "ensemble", "as many members"),
        (one_variable() | {"ensemble": {"z": [1, 2]}}, "ensemble", "not a variable"),
        ({"state": {"x": {"size": 3}}, "ensemble": {"x": [1, 2, 3]}}, "ensemble.x", "a row of 3"),
        ({"state": {"x": {}}, "ensemble": {"x": [[1, 2], [3]]}}, "ensemble.x", "equally many"),
        ({"state": {"x": {}}, "ensemble": {"x": [1, "nan"]}}, "ensemble.x", "finite"),
        (joined(LOADED, 1.2), "copula.correlation", "between -1 and 1"),
        (joined(LOADED, [[1, 0.2], [0.3, 1]]), "copula.correlation", "symmetric"),
        (joined(LOADED | {"x": {"initial": "-normal()"}}), "copula.variables", "grows with"),
        (joined(LOADED | {"x": {"initial": "normal() + normal()"}}), "copula.variables", "one draw"),
        (one_variable(size=3, boundary=["periodic", 0]), "state.x.boundary", "for both"),
        (one_variable(size=[3, 3], boundary=["no_flux", 0]), "state.x.boundary", "a pair for each axis"),
        (one_variable(size=3, boundary=["wall", 0]), "state.x.boundary", "periodic, no_flux"),
    ],
)
def test_what_cannot_be_meant_is_refused(model, field, words):
    fault = fault_in({"model": model, "observable": "t"})
    assert (fault.field, words in fault.message) == (f"model.{field}", True)
