"""The stages in order. Pilots choose the settings; the estimate then comes from fresh runs alone."""

import math
from dataclasses import dataclass, field, replace

from raretail_engine.equations.structure import is_linear
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.models.problem import Problem
from raretail_engine.planning.tuner import wording
from raretail_engine.planning.tuner.aim import Aim, aim
from raretail_engine.planning.tuner.boosting import Boosted, best_of, try_boosts
from raretail_engine.planning.tuner.climb import climb
from raretail_engine.planning.tuner.deepening import deepened
from raretail_engine.planning.tuner.foresight import look_ahead
from raretail_engine.planning.tuner.goals import goal, thresholds_reached_by
from raretail_engine.planning.tuner.guide import TRUSTED, Guide, guide
from raretail_engine.planning.tuner.last_resort import SplittingNeededError, by_splitting, try_splitting
from raretail_engine.planning.tuner.noise import choose_noise, scales_of
from raretail_engine.planning.tuner.pilots import PilotNeededError, Pilots
from raretail_engine.planning.tuner.plain import by_symmetry, is_quicker_plainly
from raretail_engine.planning.tuner.retreat import retreat
from raretail_engine.planning.tuner.rounds import (
    FIRST_ROUND,
    SHIFTED_FAMILIES,
    WANTED_FAMILIES,
    next_round,
)
from raretail_engine.planning.tuner.scores import Scores
from raretail_engine.planning.tuner.survey import (
    WhyBruteForce,
    brute_force,
    is_in_plain_units,
    look_closely,
    look_more_often,
    survey,
)
from raretail_engine.results.jobs import Tuning
from raretail_engine.samplers.limits import Limits
from raretail_engine.samplers.particles.symmetric import sites_of
from raretail_engine.spec.method import Auto, BruteForce, FixedMethod, Selecting
from raretail_engine.storage.plan import Group, Plan

PILOT_TIME_SHARE = 0.4  # Of max_seconds.
WITNESS_PILOTS = 8  # What selection may spend on contradicting shifts that work.
QUICK_CLIMBS = 2
QUICK_PATHS_PER_FAMILY = 200
# Shifts are chosen up to these multiples of selection's cost.
TRUSTED_ODDS = 2.0
UNTRUSTED_ODDS = 0.1
FLUKE_FAMILIES = 2  # A single hit counts as a whole family, however lucky it was.
LATEST_CHANGE = 0.5  # Of the budget. After that, too little is left to start again with brute force.
# While pilots run, progress is shown against this many times their cost so far, plus so many trajectories.
EXPECTED_PILOT_MULTIPLE = 5
EXPECTED_TRAJECTORIES = 20_000


@dataclass(frozen=True)
class Choice:
    method: FixedMethod
    thresholds: list[float]
    summary: list[str]
    warnings: list[str] = field(default_factory=list)
    rivals: list[int] = field(default_factory=list)  # The pilots of other tunings.
    frontier: float | None = None


def _by_shifts(pilots: Pilots, guided: Guide, rivals: list[int]) -> Choice:
    return Choice(guided.method, guided.thresholds, wording.of_shifts(guided, pilots.spent), rivals=rivals)


def _by_boosts(pilots: Pilots, chosen: Boosted, trials: list[Boosted], rivals: list[int]) -> Choice:
    rivals = [*rivals, *(trial.pilot for trial in trials if trial is not chosen)]
    thresholds = thresholds_reached_by(pilots, chosen.pilot)
    return Choice(chosen.method, thresholds, wording.of_boosts(chosen, pilots.spent), rivals=rivals)


def _plainly(pilots: Pilots, why: WhyBruteForce, *warnings: str) -> Choice:
    thresholds = thresholds_reached_by(pilots, pilots.survey)
    return Choice(brute_force(pilots, why), thresholds, wording.of_brute_force(why), [*warnings])


def _shifts_are_cheaper(guided: Guide, selected: Aim) -> bool:
    """Selection's cost is judged on a few families, and flatters it. So may a trial of shifts that is not trusted."""
    by_selection = max(FIRST_ROUND * selected.method.particles, WANTED_FAMILIES * selected.paths_per_family)
    is_a_fluke = selected.families < FLUKE_FAMILIES and guided.trial.families >= TRUSTED
    if is_a_fluke or selected.paths_per_family == math.inf:
        return True
    return SHIFTED_FAMILIES * guided.paths_per_family <= by_selection * (
        TRUSTED_ODDS if guided.is_trusted else UNTRUSTED_ODDS
    )


def _quickly(pilots: Pilots, scores: Scores) -> Choice | None:
    """Selections are most of a small model's time, so a few are tried first. They do for an event within easy reach."""
    if not pilots.is_looking_quickly or not is_in_plain_units(pilots) or scores.planes or len(scores.kinds()) > 1:
        return None
    explorer = climb(pilots, scores, 0.0, QUICK_CLIMBS)
    if pilots.frontier(explorer) < goal(pilots, explorer):
        return None
    selected = aim(pilots, scores, 0.0, explorer)
    if selected.paths_per_family > QUICK_PATHS_PER_FAMILY:
        return None
    return Choice(selected.method, selected.thresholds, wording.of_selection(selected), frontier=selected.frontier)


