"""The plan: a tenth of the budget learns a score and the way to the threshold, and the rest is one population."""

import numpy as np

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.models.problem import Problem
from raretail_engine.planning.frugal.forecast import Learner
from raretail_engine.planning.hand_set import with_twins
from raretail_engine.planning.tuner.features import state_as_scalars
from raretail_engine.planning.tuner.learning import Generation, generations
from raretail_engine.results.jobs import Tuning
from raretail_engine.spec.job import Checks, sign_of
from raretail_engine.spec.method import Auto, Genealogical
from raretail_engine.spec.rules import Learned, Rank, Waypoint
from raretail_engine.spec.timeline import stop_steps
from raretail_engine.storage.plan import Group, Plan

PILOT_PART = 10
FEWEST_PILOT_PATHS = 6
MOST_PILOT_PATHS = 200
STOPS = 30
PASSAGE_STOPS = 60  # A crossing may come at any time, and is foreseen only shortly before.
# A final value may depend on the last moments alone. So its intervals come in rows, each this many times shorter.
FINAL_SHORTENING = 3
FINAL_ROWS = 4
INTERVALS_IN_A_ROW = 8
LEARNED_STATE = 6  # Up to so many numbers, all of the state goes into the forecast.
CLONE_NOISE = 0.01  # Of each variable's least spread. Thirty such kicks add 0.3% to a variance.
DIGITS = 4


def _selections(problem: Problem) -> int | list[float]:
    stops = PASSAGE_STOPS if problem.is_first_passage else STOPS
    if problem.steps <= stops or problem.spec.observable.over != "final":
        return min(problem.steps, stops)
    shares = []
    for row in range(FINAL_ROWS):
        left = FINAL_SHORTENING**-row
        shares += np.linspace(1 - left, 1 - left / FINAL_SHORTENING, INTERVALS_IN_A_ROW + 1)[1:].tolist()
    steps = {round(share * problem.steps) for share in [*shares, 1]} - {0}
    return [step * problem.dt for step in sorted(steps)]


def _features(problem: Problem, auto: Auto) -> tuple[list[str], dict[str, str]]:
    """Those that a forecast is made of; and one number of each variable, for the size of a clone noise."""
    scalars = state_as_scalars(problem) or []
    learned = [problem.spec.observable.expression, auto.score, *(scalars if len(scalars) <= LEARNED_STATE else [])]
    samples = {name: problem.system.site_of(name, 0) for name in problem.traits.state}
    return list(dict.fromkeys(filter(None, learned))), samples if problem.traits.is_deterministic else {}


