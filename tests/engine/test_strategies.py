"""The parts of the planning loop, each by itself."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import raretail
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.tails import tail
from raretail_engine.planning import guards
from raretail_engine.planning.job import Job, PilotNeededError
from raretail_engine.planning.learning.clone_noise import Effect, choose_noise, scales_of
from raretail_engine.planning.learning.exploration import climb
from raretail_engine.planning.learning.pilots import Pilots
from raretail_engine.planning.learning.score_trials import try_scores
from raretail_engine.planning.learning.scores import Scores
from raretail_engine.planning.learning.survey import obstacle_to_selection
from raretail_engine.planning.loop import revise
from raretail_engine.results.jobs import Tuning
from raretail_engine.samplers.limits import Limits
from raretail_engine.samplers.runners import runner_for
from raretail_engine.spec.rules import Learned, RouteScore
from raretail_engine.storage.plan import Plan, first_plan
from raretail_engine.storage.records import Contributions
from tests.exact import LORENZ96, OU, ou_deviation
from tests.records import STEPS_PER_RUN, made_up, replicas
from tests.specs import admitted, finished, one_variable

COARSE = OU | {"dt": 1 / 16}
CHAOTIC = LORENZ96 | {"dt": 1.27 / 256}
AT_REST = {"model": one_variable(initial="normal()", step="x"), "horizon": 8, "thresholds": [5]}


def after_the_survey(stage, spec):
    """Runs the pilots that a stage asks for, until it returns. Gives that, and the pilots."""
    problem = admitted(spec | {"seed": 1}).problem
    evidence = Evidence(problem.spec, first_plan(problem.spec), [])
    runs = []
    while True:
        pilots = Pilots(Job(problem, evidence, Limits(), 0.0))
        try:
            return stage(pilots), pilots
        except PilotNeededError:
            ((group, missing),) = evidence.plan.missing(evidence.done)
            runs += [finished(runner_for(problem, evidence.plan, group).start(group, k)).summarise() for k in missing]
            evidence = Evidence(problem.spec, evidence.plan, runs)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (COARSE | {"thresholds": [4]}, "None"),
        (OU | {"dt": 2, "thresholds": [4]}, "one time step"),
        (COARSE | {"observable": "x > 4", "thresholds": [0.5]}, "ended alike"),
        (AT_REST, "the start decides"),
    ],
)
def test_the_survey_says_when_selection_has_nothing_to_offer(spec, words):
    assert words in str(after_the_survey(obstacle_to_selection, spec)[0])


def test_the_effect_of_a_noise_is_measured_with_its_errors():
    rng = np.random.default_rng(1)
    effect = Effect.between(rng.normal(3, 2, 40_000), rng.normal(3.2, 2.2, 40_000))
    truth = [0.1, math.log(1.1), math.log(stats.norm.sf((stats.norm.isf(0.02) - 0.1) / 1.1) / 0.02)]
    assert np.all(np.abs(effect.changes - truth) < 4 * effect.errors)
    assert effect.errors[:2] == pytest.approx(np.sqrt([2.21 / 40_000, 1 / 40_000]), rel=0.05)


def test_the_clone_noise_is_among_the_largest_whose_true_effect_is_within_the_tolerance():
    bound, pilots = after_the_survey(choose_noise, AT_REST)
    kicks = len(pilots.job.plan.groups[-1].method.selections)
    assert math.log(1 + kicks * bound.tried**2) / 2 < 0.04
    assert 0.01 < bound.used < bound.tried / 1.5


def test_the_clone_noise_follows_each_variable_s_scale():
    state = {
        "x": {"initial": "normal()", "drift": "10*(y - x)"},
        "y": {"initial": "normal()", "drift": "x*(28 - z/1000) - y"},
        "z": {"initial": "1000*(25 + normal())", "drift": "1000*x*y - 8/3*z"},
    }
    spec = {"model": {"state": state}, "horizon": 4, "spin_up": 10, "dt": 0.01, "observable": "z", "thresholds": [46e3]}
    scales = after_the_survey(scales_of, spec)[0]
    assert scales == pytest.approx({"x": 7.9 / 9000, "y": 9 / 9000, "z": 1}, rel=0.2)


def test_a_noise_whose_effect_merely_went_unseen_is_not_accepted():
    spec = LORENZ96 | {"thresholds": [2000], "method": {"max_model_steps": 640 * 6000}}
    assert after_the_survey(choose_noise, spec)[0] is None
    result = raretail.estimate(spec | {"seed": 1})
    assert result.tuning.spec.method.name == "brute_force"
    assert "could not bound the effect" in result.warnings[0]


def climbing(pilots):
    return climb(Scores(pilots))


def test_the_climb_goes_from_what_plain_paths_reach_to_the_threshold_and_stops():
    furthest, pilots = after_the_survey(climbing, COARSE | {"thresholds": [5]})
    assert pilots.frontier(pilots.survey) <= pilots.frontier(furthest - 1) < 5 <= pilots.frontier(furthest)
    assert furthest == len(pilots.job.plan.groups) - 1


def test_the_climb_gives_up_after_three_stalls_and_keeps_within_its_share_of_the_budget():
    _, pilots = after_the_survey(climbing, COARSE | {"observable": "minimum(x, 1)", "thresholds": [2]})
    assert len(pilots.job.plan.groups) == 1 + 3
    _, pilots = after_the_survey(climbing, COARSE | {"thresholds": [30], "method": {"max_model_steps": 32 * 12_000}})
    assert 2000 < pilots.spent <= 0.4 * 12_000


def test_the_aim_selects_by_a_tempered_committor():
    """The committor of this process is a normal tail."""
    chosen, _ = after_the_survey(
        lambda pilots: try_scores(Scores(pilots), climbing(pilots)), COARSE | {"thresholds": [1, 3.5]}
    )
    assert (chosen.threshold, chosen.flat_share) == (3.5, 0.5)
    ratios = []
    for time, profile in zip(chosen.method.selections, chosen.method.weights[0].profiles, strict=True):
        ends = np.array([profile.low, profile.high])
        low, high = stats.norm.logsf((3.5 - ends * math.exp(time - 2)) / ou_deviation(2 - time))
        ratios += [(profile.potential[-1] - profile.potential[0]) / (high - low)] * (1 < time < 1.9)
    assert 0.5 < np.median(ratios) < 1


def revised(*groups, **options):
    problem, evidence = made_up(*groups, **options)
    evidence.plan = revise(problem, evidence, Limits(), 0.0)
    return evidence


def replicas_of(evidence, role="estimate"):
    (index,) = evidence.plan.indices(role)
    return evidence.plan.groups[index].method.replicas


@pytest.mark.parametrize(
    ("error", "families", "least", "most"),
    [(0.05, 400, 24, 24), (0.095, 400, 27, 33), (0.05, 60, 40, 45), (0.2, 400, 72, 73)],
    ids=["met", "the error bar does not clear the target", "few families", "far off"],
)
def test_rounds_add_the_runs_that_the_target_needs(error, families, least, most):
    evidence = revised(("estimate", replicas(1e-8, error, families)))
    assert least <= replicas_of(evidence) <= most
    assert evidence.plan.progress.is_target_met == (most == 24)


def test_a_round_keeps_to_the_budget():
    assert (
        replicas_of(revised(("estimate", replicas(1e-8, 0.2, 400)), method={"max_model_steps": 30.5 * STEPS_PER_RUN}))
        == 30
    )


@pytest.mark.parametrize(("probability", "name"), [(1e-2, "brute_force"), (1e-3, "genealogical")])
def test_selection_is_given_up_when_plain_paths_would_have_done_better(probability, name):
    evidence = revised(("estimate", replicas(probability, 0.2, 20)))
    assert evidence.plan.groups[evidence.plan.indices("estimate")[0]].method.name == name
    assert evidence.plan.indices("discarded") == ([0] if name == "brute_force" else [])


def with_more_noise(louder, **options):
    groups = ("estimate", replicas(1e-8, 0.05, 400)), ("triple_noise", louder)
    return revised(*groups, clone_noise=0.09, spec=CHAOTIC, **options)


@pytest.mark.parametrize(("ratio", "families", "runs"), [(1.2, 100, 4), (1.2, 12, 8), (0.8, 12, 8)])
def test_a_point_is_ok_only_once_runs_at_triple_the_noise_bound_its_effect(ratio, families, runs):
    evidence = with_more_noise(replicas(ratio * 1e-8, 0.1, families, 4))
    assert replicas_of(evidence, "triple_noise") == runs
    assert tail(evidence).points[0].status == ("ok" if runs == 4 else "unreliable")


def test_the_interval_includes_the_bias_that_triple_the_noise_implies():
    evidence = with_more_noise(replicas(1.4e-8, 0.1, 100, 4))
    found = tail(evidence)
    evidence.plan.noise_biases = []
    wide, narrow = (math.log(each.points[0].interval[1] / 1e-8) for each in (found, tail(evidence)))
    bias = math.hypot(math.log(1.4), math.sqrt(1 / 400 + 1 / 100)) / 8
    assert math.sqrt(wide**2 - narrow**2) == pytest.approx(1.96 * bias, rel=0.02)
    assert "+4.2% ± 1.4%" in " ".join(found.notes)


def test_a_noise_that_matters_is_lowered_once_and_then_given_up():
    louder = replicas(2.5e-8, 0.1, 100, 4)
    lowered = with_more_noise(louder).plan
    assert lowered.groups[3].method.clone_noise == pytest.approx(0.09)
    assert lowered.indices("discarded") == [0, 1]
    assert lowered.tuning.spec.method.clone_noise == 0.03
    assert (
        with_more_noise(louder, plan={"progress": {"is_noise_lowered": True}}).plan.tuning.spec.method.name
        == "brute_force"
    )
    too_late = with_more_noise(louder, method={"max_model_steps": 40 * STEPS_PER_RUN})
    assert "tripled" in tail(too_late).points[0].reason


def test_a_blow_up_at_triple_the_noise_is_no_sign_of_a_small_effect():
    groups = ("estimate", replicas(1e-8, 0.05, 400)), ("triple_noise", replicas(1e-8, 0.1, 100, 12))
    problem, evidence = made_up(*groups, clone_noise=0.09, spec=CHAOTIC)
    evidence.runs[1][0] = replace(evidence.runs[1][0], tallies=np.empty((0, 2)))
    assert revise(problem, evidence, Limits(), 0.0).progress.is_noise_lowered


def with_a_rival(*later_groups, rule=None):
    """Its pilot found twenty times as much as the estimate."""
    problem, evidence = made_up(
        ("pilot", replicas(2e-7, 0.3, 9, 2)), ("estimate", replicas(1e-8, 0.05, 400)), *later_groups
    )
    found = Contributions(np.full(9, 5.0), np.full(9, math.log(2e-7 / 9)), np.arange(9, dtype=np.int32))
    evidence.runs[0] = [replace(run, summary=found.arrays()) for run in evidence.runs[0]]
    pilot, estimate, *opinions = evidence.plan.groups
    estimate = estimate.with_method(weights=[rule]) if rule else estimate
    groups = [pilot, estimate, *(opinion.changed(purpose="as group 0") for opinion in opinions)]
    evidence.plan = evidence.plan.changed(groups=groups, alternatives=[0], tuning=Tuning(summary=[], spec=problem.spec))
    evidence.plan = revise(problem, evidence, Limits(), 0.0)
    return evidence


def test_when_tunings_disagree_the_point_is_not_ok_and_the_job_goes_on(monkeypatch):
    evidence = with_a_rival()
    assert "an independent tuning finds a larger" in tail(evidence).points[0].reason
    assert list(evidence.plan.missing(evidence.done)) == [(2, range(8))]
    monkeypatch.setattr(guards, "GUARDS", [name for name in guards.GUARDS if name != "second_opinion"])
    assert tail(with_a_rival()).points[0].status == "ok"


def test_fresh_runs_of_the_rival_then_dismiss_it_or_take_over():
    dismissed = with_a_rival(("second_opinion", replicas(1.1e-8, 0.15, 40, 8)))
    assert (tail(dismissed).points[0].status, list(dismissed.plan.missing(dismissed.done))) == ("ok", [])
    overruled = with_a_rival(("second_opinion", replicas(2e-7, 0.15, 40, 8)))
    assert (overruled.plan.indices("estimate"), list(overruled.plan.missing(overruled.done))) == ([3], [(3, range(24))])
    undecided = with_a_rival(("second_opinion", replicas(2.5e-8, 0.15, 5, 30)))
    assert (tail(undecided).points[0].status, list(undecided.plan.missing(undecided.done))) == ("unreliable", [])


def test_a_single_score_cannot_take_over_from_selection_along_several_routes(monkeypatch):
    monkeypatch.setattr(guards, "GUARDS", ["second_opinion"])
    rule = Learned(features=["x"], coefficients=[], routes=[RouteScore(name=name, coefficients=[]) for name in "ab"])
    evidence = with_a_rival(("second_opinion", replicas(2e-7, 0.15, 40, 8)), rule=rule)
    assert (evidence.plan.indices("estimate"), tail(evidence).points[0].status) == ([1], "unreliable")


def test_a_plan_of_format_1_keeps_its_progress():
    notes = {"pilot_budget": 5e8, "pilot_target": 0.1, "least_replicas": 30.0, "guard_share": 0.3, "met": 1.0}
    plan = Plan.model_validate({"notes": notes})
    assert (plan.progress.least_replicas, plan.progress.is_target_met) == (30, True)
