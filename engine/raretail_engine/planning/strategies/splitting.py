"""Adaptive multilevel splitting: for paths that end at times of their own, and where selection cannot follow."""

import math
from dataclasses import replace

from raretail_engine.estimates.endings import LOWEST, tied_scores
from raretail_engine.models.problem import Problem
from raretail_engine.planning.budget import seconds_per_tick
from raretail_engine.planning.first_step import coarsenings
from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.design import rounded
from raretail_engine.planning.learning.pilots import Pilots
from raretail_engine.planning.learning.relaxation import Relaxation, relaxation
from raretail_engine.planning.learning.splitting_pilots import SplittingPilots
from raretail_engine.planning.learning.splitting_scores import (
    KILLED_FRACTION,
    Trial,
    best_of,
    first_trial,
    learn_a_score,
)
from raretail_engine.planning.strategies import DEAR, Candidate, boosts_for
from raretail_engine.samplers.limits import Limits
from raretail_engine.spec.method import Auto, BruteForce, Cycles, Splitting
from raretail_engine.storage.plan import Group

# By default, a run that was set by hand may take so many steps for each particle, as if it had at least so many.
STEPS_PER_PARTICLE = 500_000
UNKNOWN_STEPS_PER_PARTICLE = 40_000
FEWEST_PARTICLES_PAID_FOR = 100
FIRST_FAMILIES = 62  # In each of the first two runs.
MIN_PARTICLES = 500
MAX_PARTICLES = 20_000
BOOSTED_PARTICLES = 1000  # In a pilot, whose strata must share them...
BOOSTED_GROWTH = 10  # ...but at most so many times the usual number.
ONLY_BY_BOOSTS = 0.97  # Of the probability, for boosts to be tried without splitting...
UNSPLIT_GAIN = 4  # ...with so many times the particles. They must bring as many times the families for each step.
SAME = 1.5  # A factor within which pilots agree.
PLAIN_PARTICLES = 128  # For a passage time.
RUNS_AFFORDED = 16  # What is left of the budget must hold so many runs of the usual cost.
AMPLE = 30  # Times its expected cost: a run's budget, if there is so much.


def applies(job: Job) -> bool:
    """Where selection cannot reach a first passage, splitting may: it clones at the moment of progress."""
    problem = job.problem
    traits = problem.traits
    is_suited = problem.is_first_passage and not (traits.is_deterministic or traits.takes_segments)
    can_fall_back = is_suited and problem.spec.precision == "float64" and bool(problem.spec.thresholds)
    return problem.always_splits or (job.budget.has_a_target and can_fall_back)


