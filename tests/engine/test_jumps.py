"""Jumps, against Poisson's law and the master equation."""

import math

import numpy as np
import pytest
from scipy import stats

import raretail
from tests.exact import master_equation
from tests.specs import assert_agrees, brute_force, fault_in, final_values, genealogical, jumping
from validation.models import FURTHER_MODELS, MODELS

PATHS = 100_000
QUEUE = jumping({"n": 0}, (1, {"n": 1}), ("2*(n > 0)", {"n": -1}))


def assert_shares(hits, expected):
    expected = np.array(expected)
    assert (abs(hits.mean(axis=0) - expected) < 4 * np.sqrt(expected * (1 - expected) / len(hits))).all()


@pytest.mark.parametrize(
    ("state", "rate", "mean", "dt"),
    [
        ({}, "2", 6, 3),
        ({}, "1 + sin(2*pi*t) + 400*(abs(t - 1.3) < 0.002)", 4.6, 3),
        ({"x": {"initial": 0, "drift": "t"}}, "x", 4.5, 0.1),
    ],
    ids=["steady", "with a pulse", "following a drift"],
)
def test_a_count_is_poisson(state, rate, mean, dt):
    counts = final_values(jumping(state | {"n": 0}, (rate, {"n": 1})), "n", PATHS, horizon=3, dt=dt)
    assert_shares(counts[:, None] <= np.arange(12), stats.poisson.cdf(np.arange(12), mean))


def test_an_extreme_is_tracked_at_every_jump():
    highest = final_values(QUEUE, {"over": "max"}, PATHS, horizon=10, dt=10)
    jumps = [(lambda n: 1, [1]), (lambda n: 2 * (n > 0), [-1])]
    exact = [master_equation([0], jumps, 10, lambda state, level=level: state[0] >= level) for level in (2, 5, 8)]
    assert_shares(highest[:, None] >= [2, 5, 8], exact)


def test_a_time_average_is_the_integral_between_jumps():
    means = final_values(jumping({"n": 0}, (2, {"n": 1})), {"over": "mean"}, PATHS, horizon=3, dt=3)
    assert abs(means.mean() - 3) < 4 * math.sqrt(2 / PATHS)
    assert means.var() == pytest.approx(2, rel=4 * math.sqrt(2.3 / PATHS))


def test_the_changes_of_a_jump_use_the_old_values_and_share_a_let():
    model = jumping({"a": 5, "b": 0}, (3, {"a": "-moved", "b": "moved"}), let={"moved": "uniform()*a"})
    np.testing.assert_allclose(final_values(model, "a + b", 1000), 5)
    left = final_values(model, "a", PATHS)
    assert abs(left.mean() - 5 * math.exp(-1.5)) < 4 * left.std() / math.sqrt(PATHS)


@pytest.mark.parametrize(("boundary", "kept"), [("periodic", 1), ("no_flux", 1), (0, 2 * math.exp(-1))])
def test_what_hops_over_an_edge_wraps_stays_or_is_lost(boundary, kept):
    model = jumping({"n": {"initial": [1, 0], "boundary": boundary}}, ("n", {"n": -1, "n[i+1]": 1}))
    totals = final_values(model, "sum(n)", PATHS)
    assert abs(totals.mean() - kept) <= 4 * math.sqrt(kept * (1 - kept) / PATHS)


@pytest.mark.parametrize(("inclusive", "level"), [(True, 12), (None, 13)])
def test_inclusive_counts_the_paths_on_the_threshold(inclusive, level):
    spec = {"model": jumping({"n": 0}, (4, {"n": 1})), "horizon": 1, "thresholds": [12], "inclusive": inclusive}
    result = raretail.estimate(spec | {"seed": 1, "method": {"target_relative_error": 0.02}})
    assert_agrees(result.tail.points[0], stats.poisson.sf(level - 1, 4))


@pytest.mark.slow
def test_boosted_jumps_are_unbiased():
    model = jumping({"x": 0}, (1e-6, {"x": "normal(0, 1)"}), ("1 + t", {"x": 0.25}))
    method = genealogical(0, boost_jumps=True, particles=20_000, replicas=30, ess_threshold=1e-9)
    spec = {"model": model, "horizon": 1, "observable": "x", "tail": "lower", "thresholds": [-3], "seed": 1}
    counts = np.arange(40)
    truth = 1e-6 * stats.poisson.pmf(counts, 1.5) @ stats.norm.cdf(-3 - counts / 4)
    assert_agrees(raretail.estimate(spec | {"method": method}).tail.points[0], truth, resolves=0.15)


def test_twins_measure_the_bias_of_the_flow_between_jumps():
    """Each jump cuts Euler's step short, so the jumps here are rare."""
    model = jumping({"x": {"initial": 0, "drift": "-x", "noise": 1}}, (1e-9, {"x": 1}), scheme="euler")
    spec = {"model": model, "horizon": 2, "dt": 0.125, "thresholds": [2], "checks": {"step_bias": True}, "seed": 1}
    point = raretail.estimate(spec | {"method": brute_force(200_000, 4)}).tail.points[0]
    assert point.status == "unreliable"
    assert point.interval[0] < stats.norm.sf(2 / math.sqrt(-math.expm1(-4) / 2)) < point.interval[1]


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (
            {"state": {"n": {"initial": 0}}, "jumps": [{"name": "birth", "rate": "2.5 - n", "change": {"n": 1}}]},
            r"model\.jumps\[0\] \(birth\)\.rate is negative, -0\.5",
        ),
        (jumping({"n": 1}, (1, {"n": 0}), ("n^2", {"n": 1})), r"jumps\[1\]\.rate .* explodes"),
        (jumping({"n": 1}, ("1/n", {"n": -1})), r"jumps\[0\]\.rate is not a finite number"),
    ],
)
def test_a_bad_rate_fails_the_job_and_names_the_jump(model, words):
    with pytest.raises(raretail.JobFailedError, match=words):
        raretail.estimate({"model": model, "horizon": 10, "seed": 1, "method": brute_force(16)})


@pytest.mark.parametrize(
    ("model", "field", "words"),
    [
        (jumping({"n": 0}, (-1, {"n": 1})), "model.jumps[0].rate", "negative"),
        (jumping({"n": 0}, (1, {"n": 1}), ("n - 1", {"n": 1})), "model.jumps[1].rate", "-1 at the start"),
        (jumping({"n": 0}, ("uniform()", {"n": 1})), "model.jumps[0].rate", "random draws belong"),
        (jumping({"n": 0}, (1, {"m": 1})), "model.jumps[0].change.m", "not a variable"),
        (jumping({"n": {"initial": 0, "step": "n"}}, (1, {"n": 1})), "model", "step"),
        (jumping({"n": 0}, ("lag(n, 1)", {"n": 1})), "model", "lag"),
    ],
)
def test_a_jump_that_cannot_be_is_refused(model, field, words):
    fault = fault_in({"model": model, "horizon": 1})
    assert fault.field.startswith(field)
    assert words in fault.message


CASES = MODELS | {name: FURTHER_MODELS[name] for name in ("Lognormal claims", "A rate that follows a noise")}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
@pytest.mark.long
def test_auto_answers_untuned(case):
    result = raretail.estimate(case.spec | {"seed": 1, "method": {"target_relative_error": 0.05}})
    assert_agrees(result.tail.points[0], case.truths()[0], resolves=0.21)
