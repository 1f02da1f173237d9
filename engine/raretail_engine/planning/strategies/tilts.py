"""Adds a learned tilt to selection or splitting, so that paths head for the event before they are chosen.

Selection alone must wait for large draws, and where those have an exponential tail its weights have no variance.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from raretail_engine.equations.proposals import Proposal
from raretail_engine.estimates.endings import LOWEST
from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.pilots import NEVER_SELECT, Pilots
from raretail_engine.planning.learning.score_trials import particles_for
from raretail_engine.planning.learning.tilts import fitted_tilt, no_tilt, spans_for
from raretail_engine.planning.strategies import WANTED_FAMILIES, Candidate
from raretail_engine.planning.strategies.plain import is_plain
from raretail_engine.samplers.settings import Settings
from raretail_engine.spec.method import Selecting, Splitting, Tilt, routes_of
from raretail_engine.spec.rules import Exponential
from raretail_engine.storage.plan import Group

MOST_FITS = 4
PARTICLES = 2000
TELLING_FAMILIES = 8
AMPLE_FAMILIES = 40  # In one pilot. A further fit would cost more than it could save.
CHEAP_ENOUGH = 10_000  # Trajectories. Only where no draw can be large does a pilot's cost show the true one.
CLEAR_GAIN = 1.5
WORTH_SELECTING = 3.0  # Times the families of the tilt alone.
SUMMARY = "Rates and draws are tilted towards those of the pilots' furthest paths, with weights that undo it."


class _Trial(NamedTuple):
    promise: float  # Families for each model step.
    families: float
    pilot: int
    tilt: Tilt


def applies(job: Job) -> bool:
    """Shifted draws serve the models whose draws are all plain normals."""
    problem = job.problem
    is_suited = problem.traits.has_jumps or problem.has_skewed_steps
    return job.budget.has_a_target and is_suited and not problem.spec.passage_time


def _with_a_tilt(group: Group, tilt: Tilt) -> Group:
    is_selecting = isinstance(group.method, Selecting)
    return group.with_method(tilt=tilt, **({"stratified_noise": None} if is_selecting else {}))


def _pilot(estimate: Group, tilt: Tilt, goal: float) -> Group:
    particles = min(estimate.method.particles, PARTICLES) if isinstance(estimate.method, Splitting) else PARTICLES
    group = estimate.changed(rule_index=None, tentative=True, tilt_goal=goal).with_method(particles=particles)
    return _with_a_tilt(group, tilt).with_replicas(1)


def _next_tilt(job: Job, proposal: Proposal, pilot: int) -> Tilt | None:
    traces = job.evidence.part(pilot, "trace")
    if not traces or not np.isfinite(traces[0]["sums"]).all():
        return None
    return fitted_tilt(proposal, traces[0]["sums"], float(traces[0]["sums_weight"][1]))


def _trial(job: Job, pilot: int, tilt: Tilt, goal: float) -> _Trial:
    families = job.evidence.pooled(pilot, [job.evidence.sign * goal])[0].families
    return _Trial(families / job.evidence.steps_of(pilot), families, pilot, tilt)


def _is_stalled(trials: list[_Trial]) -> bool:
    """Whether the last two did no better than an earlier one that was telling."""
    best = max(trials[:-2], default=None)
    return (
        best is not None
        and best.families >= TELLING_FAMILIES / 2
        and max(trials[-2:]).promise < CLEAR_GAIN * best.promise
    )


def _trials(job: Job, best: Candidate, goal: float) -> list[_Trial]:
    """The first has no tilt, and each later one has that which the one before it suggests."""
    estimate = best.estimates[0]
    shares_time = isinstance(estimate.method, Selecting)
    proposal = Settings(job.problem, _with_a_tilt(estimate, Tilt(rates=[[]], shifts=[[]], scales=[[]])).method).proposal
    assert proposal
    spans = spans_for(proposal, shares_time)
    tilt = no_tilt(proposal, spans) if spans else None
    steps = PARTICLES * job.problem.trajectory_steps if shares_time else best.steps_of_a_run
    trials: list[_Trial] = []
    while tilt and len(trials) <= MOST_FITS and all(tilt != trial.tilt for trial in trials):
        if (pilot := job.pilot(f"tilt {len(trials)}", partial(_pilot, estimate, tilt, goal), steps)) is None:
            break
        trials.append(_trial(job, pilot, tilt, goal))
        is_last = trials[-1].families >= AMPLE_FAMILIES or _is_stalled(trials)
        tilt = None if is_last else _next_tilt(job, proposal, pilot)
    return trials


def _without_selection(job: Job, estimate: Group, chosen: _Trial, goal: float) -> tuple[Group, _Trial]:
    """Selection learned its score from untilted paths, and kills those that only the tilt could bring to the event.

    No pilot shows that loss. So where the tilt does about as well by itself, it is left to.
    """
    if not isinstance(estimate.method, Selecting):
        return estimate, chosen
    unselected = estimate.with_method(weights=[Exponential(c=0)], ess_threshold=NEVER_SELECT)
    steps = PARTICLES * job.problem.trajectory_steps
    if (pilot := job.pilot("a tilt alone", partial(_pilot, unselected, chosen.tilt, goal), steps)) is None:
        return estimate, chosen
    alone = _trial(job, pilot, chosen.tilt, goal)
    is_as_good = alone.families >= TELLING_FAMILIES and WORTH_SELECTING * alone.promise > chosen.promise
    return (unselected, alone) if is_as_good else (estimate, chosen)


def _takes_a_tilt(job: Job, candidate: Candidate) -> bool:
    """A path with a clock of its own may last for long, and a steady push on its noise would then ruin its weight."""
    method = candidate.estimates[0].method
    is_ruled_out = is_plain(method) or candidate.rests_on_boosts or routes_of(method)
    has_noise = bool(job.problem.system.dynamics.noise_factors)
    return (isinstance(method, Selecting) or (isinstance(method, Splitting) and not has_noise)) and not is_ruled_out


def _last_untilted(job: Job, untilted: _Trial, chosen: _Trial, levels: list[float]) -> float | None:
    """A tilt towards the rarest level starves the common ones. This is the highest that is better off without it.

    Splitting weighs a path at its end. Tilted, it would not see the paths that pass a lower level and go no further.
    """
    if isinstance(job.plan.groups[chosen.pilot].method, Splitting):
        return math.nextafter(levels[-1], -math.inf)
    thresholds = [job.evidence.sign * level for level in levels]
    plain, tilted = (job.evidence.pooled(trial.pilot, thresholds) for trial in (untilted, chosen))
    starved = (
        level
        for level, ours, theirs in zip(levels, tilted, plain, strict=True)
        if ours.families < min(chosen.families / 2, theirs.families) or theirs.excess_over(ours) > 0
    )
    return max(starved, default=None)


def _is_better(job: Job, chosen: _Trial, untilted: _Trial, goal: float) -> bool:
    """A tilt that gives a clearly lower answer has lost a way to the event."""
    plain, tilted = (job.evidence.pooled(trial.pilot, [job.evidence.sign * goal])[0] for trial in (untilted, chosen))
    return chosen.promise > CLEAR_GAIN * untilted.promise and plain.excess_over(tilted) <= 0


def _estimates(job: Job, estimate: Group, tilted: Group, chosen: _Trial, last_untilted: float | None) -> list[Group]:
    if isinstance(tilted.method, Selecting):
        tilted = job.fitted(tilted.with_method(particles=particles_for(job, chosen.families / PARTICLES)))
    if last_untilted is None:
        return [tilted]
    return [
        tilted.changed(level_range=(math.nextafter(last_untilted, math.inf), -LOWEST), rule_index=None),
        estimate.changed(level_range=(LOWEST, last_untilted), rule_index=None),
    ]


def propose(pilots: Pilots, earlier: list[Candidate]) -> Candidate | None:
    job = pilots.job
    best = min(filter(partial(_takes_a_tilt, job), reversed(earlier)), key=lambda each: each.cost, default=None)
    jumps = job.problem.system.dynamics.jumps
    is_cheap = jumps and not any(jumps.draws) and min(candidate.cost for candidate in earlier) <= CHEAP_ENOUGH
    if not best or is_cheap or any(candidate.is_trusted for candidate in earlier):
        return None
    levels = sorted(job.evidence.sign * threshold for threshold in best.thresholds or job.plan.thresholds)
    levels = [level for level in levels if level <= job.goal]
    if not levels or len(trials := _trials(job, best, levels[-1])) < 2:
        return None
    untilted, chosen = trials[0], max(trials[1:])
    is_telling = chosen.families >= (TELLING_FAMILIES if best.cost < math.inf else 1)
    if not (is_telling and _is_better(job, chosen, untilted, levels[-1])):
        return None
    estimate, chosen = _without_selection(job, best.estimates[0], chosen, levels[-1])
    last_untilted = _last_untilted(job, untilted, chosen, levels)
    return replace(
        best,
        estimates=_estimates(job, best.estimates[0], _with_a_tilt(estimate, chosen.tilt), chosen, last_untilted),
        summary=[*best.summary, SUMMARY],
        cost=min(WANTED_FAMILIES / chosen.promise / job.problem.trajectory_steps, best.cost),
        frontier=None,
        alternatives=[untilted.pilot, *best.alternatives],
    )