def as_splitting(problem: Problem, method: Splitting | BruteForce, limits: Limits) -> Splitting:
    """With its budget. Brute force is splitting that kills none."""
    if isinstance(method, BruteForce):
        method = Splitting(particles=method.particles, replicas=method.replicas, killed_fraction=0)
    each = STEPS_PER_PARTICLE if problem.traits.has_equations else UNKNOWN_STEPS_PER_PARTICLE
    each = max(each, AMPLE * problem.trajectory_steps * max(coarsenings(problem, splits=True), default=1))
    default = min(each * max(method.particles, FEWEST_PARTICLES_PAID_FOR), limits.max_model_steps // method.replicas)
    return method.within(method.max_model_steps or default)


def _can_split(problem: Problem) -> bool:
    method = problem.spec.method
    if isinstance(method, BruteForce) or (isinstance(method, Splitting) and not method.killed_fraction):
        return False
    is_timed = problem.spec.passage_time and problem.depends_on_time
    return not is_timed and not (problem.traits.is_deterministic and not getattr(method, "clone_noise", None))


def _given(job: Job) -> Splitting:
    method = job.problem.spec.method
    assert isinstance(method, Splitting | BruteForce)
    return as_splitting(job.admitted, method, job.limits)


def _within_the_budget(job: Job, method: Splitting, wanted: float) -> Splitting:
    """So that a first round of two runs, with the runs that check them, cannot overrun it."""
    return method.within(min(wanted, job.budget.left / 8))


def _sized(pilots: SplittingPilots, best: Trial, refinement: int) -> Splitting:
    """The pilot's settings, with the particles that should about meet the target."""
    job = pilots.job
    method = best.method
    steps_each = max(best.steps / method.particles * refinement, 1)
    wanted = FIRST_FAMILIES * method.particles / best.families if best.families and not best.is_spoiled_by_cuts else 0
    if not best.families and (tied_scores(job.evidence, best.group) or not method.killed_fraction):
        wanted = MAX_PARTICLES  # Only more paths can take a step that none of the pilot's took.
    particles = min(max(wanted, MIN_PARTICLES), MAX_PARTICLES, job.budget.to_spare / RUNS_AFFORDED / steps_each)
    changes: dict[str, object] = {"particles": max(int(rounded(max(particles, 1), 2)), 2)}
    if not method.cycles and method.coefficients == pilots.first_coefficients:  # The other features would cost time.
        changes |= {"features": None, "coefficients": None, "score": getattr(job.problem.spec.method, "score", None)}
    steps: float = method.max_model_steps or 0
    steps = steps if best.is_spoiled_by_cuts else max(steps * refinement, AMPLE * particles * steps_each)
    return _within_the_budget(job, method.model_copy(update=changes), steps)


def _boosted(pilots: SplittingPilots, trial: Trial, particles: int) -> list[Trial]:
    """That trial again with boosts, if the model has any and pilots can spare the steps."""
    job = pilots.job
    particles = min(max(particles, BOOSTED_PARTICLES), BOOSTED_GROWTH * pilots.particles)
    method = trial.method.model_copy(update=boosts_for(job) | {"particles": particles})
    steps = trial.steps * particles / trial.method.particles
    group = pilots.group(method, max(method.max_model_steps or 0, AMPLE * steps))
    purpose = f"group {trial.group} with boosts"
    index = job.pilot(purpose, lambda: group, steps) if any(boosts_for(job).values()) else None
    return [] if index is None else [Trial.of(pilots, index)]


def _unsplit(pilots: SplittingPilots, boosted: Trial) -> list[Trial]:
    """Where the cause alone makes the event, branches only repeat what is settled. Empty unless that shows clearly."""
    if boosted.boosted_share < ONLY_BY_BOOSTS or not boosted.method.killed_fraction or boosted.method.cycles:
        return []
    method = boosted.method.model_copy(
        update={"killed_fraction": 0, "particles": UNSPLIT_GAIN * boosted.method.particles}
    )
    group = pilots.group(method, method.max_model_steps or 0)
    if (index := pilots.job.pilot(f"group {boosted.group} without branches", lambda: group, boosted.steps)) is None:
        return []
    trial = Trial.of(pilots, index)
    is_as_high = trial.log_probability >= boosted.log_probability - math.log(SAME)
    is_cheaper = trial.families / trial.steps > UNSPLIT_GAIN * boosted.families / boosted.steps
    return [trial] * (trial.rests_on_boosts and is_as_high and is_cheaper)


def _trials(pilots: SplittingPilots, first: Splitting) -> tuple[list[Trial], Trial]:
    """And the best. Scores are learned from the model's own law, which never shows what follows a rare cause."""
    plain = first_trial(pilots, first)
    boosted = _boosted(pilots, plain, 0)
    if pilots.job.problem.has_one_way and any(trial.rests_on_boosts for trial in boosted):
        boosted += _unsplit(pilots, boosted[0])
        return [plain, *boosted], boosted[-1]
    trials = learn_a_score(pilots, plain)
    best = best_of(trials)
    boosted += [] if best is plain else _boosted(pilots, best, best.method.particles)
    # A score that misses the ordinary way has the more families, all of them through the cause.
    highest = [trial for trial in boosted if trial.log_probability >= boosted[-1].log_probability - math.log(SAME)]
    return trials + boosted, best_of(highest or trials)


def _tuned(pilots: SplittingPilots, cycles: Cycles | None, refinement: int) -> Candidate:
    job = pilots.job
    auto = job.problem.spec.method
    with_cycles = {"features": pilots.features, "coefficients": pilots.first_coefficients, "cycles": cycles}
    if not isinstance(auto, Auto):
        given = _given(job)
        method = given.model_copy(update=with_cycles if cycles and not given.cycles else {})
        return Candidate([Group(role="estimate", method=method)], [], cost=0)
    noise = {"clone_noise": auto.clone_noise or 0.0, "clone_scales": auto.clone_scales}
    first = Splitting(particles=pilots.particles, killed_fraction=KILLED_FRACTION * _can_split(job.problem))
    trials, best = _trials(pilots, first.model_copy(update=with_cycles | noise))
    method = _sized(pilots, best, refinement).model_copy(update=boosts_for(job))
    is_learned = sum(map(bool, method.coefficients or [])) > 1
    score = (
        "a forecast from the whole state of how far a path will get" if is_learned else "the spec's, or the observable"
    )
    summary = [
        f"Adaptive multilevel splitting with {method.particles:,} particles, tuned on {len(trials)} "
        f"pilot{'s' * (len(trials) > 1)}.",
        f"The score is {score}.",
        *([f"Paths forget their start within {cycles.burn_in:.3g}, and then go in cycles."] if cycles else []),
    ]
    why_unsplit = "a rare cause alone makes the event" if first.killed_fraction else "those would not part"
    steps_per_family = refinement * best.steps / best.families if best.families else math.inf
    return Candidate(
        [job.fitted(Group(role="estimate", method=method))],
        summary
        if method.killed_fraction
        else [f"Paths are followed to their ends without branches, since {why_unsplit}."],
        cost=2 * FIRST_FAMILIES * steps_per_family / job.problem.trajectory_steps,
        alternatives=[trial.group for trial in trials if trial.method.coefficients != best.method.coefficients],
        rests_on_boosts=best.rests_on_boosts,
        steps_of_a_run=refinement * best.steps * method.particles / best.method.particles,
        frontier=None if best.families else best.frontier,
    )


def _plain_waits(job: Job, last: float) -> Group:
    method = Splitting(particles=PLAIN_PARTICLES, replicas=1, killed_fraction=0)
    if auto := job.budget.auto:
        method = method.model_copy(update=boosts_for(job))
        method = _within_the_budget(job, method, (auto.max_seconds or math.inf) / seconds_per_tick(job.problem))
    else:
        method = method.model_copy(update=_given(job).model_dump(include={"particles", "max_model_steps"}))
    return job.fitted(Group(role="estimate", method=method, level_range=(LOWEST, last)))


def _for_passage_times(pilots: SplittingPilots) -> Candidate:
    """Short waits are simulated, and long ones come from cycles."""
    job = pilots.job
    found = relaxation(pilots) if _can_split(job.problem) else Relaxation(None, job.levels[-1])
    waits = [_plain_waits(job, found.last_common)] if found.last_common > -math.inf else []
    about_waits = ["Plain paths, each followed until it passes, for the short waits."] * bool(waits and job.budget.auto)
    if not found.cycles:
        return Candidate(waits, about_waits, cost=0)
    long = _tuned(pilots, found.cycles, pilots.coarsening)
    level_range = (math.nextafter(max(found.last_common, LOWEST), math.inf), -LOWEST)
    estimates = [long.estimates[0].changed(level_range=level_range), *waits]
    return replace(long, estimates=estimates, summary=long.summary + about_waits)


def propose(pilots: Pilots, earlier: list[Candidate]) -> Candidate | None:
    job = pilots.job
    own = SplittingPilots(job)
    if job.problem.spec.passage_time:
        return _for_passage_times(own)
    if job.problem.always_splits:
        return _tuned(own, None, own.coarsening)
    if any(candidate.cost < DEAR for candidate in earlier):
        return None
    refinement = 1 if job.problem.is_rough else max(coarsenings(job.problem, splits=True), default=1)
    candidate = _tuned(own, None, refinement * own.coarsening)
    return replace(candidate, refinement=refinement) if candidate.cost < math.inf else None