def _by_selection(pilots: Pilots, scores: Scores, guided: Guide | None) -> Choice:
    if not guided and (quick := _quickly(pilots, scores)):
        return quick
    if look_closely(pilots):
        scores = Scores(pilots)
    clone_noise = pilots.auto.clone_noise or 0.0
    about_noise = []
    if pilots.problem.traits.is_deterministic and not clone_noise:
        pilots.clone_scales = pilots.auto.clone_scales or scales_of(pilots)
        if (bound := choose_noise(pilots, scores)) is None:
            return _plainly(pilots, WhyBruteForce.NO_HARMLESS_NOISE, wording.NO_HARMLESS_NOISE)
        if looking := look_ahead(pilots, scores, bound.used):
            bound = replace(bound, used=looking.noise)
            scores = Scores(pilots)
        clone_noise = bound.used
        about_noise = wording.of_noise(bound, pilots.clone_scales)
    explorer = climb(pilots, scores, clone_noise)
    while pilots.frontier(explorer) < goal(pilots, explorer) and look_more_often(pilots):
        scores = Scores(pilots)
        explorer = climb(pilots, scores, clone_noise)
    boosts = try_boosts(pilots, goal(pilots, pilots.survey))
    boosted = best_of(boosts)
    if boosted and boosted.is_good_enough and not scores.planes:
        return _by_boosts(pilots, boosted, boosts, [explorer] if explorer != pilots.survey else [])
    selected = aim(pilots, scores, clone_noise, explorer)
    if guided and _shifts_are_cheaper(guided, selected):
        return _by_shifts(pilots, guided, list(selected.trials))
    if boosted and selected.paths_per_family == math.inf:
        return _by_boosts(pilots, boosted, boosts, list(selected.trials))
    if selected.paths_per_family == math.inf and not scores.planes:  # Splitting is not held to each route's share.
        try_splitting(pilots)
    rivals = [pilot for pilot, kind in selected.trials.items() if kind != selected.kind]
    rivals += [trial.pilot for trial in boosts]
    summary = wording.of_selection(selected) + about_noise
    return Choice(
        selected.method,
        selected.thresholds,
        summary,
        rivals=[guided.pilot, *rivals] if guided else rivals,
        frontier=selected.frontier,
    )


def choose(pilots: Pilots) -> Choice:
    """Raises `PilotNeededError` until the plan has every pilot."""
    problem = pilots.problem
    scores = Scores(pilots)
    why = survey(pilots, scores)
    why = WhyBruteForce.COMMON if not why and is_quicker_plainly(pilots) else why
    if why is not WhyBruteForce.COMMON and (symmetric := by_symmetry(pilots)):
        return Choice(symmetric, pilots.evidence.plan.thresholds, wording.of_symmetry(sites_of(problem)))
    guided = None if why is WhyBruteForce.COMMON else guide(pilots)
    if why and why is not WhyBruteForce.COMMON:
        boosts = try_boosts(pilots, goal(pilots, pilots.survey))
        if boosted := best_of(boosts):
            return _by_boosts(pilots, boosted, boosts, [])
    if why:
        return _by_shifts(pilots, guided, []) if guided else _plainly(pilots, why)
    if guided and guided.is_trusted:
        # In a Gaussian state only the observable can hide a route, and the search has been down each of its branches.
        if is_linear(problem.system.dynamics) or problem.traits.is_deterministic:
            return _by_shifts(pilots, guided, [])
        pilots.allowance = min(pilots.allowance, pilots.spent + WITNESS_PILOTS * pilots.size)
    return _by_selection(pilots, scores, guided)


def _tuned(problem: Problem, auto: Auto, evidence: Evidence, limits: Limits, elapsed: float) -> Plan:
    """The plan with one more pilot, or with the chosen settings."""
    plan = evidence.plan
    pilots = Pilots(problem, auto, evidence, limits, elapsed > PILOT_TIME_SHARE * (auto.max_seconds or math.inf))
    try:
        choice = choose(pilots)
    except SplittingNeededError:
        return by_splitting(pilots)
    except PilotNeededError as needed:
        plan = plan.changed(groups=[*plan.groups, needed.group])
        expected = EXPECTED_PILOT_MULTIPLE * plan.planned_steps(problem)
        return plan.changed(expected_steps=expected + EXPECTED_TRAJECTORIES * problem.trajectory_steps)
    is_plain = isinstance(choice.method, BruteForce)
    surveyed = pilots.outcomes(pilots.survey)
    return plan.changed(
        groups=[
            *plan.groups,
            Group(
                role="estimate", method=choice.method, rule_index=0 if isinstance(choice.method, Selecting) else None
            ),
        ],
        thresholds=choice.thresholds,
        warnings=choice.warnings,
        rivals=choice.rivals,
        step=plan.step.changed(frontier=choice.frontier),
        certain=None if is_plain else (float(surveyed.min()), len(surveyed)),
        tuning=Tuning(summary=choice.summary, spec=problem.spec),
    )


def revise_auto(problem: Problem, auto: Auto, evidence: Evidence, limits: Limits, elapsed: float) -> Plan:
    is_early = evidence.model_steps < LATEST_CHANGE * (auto.max_model_steps or 0)
    for estimate in evidence.plan.indices("estimate"):
        evidence.plan = (is_early and deepened(evidence, estimate)) or evidence.plan
    if not evidence.plan.indices("estimate"):
        evidence.plan = _tuned(problem, auto, evidence, limits, elapsed)
    if not evidence.plan.indices("estimate"):
        return evidence.plan
    if is_early and not auto.max_seconds:
        evidence.plan = retreat(problem, auto, evidence)
    return next_round(problem, auto, evidence, limits, elapsed)
