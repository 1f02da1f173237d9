"""For jumps: a tuning that learns no score, and so cannot be misled by what the pilots never saw.

One rare jump, or one very large one, may make the event. Selection alone cannot follow that, but boosted jumps can.
"""

import math

from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.exploration import explore
from raretail_engine.planning.learning.pilots import Pilots
from raretail_engine.planning.learning.score_trials import particles_for
from raretail_engine.planning.learning.scores import Scores
from raretail_engine.planning.learning.survey import obstacle_to_selection
from raretail_engine.planning.strategies import WANTED_FAMILIES, Candidate, can_tune, estimate_of
from raretail_engine.spec.method import Genealogical
from raretail_engine.spec.rules import Flat
from raretail_engine.storage.plan import Group

TRIAL_SIZE = 2  # Times a pilot's.
ENOUGH_FAMILIES = 8  # With these, going on as the trial did costs about as much as learning to do better.
UNTRUSTED_PENALTY = 1000  # With fewer, it is chosen only if selection fails.


def applies(job: Job) -> bool:
    return can_tune(job) and job.problem.traits.has_jumps


def propose(pilots: Pilots, earlier: list[Candidate]) -> Candidate | None:
    job = pilots.job
    # Selection's own exploration finds how many stops the event needs, and is a second opinion.
    scores, explorer = (Scores(pilots), pilots.survey) if obstacle_to_selection(pilots) else explore(pilots)
    pilots = scores.pilots
    if not math.isfinite(level := pilots.goal(pilots.survey)):
        return None
    method = Genealogical(weights=[Flat()], selections=pilots.selections).model_copy(update=job.problem.boosts)
    trial = Group(role="pilot", method=method, tentative=True).with_method(particles=pilots.size, replicas=TRIAL_SIZE)
    pilot = pilots.run("boosts", lambda: trial, TRIAL_SIZE * pilots.size)
    if pilot is None or not (families := job.evidence.pooled(pilot, [job.evidence.sign * level])[0].families):
        return None
    per_path = families / (TRIAL_SIZE * pilots.size)
    is_enough = families >= ENOUGH_FAMILIES and not scores.planes
    return Candidate(
        estimate_of(job, method.model_copy(update={"particles": particles_for(job, per_path)})),
        [
            f"Particles are spread evenly over the observable, as tried on {pilots.spent:,} pilot trajectories.",
            "Any rare jumps and far draws are made likelier, with weights that undo it.",
        ],
        cost=WANTED_FAMILIES / per_path * (1 if is_enough else UNTRUSTED_PENALTY),
        is_decisive=is_enough,
        thresholds=pilots.thresholds_reached_by(pilot),
        pilots=[pilot],
        alternatives=[explorer] * (explorer != pilots.survey),
        certain=pilots.certain,
    )
