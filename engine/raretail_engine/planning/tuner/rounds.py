"""Stage 6. With the settings frozen, rounds of fresh runs are added until the target or the budget is met."""

import math
from bisect import bisect_left
from collections.abc import Collection

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.pooling import MIN_FAMILIES, Pooled
from raretail_engine.estimates.quantiles import targets_of
from raretail_engine.models.problem import Problem
from raretail_engine.planning.hand_set import check_groups, half_step_samples, with_twins
from raretail_engine.planning.tuner import half_noise, second_opinion, triple_noise, wording
from raretail_engine.planning.tuner.budget import DEFAULT_SECONDS, HOPELESS_SHARE, least_growth, seconds_per_step
from raretail_engine.planning.tuner.coverage import neglected_route
from raretail_engine.planning.tuner.second_opinion import Dissent, Verdict
from raretail_engine.results.jobs import Tuning
from raretail_engine.samplers.limits import Limits
from raretail_engine.spec.job import Checks
from raretail_engine.spec.method import Auto, BruteForce, FixedMethod, Importance, Selecting, Symmetric
from raretail_engine.storage.plan import Group, Plan

FIRST_ROUND = 24  # Replicas enough for their spread to be an error bar. Independent particles give one themselves.
FIRST_INDEPENDENT_ROUND = 2
MAX_GROWTH = 3.0
ROUTE_GROWTH = 2.0  # While a route that was foreseen has too few paths.
SPARE_GROWTH = 1.05  # So that a round seldom falls just short.
# Stopping as soon as a point is barely ok would favour runs that missed their large contributions.
# Clones that part slowly make those contributions larger.
WANTED_FAMILIES = 2 * MIN_FAMILIES
CHAOTIC_FAMILIES = 3 * MIN_FAMILIES
SHIFTED_FAMILIES = 4 * MIN_FAMILIES  # And so can the weights of shifted draws be, where the dynamics bend.
PATIENCE = 4  # What selection does not reach is given up once its runs have cost this many times what the pilots did.
ROUTE_PATIENCE = 12  # And a route that no path has taken, at this many.
TIME_SHARE = 0.5  # Of the time left, for one round, so that a later one can correct for a machine that is busy.
BRUTE_FORCE_LEAD = 2  # In families at equal cost, for selection to be given up.
SPARE_HITS = 1.5
PROGRESS_MARGIN = 1.1  # The progress shown leaves room for another round.


def growth_needed(pooled: Pooled, target: float, families: float) -> float:
    """How many times as many runs the point needs. An error bar is itself uncertain, so it must clear the target."""
    if pooled.relative_error is None:
        return MAX_GROWTH
    margin = 1 + 1 / math.sqrt(2 * min(pooled.degrees, pooled.families))
    return max((pooled.relative_error * margin / target) ** 2, families / pooled.families)


def _cost_beside_pilots(evidence: Evidence, index: int) -> float:
    pilot_steps = sum(run.model_steps for pilot in evidence.plan.indices("pilot") for run in evidence.runs[pilot])
    return sum(run.model_steps for run in evidence.runs[index]) / max(pilot_steps, 1)


def _wanted_families(method: FixedMethod) -> int:
    if isinstance(method, Importance):
        return SHIFTED_FAMILIES
    return CHAOTIC_FAMILIES if isinstance(method, Selecting) and method.clone_noise else WANTED_FAMILIES


def _budget(problem: Problem, auto: Auto, plan: Plan, index: int) -> float:
    """The default is ten minutes, of which selections take their part."""
    if auto.max_model_steps != plan.tuner.default_budget:
        return auto.max_model_steps or 0
    in_time = DEFAULT_SECONDS / seconds_per_step(problem, plan.groups[index].method)
    return min(max(in_time, plan.tuner.pilot_budget), plan.tuner.default_budget)


def hopeless(problem: Problem, auto: Auto, evidence: Evidence, index: int) -> dict[float, float]:
    """The thresholds that the default budget cannot bring to the target, with the least steps that each would take."""
    plan = evidence.plan
    budget = _budget(problem, auto, plan, index)
    spent = sum(run.model_steps for run in evidence.runs[index])
    if auto.max_model_steps != plan.tuner.default_budget or spent < HOPELESS_SHARE * budget:
        return {}
    families = _wanted_families(plan.groups[index].method)
    thresholds = targets_of(evidence)
    pairs = zip(thresholds, evidence.pooled(index, thresholds), strict=True)
    least = {t: spent * least_growth(pooled, auto.target_relative_error, families) for t, pooled in pairs}
    return {threshold: steps for threshold, steps in least.items() if steps > budget}


