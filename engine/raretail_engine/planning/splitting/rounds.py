"""With the settings frozen: runs are added until the target or the budget is met, and doubts are named."""

import math

from raretail_engine.estimates.endings import LOWEST, cut_weight, first_cut_level, mean_figure, tied_scores
from raretail_engine.estimates.pooling import MIN_FAMILIES
from raretail_engine.estimates.quantiles import targets_of
from raretail_engine.models.problem import Problem
from raretail_engine.planning.splitting import wording
from raretail_engine.planning.splitting.relaxation import has_a_trap
from raretail_engine.planning.splitting.scouting import Scout, coarsening_of
from raretail_engine.planning.tuner import second_opinion
from raretail_engine.planning.tuner.rounds import MAX_GROWTH, SPARE_GROWTH, growth_needed
from raretail_engine.planning.tuner.second_opinion import Verdict
from raretail_engine.planning.tuner.wording import TUNINGS_DISAGREE
from raretail_engine.spec.method import Auto, Splitting
from raretail_engine.storage.plan import Group, Plan, Role

WANTED_FAMILIES = 2 * MIN_FAMILIES
COMPANIONS: tuple[Role, ...] = ("coarse_step", "half_step_sample", "half_step", "half_noise")
RUN_MARGIN = 2  # A run's budget is at least this many times its expected cost.
PATIENCE = 8  # Runs, after which what none has reached is given up.


def with_companions(problem: Problem, estimate: Group) -> list[Group]:
    """The runs that the checks compare it with."""
    checks = problem.spec.checks
    method = estimate.method
    assert isinstance(method, Splitting)
    groups = [estimate]
    if coarsening_of(problem) > 1:
        groups.append(estimate.changed(role="coarse_step", coarsening=coarsening_of(problem)))
    elif checks.step_bias:
        groups.append(estimate.changed(role="half_step_sample"))
    if checks.time_step:
        groups.append(estimate.changed(role="half_step"))
    if method.clone_noise and (checks.noise or isinstance(problem.spec.method, Auto)):
        halved = method.model_copy(update={"clone_noise": method.clone_noise / 2})
        groups.append(estimate.changed(role="half_noise", method=halved))
    return groups


def family_of(plan: Plan, estimate: int) -> list[int]:
    """It and its companions."""
    own = plan.groups[estimate].level_range
    return [estimate, *(k for role in COMPANIONS for k in plan.indices(role) if plan.groups[k].level_range == own)]


def replaced(problem: Problem, plan: Plan, estimate: int, new: Group) -> Plan:
    """Its runs so far count no more."""
    old = family_of(plan, estimate)
    groups = [group.changed(role="step_pilot") if k in old else group for k, group in enumerate(plan.groups)]
    return plan.changed(groups=groups + with_companions(problem, new))


def resized(plan: Plan, estimate: int, **changes: int) -> Plan:
    groups = list(plan.groups)
    for index in family_of(plan, estimate):
        groups[index] = groups[index].changed(method=groups[index].method.model_copy(update=changes))
    return plan.changed(groups=groups)


def _wanted_replicas(scout: Scout, auto: Auto, estimate: int) -> int:
    evidence = scout.evidence
    done = len(evidence.runs[estimate])
    first, last = evidence.plan.groups[estimate].level_range or (-math.inf, math.inf)
    last = min(last, math.nextafter(first_cut_level(evidence, estimate), -math.inf))
    own = [threshold for threshold in targets_of(evidence) if first <= evidence.sign * threshold <= last]
    growth = 1.0
    for pooled in evidence.pooled(estimate, own):
        if pooled.reached:
            growth = max(growth, growth_needed(pooled, auto.target_relative_error, WANTED_FAMILIES))
        elif done < PATIENCE or not scout.method_of(estimate).killed_fraction:
            growth = max(growth, MAX_GROWTH)
    return done if growth <= 1 else math.ceil(done * min(SPARE_GROWTH * growth, MAX_GROWTH))


