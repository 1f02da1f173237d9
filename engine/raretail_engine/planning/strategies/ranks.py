"""For few trajectories: a tenth of them learn a forecast, and the rest are one population under the rank weight."""

import numpy as np

from raretail_engine.estimates.traces import Generation
from raretail_engine.models.problem import Problem
from raretail_engine.planning.first_step import with_twins
from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.features import state_as_scalars
from raretail_engine.planning.learning.linear_forecast import Learner
from raretail_engine.planning.learning.pilots import NEVER_SELECT, Pilots
from raretail_engine.planning.strategies import Candidate, with_boosts
from raretail_engine.spec.job import sign_of
from raretail_engine.spec.method import Auto, Genealogical
from raretail_engine.spec.rules import Learned, Rank, Waypoint
from raretail_engine.spec.timeline import stop_steps
from raretail_engine.storage.plan import Group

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


def applies(job: Job) -> bool:
    return bool(job.budget.auto) and not job.budget.has_a_target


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
    method = Genealogical(
        particles=paths, replicas=1, selections=selections, weights=[unselected], ess_threshold=NEVER_SELECT
    )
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


def propose(pilots: Pilots, earlier: list[Candidate]) -> Candidate:
    job = pilots.job
    problem = job.problem
    auto = job.budget.auto
    assert auto
    method = Genealogical(replicas=1, selections=1, weights=[Rank()])
    pilot = job.pilot("a linear forecast", lambda: _pilot(problem, auto)) if problem.steps > 1 else None
    if pilot is not None:
        noise = _clone_noise(problem, auto, job.history(pilot))
        if noise or not problem.traits.is_deterministic:
            rule = _rule(problem, auto, job.history(pilot), job.plan.thresholds).aimed_at(problem.spec.probabilities)
            method = method.model_copy(update={"selections": _selections(problem), "weights": [rule], **noise})
    steps = int(job.budget.to_spare)
    unsized = with_twins(problem, job.plan, with_boosts(job, Group(role="estimate", method=method, rule_index=0)))
    groups = (unsized.with_method(particles=count) for count in range(steps // problem.trajectory_steps, 2, -1))
    group = next((each for each in groups if each.steps_per_run(problem) <= steps), unsized.with_method(particles=2))
    selections = len(stop_steps(method.selections, problem.horizon, problem.steps)) - 2
    summary = (
        f"One population of {group.method.particles:,} particles under the rank weight, with {selections} selections, "
        f"after {pilots.spent} pilot trajectories. max_trajectories decides the error, and the target does not."
    )
    unmeasured = f"Clones get a noise of {method.clone_noise:g}. max_trajectories leaves no room to measure its effect."
    return Candidate([group], [summary], cost=0, is_decisive=True, warnings=[unmeasured] * bool(method.clone_noise))