def _pilot(problem: Problem, auto: Auto) -> Group:
    learned, samples = _features(problem, auto)
    features = [*learned, *samples.values()]
    selections = _selections(problem)
    stops = selections if isinstance(selections, int) else len(selections)
    unselected = Learned(features=features, coefficients=[[0.0] * len(features)] * stops)
    paths = min(max((auto.max_trajectories or 0) // PILOT_PART, FEWEST_PILOT_PATHS), MOST_PILOT_PATHS)
    method = Genealogical(particles=paths, replicas=1, selections=selections, weights=[unselected], ess_threshold=1e-9)
    return Group(role="pilot", method=method, traces=True)


def _rule(problem: Problem, auto: Auto, history: list[Generation], thresholds: list[float]) -> Rank:
    learned, _ = _features(problem, auto)
    stops = stop_steps(_selections(problem), problem.horizon, problem.steps)
    learner = Learner(problem, history, stops, len(learned))
    if problem.is_first_passage:
        forecast, correlation = learner.next_value()
        settled = np.full(len(stops), correlation**2)
        usual = learner.features[[*range(1, len(stops)), -1], 0].mean(axis=1) * sign_of(problem.spec)
    else:
        hints = [learner.hinted(learned.index(auto.score))] if auto.score else []
        forecast = min([learner.linear(), *hints], key=lambda forecast: forecast.misses)
        settled = forecast.settled
        usual = forecast.scores[-1].mean()
    level = max((sign_of(problem.spec) * threshold for threshold in thresholds), default=None)
    aims = [None] * len(stops) if level is None else forecast.scores.mean(axis=1) + (level - usual) * settled
    course = [
        Waypoint(time=step * problem.dt, correlation=round(min(share, 1.0) ** 0.5, DIGITS), score=aim)
        for step, share, aim in zip(stops, settled.tolist(), aims, strict=True)
    ]
    return Rank(features=[*learned, "so_far"], coefficients=forecast.coefficients[1:].tolist(), course=course)


def _clone_noise(problem: Problem, auto: Auto, history: list[Generation]) -> dict[str, object]:
    if given := auto.clone_noise or (problem.traits.is_deterministic and problem.model.clone_noise):
        return {"clone_noise": given, "clone_scales": auto.clone_scales}
    learned, samples = _features(problem, auto)
    by_time = np.array([now.features[len(learned) :].std(axis=1) for now in history])
    # Where the spread grows or shrinks, a noise that is small at one time would swamp the state at another.
    spreads = np.ma.masked_less_equal(by_time, 0).min(axis=0).filled(0)
    if not spreads.any():
        return {}
    scales = auto.clone_scales or dict(zip(samples, (spreads / spreads.max()).round(DIGITS).tolist(), strict=True))
    return {"clone_noise": float(f"{CLONE_NOISE * spreads.max():.2g}"), "clone_scales": scales}


def _steps_left(problem: Problem, auto: Auto, evidence: Evidence) -> int:
    budget = min((auto.max_trajectories or 0) * problem.trajectory_steps, auto.max_model_steps or 0)
    return budget - evidence.model_steps


def _population(problem: Problem, auto: Auto, evidence: Evidence) -> Group:
    plan = evidence.plan
    method = Genealogical(replicas=1, selections=1, weights=[Rank()])
    for pilot in plan.indices("pilot")[:1]:
        history = generations(evidence.part(pilot, "trace"))
        noise = _clone_noise(problem, auto, history)
        if noise or not problem.traits.is_deterministic:
            rule = _rule(problem, auto, history, plan.thresholds).aimed_at(problem.spec.probabilities)
            method = method.model_copy(update={"selections": _selections(problem), "weights": [rule], **noise})
    steps = _steps_left(problem, auto, evidence)

    def sized(particles: int) -> Group:
        sized = method.model_copy(update={"particles": particles})
        return with_twins(problem, plan, Group(role="estimate", method=sized, rule_index=0))

    groups = map(sized, range(steps // problem.trajectory_steps, 2, -1))
    return next((group for group in groups if group.steps_per_run(problem) <= steps), sized(2))


def _summary(problem: Problem, plan: Plan, method: Genealogical) -> list[str]:
    piloted = sum(plan.groups[pilot].method.particles for pilot in plan.indices("pilot"))
    stops = len(stop_steps(method.selections, problem.horizon, problem.steps))
    lines = [
        f"One population of {method.particles:,} particles under the rank weight, with {stops - 2} selections, after "
        f"{piloted} pilot trajectories. max_trajectories decides the error, and the target does not."
    ]
    return lines + _unmeasured(method)


def _unmeasured(method: Genealogical) -> list[str]:
    if not method.clone_noise:
        return []
    return [f"Clones get a noise of {method.clone_noise:g}. max_trajectories leaves no room to measure its effect."]


def revise_frugal(problem: Problem, auto: Auto, evidence: Evidence) -> Plan:
    plan = evidence.plan
    plan = plan.changed(expected_steps=evidence.model_steps + _steps_left(problem, auto, evidence))
    if problem.steps > 1 and not plan.indices("pilot"):
        return plan.changed(groups=[*plan.groups, _pilot(problem, auto)])
    if plan.indices("estimate"):  # An extension asks for more populations.
        plan = plan.changed(groups=[*plan.groups[:-1], plan.groups[-1].with_replicas(plan.tuner.least_replicas or 1)])
        return plan.changed(expected_steps=plan.planned_steps(problem))
    group = _population(problem, auto, evidence)
    assert isinstance(group.method, Genealogical)
    as_spec = problem.spec.model_copy(update={"method": group.method, "checks": Checks()})
    tuning = Tuning(summary=_summary(problem, plan, group.method), spec=as_spec)
    warnings = [*plan.warnings, *_unmeasured(group.method)]
    return plan.changed(groups=[*plan.groups, group], tuning=tuning, warnings=warnings)