def _costs(problem: Problem, auto: Auto, evidence: Evidence, index: int, given_up: dict[float, float]) -> list[str]:
    method = evidence.plan.groups[index].method
    spent = sum(run.model_steps for run in evidence.runs[index])
    lines = []
    for threshold in sorted(given_up, key=given_up.__getitem__)[:1]:
        (pooled,) = evidence.pooled(index, [threshold])
        growth = growth_needed(pooled, auto.target_relative_error, _wanted_families(method)) if pooled.reached else 0
        steps = max(spent * growth, given_up[threshold])
        lines.append(wording.of_the_cost(threshold, steps, steps * seconds_per_step(problem, method), pooled.reached))
    return lines


def wanted_replicas(auto: Auto, evidence: Evidence, index: int, given_up: Collection[float] = ()) -> int:
    runs = evidence.runs[index]
    method = evidence.plan.groups[index].method
    if not runs:
        return FIRST_ROUND if isinstance(method, Selecting) else FIRST_INDEPENDENT_ROUND
    estimates = evidence.pooled(index, [target for target in targets_of(evidence) if target not in given_up])
    families = _wanted_families(method)
    reached = [pooled for pooled in estimates if pooled.reached]
    growth = max((growth_needed(pooled, auto.target_relative_error, families) for pooled in reached), default=1.0)
    is_patient = isinstance(method, BruteForce | Symmetric) or _cost_beside_pilots(evidence, index) < PATIENCE
    if is_patient and len(reached) < len(estimates):
        growth = MAX_GROWTH
    return len(runs) if growth <= 1 else math.ceil(len(runs) * min(SPARE_GROWTH * growth, MAX_GROWTH)) + 1


def loses_to_brute_force(rarest: Pooled, trajectories: float) -> bool:
    """Whether the point is short of families, and so many plain trajectories would have brought far more."""
    plain_hits = trajectories * (rarest.probability or 0)
    return rarest.families < min(plain_hits / BRUTE_FORCE_LEAD, MIN_FAMILIES)


def brute_force_fits(problem: Problem, auto: Auto, evidence: Evidence, index: int, rarest: Pooled) -> bool:
    """Whether it would meet the target in what is left of the budget, even if the probability is somewhat less."""
    trajectories = (_budget(problem, auto, evidence.plan, index) - evidence.model_steps) / problem.trajectory_steps
    hits = max(WANTED_FAMILIES, auto.target_relative_error**-2)
    return trajectories * (rarest.probability or 0) > SPARE_HITS * hits


def steps_left(auto: Auto, evidence: Evidence, elapsed: float) -> float:
    steps = float((auto.max_model_steps or 0) - evidence.model_steps)
    if not (auto.max_seconds and evidence.cpu_seconds):
        return steps
    return min(steps, (auto.max_seconds - elapsed) * TIME_SHARE * evidence.model_steps / evidence.cpu_seconds)


def _placed(plan: Plan, wanted: list[Group]) -> list[Group]:
    """Each in the place that its role has, since that is part of its runs' addresses; or else at the end."""
    groups = list(plan.groups)
    for group in wanted:
        place = next(iter(plan.indices(group.role)), len(groups))
        groups[place : place + 1] = [group]
    return groups


def _fits(problem: Problem, evidence: Evidence, groups: list[Group], steps: float, limits: Limits) -> bool:
    placed = _placed(evidence.plan, groups)
    missing = (group.method.replicas - len(evidence.runs[index]) for index, group in enumerate(placed))
    new_steps = sum(group.steps_per_run(problem) * runs for group, runs in zip(placed, missing, strict=True))
    return new_steps <= steps and sum(group.method.replicas for group in groups) <= limits.max_runs


