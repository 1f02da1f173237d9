"""A failure names its equation and its cause; a path that diverges after its outcome is decided is no failure."""

import numpy as np
import pytest

import raretail
from tests import exact
from tests.exact import LORENZ96, MAXIMUM
from tests.specs import assert_agrees, brute_force, genealogical, one_variable

FOLD = one_variable(initial=-1, drift="x^2 - 1", noise=0.5) | {"scheme": "euler"}
ESCAPE = {"model": FOLD, "horizon": 10, "dt": 0.01, "observable": MAXIMUM, "thresholds": [1], "seed": 1}
EULER = {"scheme": "euler"}


@pytest.mark.parametrize("method", ["auto", genealogical(weights=["flat"], selections=100, replicas=30)], ids=str)
@pytest.mark.slow
def test_paths_may_run_to_infinity_after_the_event(method):
    truth = exact.on_a_grid(lambda x: x**2 - 1, 0.5, -1, 0.01, 1000, -2.5, 1, "exit")
    result = raretail.estimate(ESCAPE | {"method": method})
    assert_agrees(result.tail.points[0], truth, resolves=0.4)
    assert np.isfinite(result.paths().mean).all()
    assert result.tail_at([1e6]).points[0].status != "ok"


def test_or_leave_the_domain_of_their_equations_or_be_those_of_a_python_model():
    class Fold:
        dimension = 1

        def initial(self, count, rng):
            return np.full((count, 1), -1.0)

        def advance(self, states, t0, t1, rng):
            with np.errstate(all="ignore"):
                return (
                    states + np.where(states > 3, np.nan, 0.05 * (states**2 - 1)) + 0.2 * rng.normal(size=states.shape)
                )

        def observe(self, states):
            return states[:, 0]

    spec = ESCAPE | {"dt": 0.05, "horizon": 5, "method": brute_force(20_000, 2)}
    truth = exact.on_a_grid(lambda x: x**2 - 1, 0.2 / 0.05**0.5, -1, 0.05, 100, -3.5, 1, "exit")
    typed = one_variable(initial=-1, drift="x^2 - 1 + 0*log(3 - x)", noise=0.2 / 0.05**0.5) | EULER
    for model, observable in ((Fold(), {"over": "max"}), (typed, MAXIMUM)):
        assert_agrees(raretail.estimate(spec | {"model": model, "observable": observable}).tail.points[0], truth)


@pytest.mark.parametrize(
    ("change", "words", "advises_dt"),
    [
        (
            {"model": one_variable(initial=-40, drift="0.1*(x + 40)/(1 - exp(-(x + 40)/10))", noise=1)},
            "model.state.x.drift is 0/0 at the initial state",
            False,
        ),
        ({"model": one_variable(drift="1/x", noise=1), "dt": None}, "model.state.x.drift divides 1 by zero", False),
        (
            {"model": one_variable(initial=0.1, drift="0.1 - x", noise="sqrt(x)") | EULER},
            r'model.state.x.noise takes the root of a negative number.*scheme = "weak2" keeps',
            False,
        ),
        (
            {"model": one_variable(initial=1, drift=-1, noise={"w": "0.1*sqrt(x)"})},
            "model.state.x.noise.w takes the root.*The drift carries the variable out",
            False,
        ),
        (
            {
                "model": one_variable(size=3, initial=1, drift="-power[i+1]", noise=1)
                | {"let": {"power": "x^1.5"}}
                | EULER
            },
            "model.let.power raises -",
            False,
        ),
        ({"model": one_variable(initial=1, step="x + log(2 + normal())"), "dt": 1}, "x.step takes the log of -", False),
        ({"model": FOLD | {"state": {"x": {"initial": 2, "drift": "x^2"}}}}, "the equations themselves let x", False),
        ({"model": one_variable(initial=2, drift="x^2"), "dt": None}, "the equations themselves let x", False),
        ({"model": one_variable(initial=30, drift="-x^3", noise=1) | EULER}, "x.drift overflows.*unstable", True),
        (LORENZ96 | {"dt": 1.27 / 64, "observable": "energy"}, "x.drift overflows.*unstable", True),
        ({"model": one_variable(noise=1e40), "precision": "float32"}, "x.noise overflows in float32", False),
        ({"model": one_variable(initial=1e40, noise=1), "precision": "float32"}, "too large for float32", False),
        ({"model": one_variable(initial="sqrt(normal())", noise=1)}, "model.state.x.initial takes the root", False),
        ({"model": one_variable(initial=1, noise=1), "observable": "log(x)"}, "observable takes the log of -", False),
    ],
)
def test_a_failure_names_its_equation_and_cause_and_advises_a_smaller_dt_only_if_that_can_help(
    change, words, advises_dt
):
    spec = {"horizon": 4, "dt": 0.05, "thresholds": [1], "seed": 1, "method": brute_force(200)} | change
    if isinstance(state := spec["model"].get("state"), dict) and state["x"].get("size"):
        spec["observable"] = "mean(x)"
    with pytest.raises(raretail.JobFailedError, match=words) as raised:
        raretail.estimate(spec)
    assert ("smaller dt" in str(raised.value)) == advises_dt
