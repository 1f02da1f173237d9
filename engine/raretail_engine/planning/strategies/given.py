"""The method that the spec gives, for paths that share one clock."""

import math

import numpy as np

from raretail_engine.errors import JobFailedError
from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.fluctuation import fluctuation_rule
from raretail_engine.planning.learning.pilots import Pilots
from raretail_engine.planning.strategies import Candidate
from raretail_engine.results.estimates import Curve
from raretail_engine.spec.method import Auto, FixedMethod, Genealogical, Selecting
from raretail_engine.spec.rules import AnyRule, Exponential, FluctuationPath, Rank, Shift
from raretail_engine.storage.plan import Group

SHIFT_PILOT_PARTICLES = (200, 2000)  # The fewest and the most.


def applies(job: Job) -> bool:
    return not (job.budget.auto or job.problem.always_splits)


def estimate_group(method: FixedMethod, index: int | None = None, rule: AnyRule | None = None) -> Group:
    alone = method if rule is None else method.model_copy(update={"weights": [rule]})
    return Group(role="estimate", method=alone, rule_index=index)


def _score_deviation(job: Job, method: Selecting) -> float:
    """From one stretch with no selection, which keeps the final score of every particle."""
    particles = int(np.clip(method.particles, *SHIFT_PILOT_PARTICLES))
    plain = Genealogical(particles=particles, replicas=1, selections=1, score=method.score, weights=[Exponential(c=0)])
    pilot = job.pilot("the spread of the score", lambda: Group(role="pilot", method=plain, traces=True))
    deviation = float(np.std(job.history(pilot or 0)[-1].features[0], ddof=1))
    if not 0 < deviation < math.inf:
        raise JobFailedError(
            "A shift weight needs the score's spread, but it did not vary among the pilot's particles."
        )
    return deviation


def propose(pilots: Pilots, earlier: list[Candidate]) -> Candidate:
    problem = pilots.problem
    method = problem.spec.method
    assert not isinstance(method, Auto)
    groups = []
    for index, rule in enumerate(getattr(method, "weights", [])):
        paths: list[Curve] = []
        if isinstance(rule, Shift) and isinstance(method, Selecting):
            rule = Exponential(c=rule.sigmas / _score_deviation(pilots.job, method))
        elif isinstance(rule, Rank):
            rule = rule.aimed_at(problem.spec.probabilities)
        elif isinstance(rule, FluctuationPath):
            rule, paths = fluctuation_rule(problem, rule)
        groups.append(estimate_group(method, index, rule).changed(fluctuation_paths=paths))
    return Candidate(groups or [estimate_group(method)], [], cost=0, is_decisive=True)
