"""For jumps: two tunings that learn nothing, and so cannot be misled by what the pilots never saw.

One rare jump, or one very large one, may make the event. Selection alone cannot follow that, but boosted jumps can.
"""

import math
from functools import partial

from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.exploration import explore
from raretail_engine.planning.learning.pilots import NEVER_SELECT, Pilots
from raretail_engine.planning.learning.score_trials import particles_for
from raretail_engine.planning.learning.scores import Scores
from raretail_engine.planning.learning.survey import obstacle_to_selection
from raretail_engine.planning.strategies import WANTED_FAMILIES, Candidate, can_tune, estimate_of
from raretail_engine.spec.method import Genealogical
from raretail_engine.spec.rules import Exponential, Flat
from raretail_engine.storage.plan import Group

TRIAL_SIZE = 2  # Times a pilot's.
ENOUGH_FAMILIES = 8  # With these, going on as the trial did costs about as much as learning to do better.
UNTRUSTED_PENALTY = 1000  # With fewer, it is chosen only if selection fails.


def applies(job: Job) -> bool:
    return can_tune(job) and job.problem.traits.has_jumps


def _trial(pilots: Pilots, method: Genealogical) -> Group:
    return Group(role="pilot", method=method, tentative=True).with_method(particles=pilots.size, replicas=TRIAL_SIZE)


def propose(pilots: Pilots, earlier: list[Candidate]) -> Candidate | None:
    job = pilots.job
    jumps = job.problem.system.dynamics.jumps
    assert jumps
    # Selection's own exploration finds how many stops the event needs, and is a second opinion.
    scores, explorer = (Scores(pilots), pilots.survey) if obstacle_to_selection(pilots) else explore(pilots)
    pilots = scores.pilots
    if not math.isfinite(level := pilots.goal(pilots.survey)):
        return None
    unselected = {"selections": pilots.path_times, "ess_threshold": NEVER_SELECT}
    methods = {
        "Particles are spread evenly over the observable": Genealogical(weights=[Flat()], selections=pilots.selections),
        "There is no selection": Genealogical(weights=[Exponential(c=0)]).model_copy(update=unselected),
    }
    trials: list[tuple[float, int, str, Genealogical]] = []
    for how, method in methods.items():
        if trials and trials[0][0] >= ENOUGH_FAMILIES and not any(jumps.draws):
            break
        boosted = method.model_copy(update=job.problem.boosts)
        pilot = pilots.run(f"boosts: {how}", partial(_trial, pilots, boosted), TRIAL_SIZE * pilots.size)
        if pilot is not None and pilots.frontier(pilot) > -math.inf:
            trials.append((job.evidence.pooled(pilot, [job.evidence.sign * level])[0].families, pilot, how, boosted))
    if not any(families for families, *_ in trials):
        return None
    families, best, how, method = max(trials, key=lambda trial: trial[0])
    per_path = families / (TRIAL_SIZE * pilots.size)
    is_enough = families >= ENOUGH_FAMILIES and not scores.planes
    return Candidate(
        estimate_of(job, method.model_copy(update={"particles": particles_for(job, per_path)})),
        [
            f"{how}, as chosen on {pilots.spent:,} pilot trajectories.",
            "Any rare jumps and far draws are made likelier, with weights that undo it.",
        ],
        cost=WANTED_FAMILIES / per_path * (1 if is_enough else UNTRUSTED_PENALTY),
        is_decisive=is_enough,
        thresholds=pilots.thresholds_reached_by(best),
        pilots=[pilot for _, pilot, _, _ in trials],
        alternatives=[pilot for _, pilot, _, _ in trials if pilot != best] + [explorer] * (explorer != pilots.survey),
        certain=pilots.certain,
    )
