"""For jumps: two tunings that learn no score, and so cannot be misled by what the pilots never saw.

One rare jump, or one very large one, may make the event. Selection alone cannot follow that, but boosted jumps can.
"""

import math
from typing import NamedTuple

from raretail_engine.estimates.pooling import Pooled
from raretail_engine.estimates.routes import by_route
from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.exploration import explore
from raretail_engine.planning.learning.pilots import NEVER_SELECT, Pilots
from raretail_engine.planning.learning.score_trials import particles_for
from raretail_engine.planning.learning.scores import Scores
from raretail_engine.planning.learning.survey import obstacle_to_selection
from raretail_engine.planning.strategies import WANTED_FAMILIES, Candidate, boosts_for, can_tune, estimate_of
from raretail_engine.spec.method import Genealogical
from raretail_engine.spec.rules import Exponential, Flat
from raretail_engine.storage.plan import Group

TRIAL_SIZE = 2  # Times a pilot's.
ENOUGH_FAMILIES = 8  # With these, going on as the trial did costs about as much as learning to do better.
NOTABLE_SHARE = 0.03  # Of a trial's estimate, for a route that it misses to count.
UNTRUSTED_PENALTY = 1000  # With fewer, it is chosen only if selection fails.


def applies(job: Job) -> bool:
    return can_tune(job) and job.problem.traits.has_jumps


class _Trial(NamedTuple):
    pilot: int
    found: Pooled
    method: Genealogical
    how: str


def _trials(pilots: Pilots, level: float) -> list[_Trial]:
    """Where one draw makes the whole event, selection only thins out the paths that had it."""
    job = pilots.job
    unselected = {"selections": pilots.path_times, "ess_threshold": NEVER_SELECT}
    methods = {
        "Particles are spread evenly over the observable": Genealogical(weights=[Flat()], selections=pilots.selections),
        "There is no selection": Genealogical(weights=[Exponential(c=0)]).model_copy(update=unselected),
    }
    trials = []
    for how, method in methods.items():
        boosted = method.model_copy(update=boosts_for(job) | {"particles": pilots.size, "replicas": TRIAL_SIZE})
        group = Group(role="pilot", method=boosted, tentative=True)
        if (pilot := pilots.run(f"boosts: {how}", group.changed, TRIAL_SIZE * pilots.size)) is not None:
            trials.append(_Trial(pilot, job.evidence.pooled(pilot, [job.evidence.sign * level])[0], boosted, how))
    return trials


def _misses_a_route(job: Job, trial: _Trial, other: _Trial, level: float) -> bool:
    """Totals may agree within their noise although one trial has no path at all along a route."""
    thresholds = job.plan.thresholds
    threshold = job.evidence.sign * level
    routes = zip(by_route(job.evidence, trial.pilot), by_route(job.evidence, other.pilot), strict=True)
    k = thresholds.index(threshold) if threshold in thresholds else None
    parts = [] if k is None else [(ours[k], theirs[k]) for ours, theirs in routes]
    notable = trial.found.log_mean + math.log(NOTABLE_SHARE)
    return any(
        theirs.log_mean > notable and theirs.excess_over(ours) > 0
        for ours, theirs in [(trial.found, other.found), *parts]
    )


def propose(pilots: Pilots, earlier: list[Candidate]) -> Candidate | None:
    job = pilots.job
    # Selection's own exploration finds how many stops the event needs, and is a second opinion.
    scores, explorer = (Scores(pilots), pilots.survey) if obstacle_to_selection(pilots) else explore(pilots)
    pilots = scores.pilots
    if not math.isfinite(level := pilots.goal(pilots.survey)):
        return None
    trials = _trials(pilots, level)
    complete = [trial for trial in trials if not any(_misses_a_route(job, trial, other, level) for other in trials)]
    best = max(complete, key=lambda trial: trial.found.families, default=None)
    if not (best and best.found.reached):
        return None
    per_path = best.found.families / best.found.trials
    is_enough = best.found.families >= ENOUGH_FAMILIES and not scores.planes
    return Candidate(
        estimate_of(job, best.method.model_copy(update={"particles": particles_for(job, per_path)})),
        [
            f"{best.how}, as chosen on {pilots.spent:,} pilot trajectories.",
            "Any rare jumps and far draws are made likelier, with weights that undo it.",
        ],
        cost=WANTED_FAMILIES / per_path * (1 if is_enough else UNTRUSTED_PENALTY),
        is_decisive=is_enough,
        thresholds=pilots.thresholds_reached_by(best.pilot),
        pilots=[trial.pilot for trial in trials],
        alternatives=[trial.pilot for trial in trials if trial is not best] + [explorer] * (explorer != pilots.survey),
        certain=pilots.certain,
    )
