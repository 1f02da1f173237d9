"""From the runs so far to the next plan. A job is over when its revised plan has no run missing."""

import math
from contextlib import suppress
from dataclasses import replace

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.estimates.routes import route_shares
from raretail_engine.models.problem import Problem
from raretail_engine.planning.first_step import retry_after_a_blow_up, settle_step, with_twins
from raretail_engine.planning.guards import findings_of, guards_for
from raretail_engine.planning.job import Job, PilotNeededError, StartedAgainError
from raretail_engine.planning.learning.pilots import REACHED, NoTimeError, Pilots
from raretail_engine.planning.long_run import settle_horizon
from raretail_engine.planning.strategies import REFINEMENTS, SOLVERS, STRATEGIES, Candidate, strategies_for
from raretail_engine.planning.strategies.plain import brute_force
from raretail_engine.results.jobs import Tuning
from raretail_engine.samplers.limits import Limits
from raretail_engine.spec.job import Checks
from raretail_engine.spec.method import Splitting
from raretail_engine.storage.plan import Plan

# While pilots run, progress is shown against this many times the cost so far. Later it leaves room for another round.
EXPECTED_WHILE_TUNING = 10
EXPECTED_LATER = 1.1
ROOM_FOR_TWO_TRIES = 0.2  # Of the budget.


def revise(problem: Problem, evidence: Evidence, limits: Limits, elapsed: float) -> Plan:
    """Depends only on its arguments, and on `elapsed` only for a job with `max_seconds`."""
    job = Job(problem, evidence, limits, elapsed)
    if job.is_waiting_for_runs():
        return job.plan
    while True:
        try:
            retry_after_a_blow_up(job)
            if not job.estimates:
                _begin(job, _solution(job) or _cheapest(job))
            job.record(findings=[])
            for guard in guards_for(job.problem):
                found = list(findings_of(guard, job))
                job.record(findings=[*job.findings, *found])
            return _summarised(job)
        except PilotNeededError:
            return _summarised(job)
        except StartedAgainError:
            continue


def _solution(job: Job) -> Candidate | None:
    solutions = (solver.propose(Pilots(job), []) for solver in strategies_for(job, SOLVERS))
    return next(filter(None, solutions), None)


def _cheapest(job: Job) -> Candidate:
    """Strategies make their pilots in the order of their table, until one says that no later one can do better."""
    settle_horizon(job)
    settle_step(job)
    pilots = Pilots(job)
    candidates: list[Candidate] = []
    with suppress(NoTimeError):
        for strategy in strategies_for(job, STRATEGIES):
            if candidate := strategy.propose(pilots, candidates):
                candidates.append(candidate)
                if candidate.is_decisive:
                    break
    if not candidates:
        return brute_force(pilots, "there was no time for pilots")
    for strategy in strategies_for(job, REFINEMENTS):
        candidates += filter(None, [strategy.propose(pilots, candidates)])
    best = min(reversed(candidates), key=lambda candidate: candidate.cost)
    others = [pilot for candidate in candidates if candidate.pilots != best.pilots for pilot in candidate.pilots]
    if best.cost > job.budget.total / job.problem.trajectory_steps:
        _aim_within_reach(job, best.frontier)
    return replace(best, alternatives=[*others, *best.alternatives])


def _has_reached(job: Job, level: float) -> bool:
    pilots = (index for index in job.plan.indices("pilot") if job.evidence.summaries(index))
    return any(job.evidence.pooled(pilot, [job.evidence.sign * level])[0].families >= REACHED for pilot in pilots)


def _aim_within_reach(job: Job, frontier: float | None) -> None:
    """Tunes again for an easier threshold, so that one which the budget cannot reach does not spoil the others."""
    easier = [level for level in job.levels if level < job.goal]
    if not easier or job.problem.spec.probabilities or not job.may_start_again:
        return
    reached = [level for level in easier if (frontier is not None and level <= frontier) or _has_reached(job, level)]
    # Pilots that aim too far may miss even the next threshold, so that gets a try of its own if there is room for two.
    has_room = job.evidence.model_steps < ROOM_FOR_TWO_TRIES * job.budget.total
    further = [level for level in easier if level > max(reached, default=-math.inf)]
    job.start_again(goal=further[0] if further and (has_room or not reached) else reached[-1])


def _begin(job: Job, chosen: Candidate) -> None:
    step = job.plan.step.changed(dt=job.problem.dt / chosen.refinement, frontier=chosen.frontier)
    job.record(
        step=step,
        thresholds=chosen.thresholds or job.plan.thresholds,
        warnings=chosen.warnings,
        alternatives=chosen.alternatives,
        certain=chosen.certain,
        tuning=Tuning(summary=chosen.summary, spec=job.problem.spec) if chosen.summary else None,
    )
    job.begin([with_twins(job.problem, job.plan, group) for group in chosen.estimates])


def _followed_to(job: Job) -> float | None:
    """The level beyond which a path's extreme is not followed. Splitting ends a path at the last threshold."""
    decided, followed = job.problem.extreme_limits(job.plan.thresholds)
    if isinstance(job.method, Splitting):
        decided, _ = job.problem.extreme_limits([job.evidence.sign * job.goal] if job.plan.thresholds else [])
        beyond = job.evidence.sign * math.inf
        followed = math.nextafter(math.nextafter(decided, beyond), beyond) if job.problem.is_first_passage else beyond
    return followed if math.isfinite(followed) else None


def _summarised(job: Job) -> Plan:
    """With what the replies and the progress bar read from the plan."""
    expected = job.evidence.model_steps + job.steps_requested
    job.record(deadline=job.budget.deadline)
    if not job.estimates:
        return job.plan.changed(expected_steps=int(EXPECTED_WHILE_TUNING * expected))
    if (tuning := job.plan.tuning) and not job.plan.is_solved:
        fields = {"method": job.method, "checks": Checks()}
        own_thresholds = {"thresholds": job.plan.thresholds, "probabilities": None} if job.plan.thresholds else {}
        spec = job.problem.spec.model_copy(update=fields | own_thresholds)
        job.record(tuning=Tuning(summary=tuning.summary, spec=spec))
    return job.plan.changed(
        expected_steps=int(expected * (EXPECTED_LATER if job.budget.has_a_target else 1)),
        followed_to=_followed_to(job),
        routes=route_shares(job.evidence),
    )
