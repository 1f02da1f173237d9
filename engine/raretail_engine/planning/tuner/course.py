"""The stages in order. Pilots choose the settings; the estimate then comes from fresh runs alone."""

import math
from dataclasses import dataclass, field

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.limits import Limits
from raretail_engine.plan import Group, Plan
from raretail_engine.planning.tuner import wording
from raretail_engine.planning.tuner.aim import aim
from raretail_engine.planning.tuner.climb import climb
from raretail_engine.planning.tuner.goals import thresholds_reached_by
from raretail_engine.planning.tuner.noise import choose_noise
from raretail_engine.planning.tuner.pilots import PilotNeededError, Pilots
from raretail_engine.planning.tuner.rounds import loses_to_brute_force, next_round
from raretail_engine.planning.tuner.scores import Scores
from raretail_engine.planning.tuner.survey import WhyBruteForce, brute_force, survey
from raretail_engine.problem import Problem
from raretail_engine.results.jobs import Tuning
from raretail_engine.spec.method import Auto, BruteForce, FixedMethod

PILOT_TIME_SHARE = 0.4  # Of max_seconds.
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


def choose(pilots: Pilots) -> Choice:
    """Raises `PilotNeededError` until the plan has every pilot."""

    def plainly(why: WhyBruteForce, *warnings: str) -> Choice:
        return Choice(
            brute_force(pilots), thresholds_reached_by(pilots, pilots.survey), wording.of_brute_force(why), [*warnings]
        )

    scores = Scores(pilots)
    if why := survey(pilots, scores):
        return plainly(why)
    clone_noise = pilots.auto.clone_noise or 0.0
    about_noise = []
    if pilots.problem.traits.is_deterministic and not clone_noise:
        if (bound := choose_noise(pilots, scores)) is None:
            return plainly(WhyBruteForce.NO_HARMLESS_NOISE, wording.NO_HARMLESS_NOISE)
        clone_noise = bound.used
        about_noise = wording.of_noise(bound)
    chosen = aim(pilots, scores, clone_noise, climb(pilots, scores, clone_noise))
    return Choice(chosen.method, chosen.thresholds, wording.of_selection(chosen) + about_noise)


def _tuned(problem: Problem, auto: Auto, evidence: Evidence, limits: Limits, elapsed: float) -> Plan:
    """The plan with one more pilot, or with the chosen settings."""
    plan = evidence.plan
    if not plan.tuner.pilot_budget:
        tuner = plan.tuner.changed(pilot_budget=auto.max_model_steps or 0, pilot_target=auto.target_relative_error)
        evidence.plan = plan = plan.changed(tuner=tuner)
    pilots = Pilots(problem, auto, evidence, limits, elapsed > PILOT_TIME_SHARE * (auto.max_seconds or math.inf))
    try:
        choice = choose(pilots)
    except PilotNeededError as needed:
        plan = plan.changed(groups=[*plan.groups, needed.group])
        expected = EXPECTED_PILOT_MULTIPLE * plan.planned_steps(problem.trajectory_steps)
        return plan.changed(expected_steps=expected + EXPECTED_TRAJECTORIES * problem.trajectory_steps)
    is_plain = isinstance(choice.method, BruteForce)
    surveyed = pilots.outcomes(pilots.survey)
    return plan.changed(
        groups=[*plan.groups, Group(role="estimate", method=choice.method, rule_index=None if is_plain else 0)],
        thresholds=choice.thresholds,
        warnings=choice.warnings,
        certain=None if is_plain else (float(surveyed.min()), len(surveyed)),
        tuning=Tuning(summary=choice.summary, spec=problem.spec),
    )


def _should_give_up_selection(auto: Auto, evidence: Evidence, index: int) -> bool:
    is_early = evidence.model_steps < LATEST_CHANGE * (auto.max_model_steps or 0) and not auto.max_seconds
    if not is_early or isinstance(evidence.plan.groups[index].method, BruteForce):
        return False
    estimates = evidence.pooled(index, evidence.plan.thresholds)
    return loses_to_brute_force(min(estimates, key=lambda pooled: pooled.log_mean))


def _as_brute_force(problem: Problem, plan: Plan, index: int) -> Plan:
    """The runs so far become pilots, so that the estimate still comes from fresh runs alone."""
    pilots = [group if group.role == "step_pilot" else group.changed(role="pilot") for group in plan.groups]
    method = BruteForce(particles=plan.groups[index].method.particles)
    tuning = Tuning(summary=wording.of_brute_force(WhyBruteForce.SELECTION_LOST), spec=problem.spec)
    return plan.changed(groups=[*pilots, Group(role="estimate", method=method)], tuning=tuning, certain=None)


def revise_auto(problem: Problem, auto: Auto, evidence: Evidence, limits: Limits, elapsed: float) -> Plan:
    if not evidence.plan.indices("estimate"):
        evidence.plan = _tuned(problem, auto, evidence, limits, elapsed)
    if not (estimates := evidence.plan.indices("estimate")):
        return evidence.plan
    if _should_give_up_selection(auto, evidence, estimates[0]):
        evidence.plan = _as_brute_force(problem, evidence.plan, estimates[0])
    return next_round(problem, auto, evidence, limits, elapsed)
