"""The levels of given probabilities, and the expected shortfall."""

import pytest
from scipy import stats

import raretail
from tests.exact import OU, ou_deviation
from tests.specs import brute_force, fault_in, genealogical, jumping, one_variable, tilts

WIDENING = 2  # Of a 95% interval, to four standard errors.


def assert_within(value, interval, truth, resolves):
    below, above = (WIDENING * abs(end - value) for end in interval)
    assert -below <= truth - value <= above
    assert max(below, above) < resolves


@pytest.mark.parametrize(
    "method", ["auto", genealogical(2, 5, replicas=40), {"name": "splitting", "particles": 20_000}], ids=str
)
@pytest.mark.parametrize("sign", [1, -1])
def test_levels_and_shortfalls_are_those_of_the_normal_law(method, sign):
    spec = OU | {"dt": 1 / 16, "probabilities": [1e-2, 1e-4], "tail": "upper" if sign > 0 else "lower", "seed": 1}
    result = raretail.estimate(spec | {"method": method})
    assert result.warnings == []
    for point in result.quantiles.points:
        z = stats.norm.isf(point.probability)
        shortfall = ou_deviation() * stats.norm.pdf(z) / point.probability
        assert point.status == "ok"
        assert_within(point.threshold, point.interval, sign * ou_deviation() * z, resolves=0.1)
        assert_within(point.expected_shortfall, point.shortfall_interval, sign * shortfall, resolves=0.1)


@pytest.mark.parametrize("inclusive", [True, False])
def test_the_level_of_a_count_is_a_count(inclusive):
    spec = {"model": jumping({"n": 0}, (4, {"n": 1})), "horizon": 1, "probabilities": [5e-7], "inclusive": inclusive}
    (point,) = raretail.estimate(spec | {"seed": 1}).quantiles.points
    assert (point.status, point.threshold) == ("ok", stats.poisson.isf(5e-7, 4))


def test_tuning_starts_again_if_the_level_is_further_out_than_it_guessed():
    """The guess is from one most likely point, and here there are 24."""
    spec = {"model": one_variable(size=12, initial="normal()"), "observable": "max(abs(x))", "probabilities": [1e-9]}
    result = raretail.estimate(spec | {"seed": 1})
    assert result.tail.points[-1].probability < 1e-9
    (point,) = result.quantiles.points
    assert point.status == "ok"
    assert_within(point.threshold, point.interval, stats.norm.isf(1e-9 / 24), resolves=0.1)


def test_a_level_beyond_every_path_is_not_made_up():
    result = raretail.estimate(OU | {"probabilities": [0.1, 1e-3, 1e-9], "seed": 1, "method": brute_force(10_000)})
    assert [point.status for point in result.quantiles.points] == ["ok", "unreliable", "not_reached"]
    assert result.quantiles.points[2].threshold is None
    assert "level of the probability 1e-09" in result.warnings[-1]


def test_the_highest_count_that_was_seen_is_not_taken_for_a_far_rarer_level():
    spec = {"model": jumping({"n": 0}, (1e-6, {"n": 1})), "horizon": 1, "probabilities": [0.01, 1e-9], "seed": 1}
    result = raretail.estimate(spec | {"method": brute_force(1000)})
    assert [(point.threshold, point.status) for point in result.quantiles.points] == [(0, "ok"), (0, "unreliable")]


def test_paths_that_were_stopped_at_a_threshold_give_no_shortfall():
    spec = {
        "model": one_variable(initial=1, step="x - 0.3 + normal()"),
        "until": "x < 0",
        "observable": {"over": "max"},
    }
    (point,) = raretail.estimate(spec | {"thresholds": [8], "seed": 1}).quantiles_at(0.05).points
    assert (point.status, point.expected_shortfall) == ("ok", None)


def test_a_probability_may_be_too_small_to_square():
    method = {"name": "tilted_gaussian", "weights": tilts(30), "particles": 2000}
    (point,) = raretail.estimate(
        {"model": "gaussian", "probabilities": [1e-200], "seed": 1, "method": method}
    ).quantiles.points
    assert_within(point.threshold, point.interval, stats.norm.isf(1e-200), resolves=0.1)


def test_a_shortfall_that_does_not_exist_is_left_out():
    spec = {"model": one_variable(initial="student_t(0.7)"), "probabilities": [0.01], "method": brute_force(100_000)}
    (point,) = raretail.estimate(spec | {"seed": 1}).quantiles.points
    assert (point.status, point.expected_shortfall) == ("ok", None)


def test_any_job_can_be_asked_for_a_level_that_it_reached():
    result = raretail.estimate(OU | {"thresholds": [2, 4], "seed": 1})
    (point,) = result.quantiles_at(1e-6).points
    assert_within(point.threshold, point.interval, ou_deviation() * stats.norm.isf(1e-6), resolves=0.1)
    with pytest.raises(raretail.SpecError, match="probabilities"):
        _ = result.quantiles


@pytest.mark.parametrize("change", [{"thresholds": [1]}, {"probabilities": [1]}, {"probabilities": [0]}])
def test_what_cannot_be_asked_is_refused(change):
    assert fault_in(OU | {"probabilities": [0.1]} | change).field.startswith("probabilities")
