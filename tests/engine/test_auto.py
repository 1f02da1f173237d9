"""Automatic tuning. `make validate` measures its bias and coverage over many seeds."""

import pytest
from scipy import stats

import raretail
from raretail_engine.planning.strategies import shifts
from tests.exact import LORENZ96, LORENZ96_TAIL, OU, ou_tail
from tests.faulty import OrnsteinUhlenbeck
from tests.specs import assert_agrees, one_variable
from validation.cases import OTHER_SYSTEMS

TIGHT = {"target_relative_error": 0.024}


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (OU["model"], "importance"),
        (one_variable(step="x*exp(-dt) + sqrt(0.5 - exp(-2*dt)/2)*normal()"), "genealogical"),
    ],
)
def test_it_meets_its_target_at_every_threshold_and_reports_a_spec_that_runs_again(model, name, monkeypatch):
    if name == "genealogical":
        monkeypatch.setattr(shifts, "applies", lambda job: False)
    spec = {"model": model, "horizon": 2, "dt": 1 / 64, "thresholds": [-1, 1, 3, 4.5], "seed": 1, "method": TIGHT}
    result = raretail.estimate(spec)
    for point in result.tail.points:
        assert_agrees(point, ou_tail(point.threshold))
    assert not result.warnings
    again = raretail.estimate(result.tuning.spec.model_dump(mode="json"))
    assert again.spec.method.name == name
    assert again.cost.model_steps < result.cost.model_steps < 1e8
    assert_agrees(again.tail.points[-1], ou_tail(4.5), resolves=0.15)


@pytest.mark.parametrize("name", OTHER_SYSTEMS)
@pytest.mark.slow
def test_it_works_on_systems_of_other_kinds(name):
    case = OTHER_SYSTEMS[name]
    result = raretail.estimate(case.spec | {"seed": 1})
    for point, truth in zip(result.tail.points, case.truths(), strict=True):
        assert point.relative_error <= 0.1
        assert_agrees(point, truth, resolves=0.4)
    assert result.errors.points[-1].gain > 100


@pytest.mark.slow
def test_it_tunes_a_python_model():
    result = raretail.estimate({"horizon": 2, "thresholds": [3.5], "seed": 1, "method": TIGHT}, OrnsteinUhlenbeck())
    assert_agrees(result.tail.points[0], ou_tail(3.5))


@pytest.mark.slow
def test_it_chooses_and_bounds_the_clone_noise_in_chaos():
    result = raretail.estimate(LORENZ96 | {"thresholds": [2000], "seed": 1})
    assert_agrees(result.tail.points[0], *LORENZ96_TAIL[2000], resolves=0.42)
    method = result.tuning.spec.method
    assert 0.01 < method.clone_noise < 3
    assert method.selections[0] > 0.3
    assert "at three times the noise" in " ".join(result.tuning.summary)


@pytest.mark.slow
def test_noise_does_not_carry_a_model_without_chaos_to_the_edge_of_its_range():
    model = one_variable(initial="uniform() + uniform() + uniform()", drift=0)
    spec = {"model": model, "horizon": 1, "dt": 0.25, "thresholds": [2.97, 3.01], "seed": 1}
    near, beyond = raretail.estimate(spec).tail.points
    assert_agrees(near, 0.03**3 / 6, resolves=0.4)
    assert beyond.status == "not_reached"


@pytest.mark.parametrize(
    ("observable", "truth"),
    [
        ("maximum(x - 6, 3*(y - 5))", stats.norm.sf(5) + stats.norm.sf(6)),
        ("maximum(x - 5.5, -3*(x + 5.5))", 2 * stats.norm.sf(5.5)),
    ],
)
def test_a_second_way_that_the_observable_hides_is_not_missed(observable, truth):
    walks = {"state": {name: {"initial": 0, "step": f"{name} + normal()/4"} for name in "xy"}}
    spec = {"model": walks, "horizon": 16, "observable": observable, "thresholds": [0], "seed": 1}
    assert_agrees(raretail.estimate(spec).tail.points[0], truth, resolves=0.4)


def test_an_observable_that_gives_no_hint_falls_back_on_brute_force():
    spec = {"horizon": 2, "dt": 1 / 2, "observable": "observed > 2.5", "thresholds": [0.5], "seed": 1}
    result = raretail.estimate(spec, OrnsteinUhlenbeck())
    assert result.tuning.spec.method.name == "brute_force"
    assert "nothing to select by" in result.tuning.summary[0]
    assert_agrees(result.tail.points[0], ou_tail(2.5), resolves=0.4)


def test_powers_of_the_state_may_overflow():
    model = one_variable(initial=1, step="x*exp(3 + 3*normal())")
    spec = {"model": model, "horizon": 64, "observable": "log(x)", "thresholds": [300], "seed": 1}
    assert_agrees(raretail.estimate(spec).tail.points[0], stats.norm.sf(4.5), resolves=0.4)


def test_a_certain_event_gives_one_beside_a_rare_one():
    assert raretail.estimate(OU | {"thresholds": [-100, 3], "seed": 1}).tail.points[0].probability == 1


def test_common_and_certain_events_use_brute_force():
    result = raretail.estimate(OU | {"thresholds": [-50, 0.5], "seed": 1, "method": TIGHT})
    assert result.tuning.spec.method.name == "brute_force"
    assert (result.tail.points[0].probability, result.tail.points[0].status) == (1, "ok")
    assert_agrees(result.tail.points[1], ou_tail(0.5))


@pytest.mark.slow
@pytest.mark.parametrize("observable", ["tanh(x)", "0*x", "floor(tanh(x))"])
def test_an_impossible_event_is_not_reached_within_the_budget(observable):
    result = raretail.estimate(OU | {"observable": observable, "thresholds": [2], "seed": 1})
    assert result.tail.points[0].status == "not_reached"
    assert result.cost.model_steps <= result.spec.method.max_model_steps
    assert result.warnings


@pytest.mark.parametrize("budget", [6000, 30_000, 3_000_000])
def test_a_job_that_ends_short_says_so_and_keeps_to_its_budget(budget):
    method = {"target_relative_error": 0.001, "max_model_steps": budget}
    result = raretail.estimate(OU | {"thresholds": [4], "seed": 1, "method": method})
    assert result.cost.model_steps <= budget
    assert result.tail.points[0].status != "ok"
    assert "target" in " ".join(result.warnings)


def test_a_time_limit_ends_a_job_that_could_go_on_for_ever():
    method = {"target_relative_error": 1e-6, "max_model_steps": 1e15, "max_seconds": 1.5}
    assert "target" in raretail.estimate(OU | {"thresholds": [2], "seed": 1, "method": method}).warnings[0]


def test_without_thresholds_it_goes_down_to_about_one_in_a_million():
    points = raretail.estimate(OU | {"tail": "lower", "seed": 1}).tail.points
    assert {point.status for point in points} == {"ok"}
    assert 1e-8 < ou_tail(-points[-1].threshold) < 1e-4
