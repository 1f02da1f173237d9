"""The long run is sampled as a final value, after a lead-in. Plain paths first show how long the horizon must be."""

import numpy as np

from raretail_engine.planning.job import LEAD_IN, Job
from raretail_engine.planning.learning.regression import Floats
from raretail_engine.spec.method import BruteForce
from raretail_engine.storage.plan import Group

PARTICLES = 2000
LONGEST = 1e6  # Times the first horizon. A model that needs more may have no steady state.
SETTLED = 0.15  # In standard deviations: how far the outcome's mean and its spread may still move.
# A correlation across the horizon still counts if it is above the first, and has fallen by the second since half-way.
REMEMBERED, FADING = 0.2, 0.05
WHOLE_PATHS = 250  # In a run, so that all are kept.


def _plain_outcomes(job: Job, lead_in: int) -> Floats | None:
    group = Group(role="step_pilot", method=BruteForce(particles=PARTICLES, replicas=1), lead_in=lead_in)
    purpose = f"a horizon of {job.problem.horizon!r}, after {lead_in}"
    pilot = job.pilot(purpose, lambda: group, LEAD_IN * group.steps_per_run(job.problem), "step_pilot")
    return None if pilot is None else job.evidence.summaries(pilot)[0].high


def _outlasts_the_horizon(job: Job) -> bool:
    """Whether the observable still remembers the lead-in at the end. Pilots would miss the ways that begin there."""
    method = BruteForce(particles=WHOLE_PATHS, replicas=PARTICLES // WHOLE_PATHS, selections=2)
    group = Group(role="step_pilot", method=method, lead_in=LEAD_IN)
    steps = method.replicas * group.steps_per_run(job.problem)
    if (pilot := job.pilot(f"the memory over {job.problem.horizon!r}", lambda: group, steps, "step_pilot")) is None:
        return False
    values = np.concatenate([run["values"][0] for run in job.evidence.part(pilot, "paths")], axis=1).astype(float)
    with np.errstate(all="ignore"):
        across, half = np.corrcoef(values)[-1, :2]
    return bool(across > REMEMBERED and half - across > FADING)


def has_moved(early: Floats, late: Floats, allowed: float) -> bool:
    """Outcomes that few paths have say little, so each of those counts as part of the spread."""
    scale = max(early.std(), late.std(), np.ptp(late) / 8)
    return bool(max(abs(early.mean() - late.mean()), abs(early.std() - late.std())) > allowed * scale)


def may_lengthen(job: Job) -> bool:
    return job.problem.horizon < LONGEST * job.admitted.horizon


def settle_horizon(job: Job) -> None:
    while job.problem.spec.long_run and job.plan.step.dt is None and may_lengthen(job):
        early, late = _plain_outcomes(job, 0), _plain_outcomes(job, LEAD_IN)
        if early is None or late is None or not (has_moved(early, late, SETTLED) or _outlasts_the_horizon(job)):
            return
        job.record(horizon=(1 + LEAD_IN) * job.problem.horizon)