def _with_rivals_heard(evidence: Evidence) -> tuple[Plan, Dissent | None, Verdict | None]:
    """And the dissent that is still open, if there is one."""
    while found := second_opinion.dissent(evidence, evidence.plan.indices("estimate")[0]):
        plan = evidence.plan
        verdict = second_opinion.verdict(evidence, plan.indices("estimate")[0], found)
        if verdict in (Verdict.NEEDS_RUNS, Verdict.UNDECIDED):
            return plan, found, verdict
        evidence.plan = plan = second_opinion.closed(plan, found)
        if verdict is Verdict.TAKES_OVER and plan.tuning:
            method = second_opinion.settings_of(plan, found)
            estimate = Group(role="estimate", method=method, rule_index=0 if isinstance(method, Selecting) else None)
            tuning = Tuning(summary=wording.of_a_takeover(method), spec=plan.tuning.spec)
            evidence.plan = plan.changed(groups=[*plan.as_pilots(), estimate], tuning=tuning)
    groups = [
        group.changed(role="pilot") if group.role == "second_opinion" else group for group in evidence.plan.groups
    ]
    return evidence.plan.changed(groups=groups), None, None


def next_round(problem: Problem, auto: Auto, evidence: Evidence, limits: Limits, elapsed: float) -> Plan:
    plan, dissent, verdict = _with_rivals_heard(evidence)
    evidence.plan = plan
    (index,) = plan.indices("estimate")
    done = len(evidence.runs[index])
    affordable = min(steps_left(auto, evidence, elapsed), _budget(problem, auto, plan, index) - evidence.model_steps)
    given_up = hopeless(problem, auto, evidence, index)

    is_short = triple_noise.needs_more_runs(evidence, is_growing=True)

    def groups_for(replicas: int, share: float, doubled: bool = is_short) -> list[Group]:
        group = with_twins(problem, plan, plan.groups[index].with_replicas(replicas))
        at_half_noise = half_noise.confirming_groups(problem, auto, group, share)
        at_triple_noise = triple_noise.confirming_groups(auto, evidence, group, doubled)
        checks = check_groups(problem, [group])
        return [group, *checks, *at_half_noise, *at_triple_noise, *half_step_samples(plan, [group])]

    def fits(groups: list[Group]) -> bool:
        return _fits(problem, evidence, groups, affordable, limits)

    wanted = max(wanted_replicas(auto, evidence, index, given_up), plan.tuner.least_replicas)
    neglected = neglected_route(evidence, index)
    if neglected and (neglected.is_reached or _cost_beside_pilots(evidence, index) < ROUTE_PATIENCE):
        wanted = max(wanted, math.ceil(ROUTE_GROWTH * done))
    share = plan.tuner.half_noise_share or half_noise.FIRST_SHARE
    larger_share = min(half_noise.SHARE_GROWTH * share, 1.0)
    if (
        wanted == done
        and not given_up
        and half_noise.is_short_of_families(evidence)
        and fits(groups_for(done, larger_share))
    ):
        share = larger_share
    more = bisect_left(range(done + 1, wanted + 1), True, key=lambda replicas: not fits(groups_for(replicas, share)))
    groups = groups_for(max(done + more, 1), share)
    if not more:
        doubled = groups_for(done, share, doubled=triple_noise.needs_more_runs(evidence, is_growing=False))
        groups = doubled if done and fits(doubled) else groups_for(max(done, 1), share, doubled=False)
    doubts = half_noise.doubts(auto, evidence) + triple_noise.doubts(evidence)
    if neglected:
        doubts.append((neglected.threshold, wording.of_a_neglected_route(neglected.name)))
    if dissent:
        doubts.append((dissent.threshold, wording.TUNINGS_DISAGREE))
        opinion = [*groups_for(done, share), second_opinion.more_runs(plan, dissent)]
        if verdict is Verdict.NEEDS_RUNS and fits(opinion):
            groups = opinion  # The estimate waits, since it may be given up.
    as_spec = {"method": groups[0].method, "thresholds": plan.thresholds, "probabilities": None, "checks": Checks()}
    plan = plan.changed(
        groups=_placed(plan, groups),
        tuning=Tuning(summary=plan.tuning.summary if plan.tuning else [], spec=problem.spec.model_copy(update=as_spec)),
        doubts=doubts,
        noise_biases=triple_noise.biases(evidence),
        costs=_costs(problem, auto, evidence, index, given_up),
        tuner=plan.tuner.changed(is_target_met=wanted == done and not given_up, half_noise_share=share),
    )
    return plan.changed(expected_steps=int(plan.planned_steps(problem) * PROGRESS_MARGIN))