def with_more_runs(scout: Scout, auto: Auto) -> Plan:
    plan = scout.evidence.plan
    left = scout.steps_left
    spare = scout.steps_to_spare
    is_met = True
    for estimate in plan.indices("estimate"):
        done = len(scout.evidence.runs[estimate])
        family = family_of(plan, estimate)
        wanted = max(_wanted_replicas(scout, auto, estimate), plan.tuner.least_replicas)
        is_met &= wanted == done
        dearest = max(scout.steps_of(index) for index in family) / done
        affordable = int(min(left / RUN_MARGIN, spare) / (len(family) * max(dearest, 1)))
        if (more := min(wanted - done, affordable, scout.limits.max_runs // len(family) - done)) > 0:
            most = min(scout.method_of(estimate).max_model_steps or 0, int(left / (more * len(family))))
            plan = resized(plan, estimate, replicas=done + more, max_model_steps=most)
            left -= more * len(family) * dearest
    return plan.changed(tuner=plan.tuner.changed(is_target_met=is_met))


def with_rivals_heard(scout: Scout) -> tuple[Plan, list[tuple[float, str]]]:
    """Pilots with other scores are independent tunings. Gives the doubt that they leave."""
    evidence = scout.evidence
    splitting = [k for k in evidence.plan.indices("estimate") if scout.method_of(k).killed_fraction]
    while splitting and (found := second_opinion.dissent(evidence, splitting[0])):
        plan = evidence.plan
        verdict = second_opinion.verdict(evidence, splitting[0], found)
        if verdict is Verdict.TAKES_OVER:
            old = plan.groups[splitting[0]]
            score = scout.method_of(found.rival).model_dump(include={"features", "coefficients"})
            new = old.changed(method=old.method.model_copy(update=score))
            return replaced(scout.problem, second_opinion.closed(plan, found), splitting[0], new), []
        if verdict is Verdict.DISMISSED:
            evidence.plan = second_opinion.closed(plan, found)
            continue
        opinion = second_opinion.more_runs(plan, found)
        cost = opinion.method.replicas * scout.steps_of(found.rival) * coarsening_of(scout.problem)
        if verdict is Verdict.NEEDS_RUNS and RUN_MARGIN * cost < scout.steps_to_spare:
            place = next(iter(plan.indices("second_opinion")), len(plan.groups))
            plan = plan.changed(groups=[*plan.groups[:place], opinion, *plan.groups[place + 1 :]])
        return plan, [(found.threshold, TUNINGS_DISAGREE)]
    return evidence.plan, []


def doubts_of(scout: Scout) -> list[tuple[float, str]]:
    evidence = scout.evidence
    doubts = []
    for estimate in evidence.plan.indices("estimate"):
        if math.isfinite(level := first_cut_level(evidence, estimate)):
            share = math.exp(cut_weight(evidence, estimate))
            doubts.append((evidence.sign * level, wording.of_cuts(evidence.spec, share)))
        if scout.method_of(estimate).cycles and has_a_trap(scout, estimate):
            first = (evidence.plan.groups[estimate].level_range or (LOWEST,))[0]
            doubts.append((evidence.sign * first, wording.TRAP))
    return doubts


def warnings_of(scout: Scout) -> list[str]:
    evidence = scout.evidence
    warnings = []
    for estimate in evidence.plan.indices("estimate"):
        tied = tied_scores(evidence, estimate)
        is_whole = first_cut_level(evidence, estimate) == math.inf
        if (
            tied
            and is_whole
            and any(pooled.status != "ok" for pooled in evidence.pooled(estimate, targets_of(evidence))[-1:])
        ):
            warnings.append(wording.of_ties(tied[0], len(tied), len(evidence.runs[estimate])))
    return warnings


def still_running(scout: Scout) -> float | None:
    spec = scout.evidence.spec
    estimates = scout.evidence.plan.indices("estimate")
    return min(mean_figure(scout.evidence, estimates[0], "still_running"), 1.0) if spec.until and spec.horizon else None
